//! Records device errors and data loss, for the example's final message and exit status.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use ext4_extents::Source;

static FIRST_ERROR: OnceLock<String> = OnceLock::new();
static HAS_LOSS: AtomicBool = AtomicBool::new(false);

/// A file that records its first I/O error. By the time a loss is reported, `BadSectors` may have
/// stopped retrying the sector, and no longer has the original error.
pub struct WatchedFile(pub File);

impl Source for WatchedFile {
    type Bytes = Vec<u8>;
    type Error = io::Error;

    fn fetch(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.0.fetch(offset, length).inspect_err(remember)
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.fetch_into(offset, buffer).inspect_err(remember)
    }
}

fn remember(error: &io::Error) {
    if error.kind() != ErrorKind::IsADirectory {
        FIRST_ERROR.get_or_init(|| error.to_string());
    }
}

pub fn first_error() -> Option<&'static String> {
    FIRST_ERROR.get()
}

/// Makes the example exit with 1, even if it can finish its work.
pub fn note_loss() {
    HAS_LOSS.store(true, Ordering::Relaxed);
}

pub fn has_loss() -> bool {
    HAS_LOSS.load(Ordering::Relaxed)
}
