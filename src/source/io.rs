//! Files, and anything else that can read and seek.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::{Mutex, PoisonError};
use std::vec::Vec;

use super::positioned::fill_by_position;
use super::{Source, fetch_new};
use crate::debug::debug_fields;

/// Reads by position, so threads share a file without a lock. On Windows this moves the file's
/// own cursor.
#[cfg(any(unix, windows))]
impl Source for std::fs::File {
    type Bytes = Vec<u8>;
    type Error = io::Error;

    fn fetch(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        fetch_new(self, offset, length)
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        fill_by_position(offset, buffer, |offset, rest| {
            #[cfg(unix)]
            let read = std::os::unix::fs::FileExt::read_at(self, rest, offset);
            #[cfg(windows)]
            let read = std::os::windows::fs::FileExt::seek_read(self, rest, offset);
            read.or_else(|error| end_or(error, offset, self.metadata().map(|file| file.len())))
        })
    }
}

/// Any [`Read`] + [`Seek`] as a [`Source`]. Threads take turns at it; a plain `File` needs no
/// such wrapper, and is faster without.
///
/// ```
/// use ext4_extents::{Filesystem, Seekable};
///
/// let reader = std::io::Cursor::new(std::fs::read("examples/demo.img")?);
/// let fs = Filesystem::open(Seekable::new(reader))?;
/// assert_eq!(fs.file("/sparse")?.size(), 100_009);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Seekable<R>(Mutex<R>);

impl<R> Seekable<R> {
    /// Wraps `reader`, whose current position plays no part.
    pub const fn new(reader: R) -> Self {
        Self(Mutex::new(reader))
    }

    /// Gives the reader back.
    pub fn into_inner(self) -> R {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}

debug_fields!(Seekable<R>, |_| {});

impl<R: Read + Seek> Source for Seekable<R> {
    type Bytes = Vec<u8>;
    type Error = io::Error;

    fn fetch(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        fetch_new(self, offset, length)
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        // Every read seeks first, so a panic in an earlier one leaves nothing behind.
        let mut reader = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        fill_by_position(offset, buffer, |offset, rest| {
            let read = reader.seek(SeekFrom::Start(offset)).and_then(|_| reader.read(rest));
            read.or_else(|error| end_or(error, offset, reader.seek(SeekFrom::End(0))))
        })
    }
}

/// Takes a failure at or past the end of a source for the end. A block device refuses to seek
/// there, and a file that demands aligned reads may refuse one that starts at its odd end.
#[cold]
fn end_or(error: io::Error, offset: u64, source_length: io::Result<u64>) -> io::Result<usize> {
    // A device that does not know its length reports 0.
    if source_length.is_ok_and(|length| (1..=offset).contains(&length)) {
        Ok(0)
    } else {
        Err(error)
    }
}
