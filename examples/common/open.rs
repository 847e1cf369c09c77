//! Opens the filesystem as the options ask.

use std::fs::File;
use std::path::Path;

use ext4_extents::{Filesystem, Window};

use super::{Outcome, complain, disk, with_causes};

pub type Device = Window<File>;
pub type Image = Filesystem<Device>;

pub fn open(path: &Path, offset: Option<u64>) -> Outcome<Image> {
    let open = || -> Outcome<Image> {
        let file = File::open(path)?;
        let bytes = disk::locate(&file, offset)?;
        Ok(Filesystem::open(Window::new(file, bytes))?)
    };
    let fs = open().map_err(|error| format!("cannot read {path:?}: {}", with_causes(&*error)))?;
    if fs.needs_recovery() {
        complain(
            "warning: the journal needs recovery and was not replayed, so results may be out of date.",
        );
    }
    Ok(fs)
}
