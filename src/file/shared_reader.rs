//! A reader that threads can share.

use alloc::boxed::Box;

use super::fill::{fill_from_parts, fill_from_runs, within_size};
use crate::debug::debug_fields;
use crate::error::Error;
use crate::geometry::Geometry;
use crate::inode::Inode;
use crate::source::Source;
use crate::tree::ExtentMap;

/// Reads a file at any offset through `&self`, which suits the open-file handle of a FUSE or NBD
/// server. Created by [`Inode::shared_reader`].
///
/// The reader verifies the extent tree once, up to the end of the file, and caches it as an
/// [`ExtentMap`], so each read goes straight to the data. It is `Sync` if its source is.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let reader = &fs.file("/sparse")?.shared_reader()?;
/// std::thread::scope(|scope| {
///     for (offset, expected) in [(0, b"Hello"), (100_004, b"world")] {
///         scope.spawn(move || {
///             let mut word = [0; 5];
///             assert_eq!(reader.read_at(offset, &mut word), Ok(5));
///             assert_eq!(&word, expected);
///         });
///     }
/// });
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct SharedReader<S> {
    source: S,
    pub(crate) file: MappedFile,
}

debug_fields!(SharedReader<S>, |reader| { size: reader.file.size });

/// A file's size and its in-memory block map or inline data: everything needed to read it except
/// the source.
#[derive(Clone)]
pub(crate) struct MappedFile {
    pub size: u64,
    geometry: Geometry,
    contents: MappedContents,
}

#[derive(Clone)]
enum MappedContents {
    Blocks(ExtentMap),
    InInode(Box<[u8]>),
}

impl<S: Source + Clone> Inode<S> {
    /// Opens a reader that threads can share, and that is faster than [`reader`](Self::reader) for
    /// random reads. Reads the tree up front, as far as the end of the file.
    ///
    /// # Errors
    ///
    /// As for [`reader`](Self::reader), or if a tree node that maps blocks before the end of the
    /// file is damaged or cannot be read.
    pub fn shared_reader(&self) -> Result<SharedReader<S>, Error<S::Error>> {
        self.parsed.check_readable()?;
        let contents = if self.storage().has_tree() {
            MappedContents::Blocks(ExtentMap::up_to(
                &self.tree()?,
                self.parsed.geometry.blocks_for(self.size()),
            )?)
        } else {
            MappedContents::InInode(self.read_inline_data()?)
        };
        let file = MappedFile { size: self.size(), geometry: self.parsed.geometry, contents };
        Ok(SharedReader { source: self.source.clone(), file })
    }
}

impl<S: Source> SharedReader<S> {
    /// The file's size in bytes.
    #[must_use]
    pub const fn size(&self) -> u64 {
        self.file.size
    }

    /// Fills `buffer` from byte `offset` of the file, and returns the number of bytes read, which
    /// is short only at the end of the file.
    ///
    /// # Errors
    ///
    /// If the source fails or ends early. The contents of `buffer` are then unspecified.
    #[inline]
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Error<S::Error>> {
        self.file.read_at(&self.source, offset, buffer)
    }
}

impl MappedFile {
    /// Iterates over the runs that overlap the byte range `bytes`, which must be within the file's
    /// size.
    pub fn runs_in(&self, bytes: core::ops::Range<u64>) -> impl Iterator<Item = crate::Run> {
        let end = self.geometry.blocks_for(bytes.end);
        let lookup = move |block: u64| match &self.contents {
            MappedContents::Blocks(map) if block < end => Some(map.lookup(block as u32)),
            _ => None,
        };
        let first = lookup(self.geometry.block_at(bytes.start));
        core::iter::successors(first, move |run| lookup(run.end()))
    }

    #[inline]
    pub fn read_at<S: Source>(
        &self,
        source: &S,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<usize, Error<S::Error>> {
        let buffer = within_size(buffer, offset, self.size);
        match &self.contents {
            MappedContents::Blocks(map) => {
                let lookup = |block, _| Ok(map.lookup(block));
                fill_from_runs(source, lookup, self.geometry, offset, buffer, &mut 0)?;
            }
            MappedContents::InInode(data) => fill_from_parts([data, &[]], offset, buffer),
        }
        Ok(buffer.len())
    }
}
