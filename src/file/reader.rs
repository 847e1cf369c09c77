//! Reading a file's contents, in parts or whole.

use super::fill::{fill_from_parts, fill_from_runs, within_size};
use crate::debug::debug_fields;
use crate::error::{Error, RequestError, Unsupported};
use crate::geometry::Geometry;
use crate::inode::raw::InodeFlags;
use crate::inode::{FileKind, InlineData, Inode, ParsedInode, Storage};
use crate::raw::ROOT_LEN;
use crate::repeat_guard::RepeatGuard;
use crate::source::{Narrowing, Source};
use crate::tree::{Lost, Position};
#[cfg(feature = "alloc")]
use alloc::vec::Vec;

/// Reads a file's contents at a given offset or, with `std`, through `Read` and `Seek`.
///
/// Holes and unwritten extents read as zeros, and the file ends at `i_size`. Each contiguous run
/// takes one read of the source, straight into your buffer. Memory use is constant. For random
/// reads, or to share an open file between threads, see `Inode::shared_reader`.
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
#[derive(Clone)]
pub struct Reader<S: Source> {
    source: S,
    contents: ReaderContents<S::Bytes>,
    size: u64,
    /// The current file offset for `Read` and `Seek`.
    position: u64,
    narrowing: Narrowing,
}

debug_fields!(Reader<S: Source>, |reader| { size: reader.size, position: reader.position });

#[derive(Clone)]
enum ReaderContents<B> {
    Blocks(Position<B>, Geometry),
    Inline(InlineData<B>),
    ShortSymlink([u8; ROOT_LEN]),
}

impl ParsedInode {
    /// Fails unless the inode has contents that a reader can return.
    pub(crate) fn check_readable<E>(&self) -> Result<(), Error<E>> {
        let inode = self.number;
        if self.storage == Storage::Special {
            Err(RequestError::NoContents { inode }.into())
        } else if self.kind == FileKind::Directory {
            Err(RequestError::IsADirectory { inode }.into())
        } else if self.flags.has(InodeFlags::ENCRYPTED) {
            Err(Unsupported::Encrypted { inode }.into())
        } else {
            Ok(())
        }
    }
}

impl<S: Source + Clone> Inode<S> {
    /// Opens a [`Reader`] for the file's contents. For a symbolic link, the contents are the target
    /// path.
    ///
    /// # Errors
    ///
    /// [`Unsupported::Encrypted`], [`RequestError::IsADirectory`] or
    /// [`RequestError::NoContents`]; or if inline data is damaged or cannot be read.
    pub fn reader(&self) -> Result<Reader<S>, Error<S::Error>> {
        let parsed = &self.parsed;
        parsed.check_readable()?;
        let contents = match parsed.storage {
            Storage::Extents | Storage::Indirect => {
                ReaderContents::Blocks(Position::new(self.tree()?.root()), parsed.geometry)
            }
            Storage::Inline => ReaderContents::Inline(InlineData::read(&self.source, parsed)?),
            Storage::ShortSymlink | Storage::Special => {
                ReaderContents::ShortSymlink(*parsed.i_block())
            }
        };
        Ok(Reader {
            source: self.source.clone(),
            contents,
            size: parsed.size,
            position: 0,
            narrowing: Narrowing::default(),
        })
    }
}

impl<S: Source> Reader<S> {
    /// The file's size in bytes.
    #[must_use]
    pub const fn size(&self) -> u64 {
        self.size
    }

    /// Fills `buffer` from byte `offset` of the file, and returns the number of bytes read, which
    /// is short only at the end of the file. Does not change the position used by `Read` and
    /// `Seek`.
    ///
    /// # Errors
    ///
    /// If any requested byte, or a tree node that maps it, is damaged or cannot be read. The
    /// contents of `buffer` are then unspecified.
    pub fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize, Error<S::Error>> {
        let mut filled = 0;
        self.fill(offset, buffer, &mut filled).map(|()| filled)
    }

    /// Fills `buffer` from byte `offset` of the file. `filled` counts the valid bytes in `buffer`,
    /// even on failure.
    fn fill(
        &mut self,
        offset: u64,
        buffer: &mut [u8],
        filled: &mut usize,
    ) -> Result<(), Error<S::Error>> {
        let buffer = within_size(buffer, offset, self.size);
        match &mut self.contents {
            ReaderContents::Blocks(position, geometry) => {
                let lookup = |block, limit| {
                    let guard = &mut RepeatGuard::for_one_walk();
                    position.lookup(&self.source, guard, block, limit).map_err(Lost::into_cause)
                };
                fill_from_runs(&self.source, lookup, *geometry, offset, buffer, filled)?;
            }
            ReaderContents::Inline(data) => fill_from_parts(data.parts(), offset, buffer),
            ReaderContents::ShortSymlink(target) => fill_from_parts([target, &[]], offset, buffer),
        }
        *filled = buffer.len();
        Ok(())
    }
}

/// Reads return every byte up to the first damage, unreadable block or end of the image. The next
/// read returns the original [`Error`], wrapped in a `std::io::Error`.
#[cfg(feature = "std")]
impl<S: Source<Error: core::error::Error + Send + Sync + 'static>> std::io::Read for Reader<S> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let unit = match &self.contents {
            ReaderContents::Blocks(_, geometry) => geometry.block_size().into(),
            _ => u64::MAX,
        };
        let (mut narrowing, start) = (self.narrowing, self.position);
        let (_, read) =
            narrowing.read(start..start.saturating_add(buffer.len() as u64), unit, |bytes| {
                let mut filled = 0;
                match self.fill(start, &mut buffer[..(bytes.end - start) as usize], &mut filled) {
                    Err(error) if filled == 0 => Err(error),
                    _ => Ok(filled),
                }
            });
        self.narrowing = narrowing;
        Ok(read.inspect(|&filled| self.position += filled as u64)?)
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
        self.narrowing = Narrowing::default();
        self.position = position.ok_or_else(|| {
            Error::new(ErrorKind::InvalidInput, "seek to a negative or overflowing position")
        })?;
        Ok(self.position)
    }
}

#[cfg(feature = "alloc")]
impl<S: Source + Clone> Inode<S> {
    /// Reads the whole file, provided that its size is at most `limit` bytes. A sparse file can be
    /// far larger than its image, so choose a limit that you can afford to allocate.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let file = fs.file("/sparse")?;
    /// assert!(file.read_to_vec(1 << 20)?.ends_with(b"Bye world"));
    /// assert!(file.read_to_vec(1000).is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`RequestError::TooLarge`], or as for [`reader`](Self::reader) and its `read_at`.
    pub fn read_to_vec(&self, limit: usize) -> Result<Vec<u8>, Error<S::Error>> {
        let (mut reader, size, mut bytes) = (self.reader()?, self.size(), Vec::new());
        if size > limit as u64 || bytes.try_reserve_exact(size as usize).is_err() {
            return Err(RequestError::TooLarge { inode: self.number(), size }.into());
        }
        bytes.resize(size as usize, 0);
        reader.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    /// Reads the bytes stored in the inode itself, for a file with no extent tree or indirect map.
    /// Any bytes of the file after these read as zeros.
    pub(crate) fn read_inline_data(&self) -> Result<alloc::boxed::Box<[u8]>, Error<S::Error>> {
        let mut data = alloc::vec![0; self.parsed.inline_bound() as usize];
        self.reader()?.read_at(0, &mut data)?;
        Ok(data.into())
    }

    /// Reads the target of a symbolic link. The target is never empty, and contains no NUL byte.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// assert_eq!(fs.file_no_follow("/link")?.read_link()?, b"sparse");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`RequestError::NotALink`]; or if the target is encrypted, damaged or cannot be read.
    #[doc(alias = "readlink")]
    pub fn read_link(&self) -> Result<Vec<u8>, Error<S::Error>> {
        if self.kind() != FileKind::Symlink {
            return Err(RequestError::NotALink { inode: self.number() }.into());
        }
        // No limit is needed: a symbolic link's size was already verified to be at most one block.
        let target = self.read_to_vec(usize::MAX)?;
        self.parsed.check_link_target(&target)?;
        Ok(target)
    }
}
