//! `Source` implementations for `File` and for any `Read + Seek`.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::{Mutex, PoisonError};
use std::vec::Vec;

use super::positioned::fill_by_position;
use super::{Source, fetch_new};
use crate::debug::debug_fields;

/// Uses positioned reads, so threads can share a file without a lock. On Windows, each read moves the
/// file's cursor.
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

/// Adapts any [`Read`] + [`Seek`] to a [`Source`]. A mutex serializes the reads of different threads. A
/// plain `File` does not need this wrapper, and is faster without it.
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
    /// Wraps `reader`. Its current position is ignored.
    pub const fn new(reader: R) -> Self {
        Self(Mutex::new(reader))
    }

    /// Returns the wrapped reader.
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
        // Poisoning is harmless: every read seeks first, so a panic in an earlier read leaves no bad
        // state.
        let mut reader = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        fill_by_position(offset, buffer, |offset, rest| {
            let read = reader.seek(SeekFrom::Start(offset)).and_then(|_| reader.read(rest));
            read.or_else(|error| end_or(error, offset, reader.seek(SeekFrom::End(0))))
        })
    }
}

/// Turns an error at or past the end of a source into end-of-file, and returns any other error. A block
/// device refuses to seek past its end, and a file that requires aligned reads may refuse a read that
/// starts at its unaligned end.
#[cold]
fn end_or(error: io::Error, offset: u64, source_length: io::Result<u64>) -> io::Result<usize> {
    // A device that does not know its length reports 0.
    if source_length.is_ok_and(|length| (1..=offset).contains(&length)) {
        Ok(0)
    } else {
        Err(error)
    }
}
