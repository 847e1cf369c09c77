//! Files, and anything else that can read and seek.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::{Mutex, PoisonError};
use std::vec::Vec;

use super::{Source, fill};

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
        fill_patiently(offset, buffer, |offset, rest| {
            #[cfg(unix)]
            return std::os::unix::fs::FileExt::read_at(self, rest, offset);
            #[cfg(windows)]
            return std::os::windows::fs::FileExt::seek_read(self, rest, offset);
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

impl<R> core::fmt::Debug for Seekable<R> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Seekable").finish_non_exhaustive()
    }
}

impl<R: Read + Seek> Source for Seekable<R> {
    type Bytes = Vec<u8>;
    type Error = io::Error;

    fn fetch(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        fetch_new(self, offset, length)
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        // Every read seeks first, so a panic in an earlier one leaves nothing behind.
        let mut reader = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        fill_patiently(offset, buffer, |offset, rest| {
            reader.seek(SeekFrom::Start(offset))?;
            reader.read(rest)
        })
    }
}

fn fetch_new(
    source: &impl Source<Error = io::Error>,
    offset: u64,
    length: usize,
) -> io::Result<Vec<u8>> {
    let mut buffer = std::vec![0; length];
    let filled = source.fetch_into(offset, &mut buffer)?;
    buffer.truncate(filled);
    Ok(buffer)
}

fn fill_patiently(
    offset: u64,
    buffer: &mut [u8],
    mut read: impl FnMut(u64, &mut [u8]) -> io::Result<usize>,
) -> io::Result<usize> {
    // Systems refuse such an offset, where "past the end" is the answer.
    if offset.saturating_add(buffer.len() as u64) > i64::MAX as u64 {
        return Ok(0);
    }
    fill(offset, buffer, |offset, rest| {
        loop {
            match read(offset, rest) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result,
            }
        }
    })
}
