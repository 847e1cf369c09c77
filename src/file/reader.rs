//! A file's contents.

use core::ops::Range;

use crate::debug::debug_fields;
use crate::error::{Error, RequestError, Unsupported};
use crate::geometry::Geometry;
use crate::inode::{FileKind, InlineData, Inode, Storage};
use crate::raw::ROOT_LEN;
use crate::run::RunKind;
use crate::source::{Source, fill_exact};
use crate::tree::{ByteRun, ByteRunKind, Cursor};

/// Reads a file's contents, by position or, with `std`, through `Read` and `Seek`.
///
/// Holes and unwritten extents read as zeros, and the file ends at its size. Each contiguous run
/// takes one read of the source, straight into your buffer. Memory is constant.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let mut reader = fs.file("/sparse")?.reader()?;
/// let mut buffer = [0xFF; 64];
/// let length = reader.read_at(99_998, &mut buffer)?;
/// assert_eq!(&buffer[..length], b"\0\0Bye world");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Reader<S: Source> {
    contents: Contents<S>,
    size: u64,
    /// For `Read` and `Seek`.
    position: u64,
}

debug_fields!(Reader<S: Source>, |reader| { size: reader.size, position: reader.position });

impl<S: Source<Bytes: Clone> + Clone> Clone for Reader<S> {
    fn clone(&self) -> Self {
        Self { contents: self.contents.clone(), ..*self }
    }
}

#[derive(Clone)]
enum Contents<S: Source> {
    Blocks(Cursor<S>, Geometry),
    Inline(InlineData<S::Bytes>),
    ShortSymlink([u8; ROOT_LEN]),
}

impl<S: Source + Clone> Inode<S> {
    /// A reader of the contents. Those of a symbolic link are its target.
    ///
    /// # Errors
    ///
    /// [`Unsupported::Encrypted`], [`RequestError::IsADirectory`] or
    /// [`RequestError::NoContents`]; or if inline data is damaged or cannot be read.
    pub fn reader(&self) -> Result<Reader<S>, Error<S::Error>> {
        let (parsed, inode) = (&self.parsed, self.number());
        let contents = match parsed.storage {
            Storage::Special => return Err(RequestError::NoContents { inode }.into()),
            _ if parsed.kind == FileKind::Directory => {
                return Err(RequestError::IsADirectory { inode }.into());
            }
            _ if self.is_encrypted() => return Err(Unsupported::Encrypted { inode }.into()),
            Storage::Extents | Storage::Indirect => {
                Contents::Blocks(self.tree()?.cursor(), parsed.geometry)
            }
            Storage::Inline => Contents::Inline(InlineData::read(&self.source, parsed)?),
            Storage::ShortSymlink => Contents::ShortSymlink(*parsed.i_block()),
        };
        Ok(Reader { contents, size: parsed.size, position: 0 })
    }
}

impl<S: Source> Reader<S> {
    /// Fills `buffer` from byte `offset` of the file, and returns the number of bytes: all, unless
    /// the file ends. The position of `Read` and `Seek` stays where it is.
    ///
    /// # Errors
    ///
    /// If any of those bytes, or a node on the way to them, is damaged or cannot be read. What
    /// `buffer` then holds has no meaning.
    pub fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize, Error<S::Error>> {
        let mut filled = 0;
        self.fill(offset, buffer, &mut filled).map(|()| filled)
    }

    /// Counts the bytes that are right in `filled`, also if it fails.
    fn fill(
        &mut self,
        offset: u64,
        buffer: &mut [u8],
        filled: &mut usize,
    ) -> Result<(), Error<S::Error>> {
        let length = self.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let buffer = &mut buffer[..length];
        match &mut self.contents {
            Contents::Blocks(cursor, geometry) => {
                let end = offset + length as u64;
                while *filled < length {
                    let run = contiguous_run(cursor, *geometry, offset + *filled as u64..end)?;
                    read_run(cursor.source(), run, buffer, filled)?;
                }
            }
            Contents::Inline(data) => copy_parts(data.parts(), offset, buffer),
            Contents::ShortSymlink(target) => copy_parts([target, &[]], offset, buffer),
        }
        *filled = length;
        Ok(())
    }
}

/// As much of the start of `bytes` as one read can take. An extent holds at most 32768 blocks, so
/// that may be several.
fn contiguous_run<S: Source>(
    cursor: &mut Cursor<S>,
    geometry: Geometry,
    bytes: Range<u64>,
) -> Result<ByteRun, Error<S::Error>> {
    let limit = geometry.blocks_for(bytes.end);
    let mut run = cursor.lookup_until(geometry.block_at(bytes.start) as u32, limit)?;
    while run.end() < limit && matches!(run.kind(), RunKind::Written { .. }) {
        match cursor.lookup_until(run.end() as u32, limit).map(|next| run.joined(next)) {
            Ok(Some(joined)) => run = joined,
            Err(error) if error.is_from_source() => return Err(error),
            // Damage ahead is reported when the reading gets there.
            Ok(None) | Err(_) => break,
        }
    }
    Ok(ByteRun::new(run, bytes, geometry))
}

/// Puts the bytes of `run` behind the `filled` part of `buffer`, and counts those that it got.
#[inline]
fn read_run<S: Source>(
    source: &S,
    run: ByteRun,
    buffer: &mut [u8],
    filled: &mut usize,
) -> Result<(), Error<S::Error>> {
    let target = &mut buffer[*filled..][..run.length() as usize];
    let outcome = match run.kind() {
        ByteRunKind::Written { physical_offset } => fill_exact(source, physical_offset, target),
        ByteRunKind::Unwritten { .. } | ByteRunKind::Hole => {
            target.fill(0);
            Ok(())
        }
    };
    *filled += match &outcome {
        Ok(()) => target.len(),
        Err(Error::Truncated { available, .. }) => *available,
        Err(_) => 0,
    };
    outcome
}

/// An inline file may be longer than its data, and then reads as zeros.
fn copy_parts(parts: [&[u8]; 2], offset: u64, buffer: &mut [u8]) {
    let mut stored =
        parts.into_iter().flatten().skip(usize::try_from(offset).unwrap_or(usize::MAX));
    buffer.fill_with(|| stored.next().copied().unwrap_or(0));
}

/// Gives every byte up to any damage or the image's end, and then the [`Error`], wrapped whole in
/// the `std::io::Error`.
#[cfg(feature = "std")]
impl<S: Source<Error: core::error::Error + Send + Sync + 'static>> std::io::Read for Reader<S> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let mut filled = 0;
        match self.fill(self.position, buffer, &mut filled) {
            Err(error) if filled == 0 || error.is_from_source() => Err(error.into()),
            _ => {
                self.position += filled as u64;
                Ok(filled)
            }
        }
    }
}

#[cfg(feature = "std")]
impl<S: Source> std::io::Seek for Reader<S> {
    fn seek(&mut self, to: std::io::SeekFrom) -> std::io::Result<u64> {
        use std::io::{Error, ErrorKind, SeekFrom};

        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(step) => self.size.checked_add_signed(step),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
        };
        self.position = position.ok_or_else(|| {
            Error::new(ErrorKind::InvalidInput, "seek to a negative or overflowing position")
        })?;
        Ok(self.position)
    }
}
