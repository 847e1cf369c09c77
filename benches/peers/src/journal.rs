//! Replaying a journal.

use std::path::Path;

use crate::Outcome;
use crate::race::Bench;

pub fn race(_folder: &Path, _bench: &mut Bench) -> Outcome {
    Ok(())
}
