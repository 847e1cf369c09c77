//! Listing a directory. A hashed one is read linearly.

use core::iter::FusedIterator;

use super::dir_blocks::DirBlocks;
use super::dirent::{DirEntry, Dirent};
use super::fields::{part, u32_at};
use super::inline::InlineData;
use super::inode::Facts;
use super::{FileKind, Inode};
use crate::debug::debug_fields;
use crate::error::{Error, RequestError, Structure};
use crate::source::{Exact, Source};

/// A directory's entries in stored order, `.` and `..` among them, with each block's checksum
/// verified. After an error it goes on with the entries that are not affected.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let mut names = Vec::new();
/// for entry in fs.file("/")?.entries()? {
///     names.push(entry?.name().escape_ascii().to_string());
/// }
/// assert_eq!(names, [".", "..", "lost+found", "sparse", "preallocated", "deep", "link"]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "iterators are lazy"]
pub struct DirEntries<S: Source> {
    directory: Facts,
    regions: Regions<S>,
    /// The block that holds the current region.
    block: u64,
    /// The offset and the index of the next record in the current region.
    offset: usize,
    index: u16,
}

debug_fields!(DirEntries<S: Source>, |entries| { directory: entries.directory.number });

/// The stretches of bytes that records fill from end to end.
#[expect(
    clippy::large_enum_variant,
    reason = "the large one is the usual one, and there may be no heap"
)]
enum Regions<S: Source> {
    Blocks { blocks: DirBlocks<S>, current: Option<Exact<S::Bytes>> },
    Inline { data: InlineData<S::Bytes>, stage: InlineStage },
}

/// An inline directory stores no `.`, and for `..` only the number, at the start of `i_block`.
#[derive(Clone, Copy)]
enum InlineStage {
    Dot,
    DotDot,
    InBlockField,
    InAttribute,
}

impl<S: Source + Clone> Inode<S> {
    /// Lists a directory.
    ///
    /// # Errors
    ///
    /// [`RequestError::NotADirectory`], or if an inline directory is damaged or cannot be read.
    pub fn entries(&self) -> Result<DirEntries<S>, Error<S::Error>> {
        let directory = self.facts;
        let regions = if directory.kind != FileKind::Directory {
            return Err(RequestError::NotADirectory { inode: directory.number }.into());
        } else if directory.storage.has_tree() {
            Regions::Blocks {
                blocks: DirBlocks::new(&self.tree()?, self.source.clone(), &directory),
                current: None,
            }
        } else {
            Regions::Inline {
                data: InlineData::read(&self.source, &directory)?,
                stage: InlineStage::Dot,
            }
        };
        Ok(DirEntries { directory, regions, block: directory.block(), offset: 0, index: 0 })
    }
}

impl<S: Source> DirEntries<S> {
    /// The block that held the last entry.
    pub(super) fn block(&self) -> u64 {
        self.block
    }

    /// The next entry whose name is `wanted`. The others are never copied.
    pub(super) fn next_where(
        &mut self,
        wanted: impl Fn(&[u8]) -> bool,
    ) -> Option<Result<DirEntry, Error<S::Error>>> {
        loop {
            let directory = &self.directory;
            let is_implied = matches!(
                self.regions,
                Regions::Inline { stage: InlineStage::Dot | InlineStage::DotDot, .. }
            );
            let parsed = match &mut self.regions {
                Regions::Inline { stage: stage @ InlineStage::Dot, .. } => {
                    *stage = InlineStage::DotDot;
                    Ok(Dirent { inode: directory.number, name: b".", length: 0 })
                }
                Regions::Inline { stage: stage @ InlineStage::DotDot, .. } => {
                    *stage = InlineStage::InBlockField;
                    Ok(Dirent { inode: u32_at(directory.i_block(), 0), name: b"..", length: 4 })
                }
                regions => match part(regions.current(), self.offset..) {
                    [] => match self.next_region()? {
                        Ok(()) => continue,
                        Err(error) => return Some(Err(error)),
                    },
                    rest => Dirent::parse(rest, directory),
                },
            };
            let index = self.index;
            self.index += 1;
            // After a bad length there is no telling where the region's next record starts.
            self.offset = parsed.as_ref().map_or(usize::MAX, |record| self.offset + record.length);
            let fault = match parsed {
                Ok(record) if record.inode == 0 && !is_implied => continue,
                Ok(record) => match record.check(directory) {
                    Ok(()) if wanted(record.name) => {
                        return Some(Ok(DirEntry::new(record.inode, record.name)));
                    }
                    Ok(()) => continue,
                    Err(fault) => fault,
                },
                Err(fault) => fault,
            };
            let damage = directory.damage(Structure::Directory, self.block, fault);
            return Some(Err(damage.at_entry(Some(index)).into()));
        }
    }

    fn next_region(&mut self) -> Option<Result<(), Error<S::Error>>> {
        match &mut self.regions {
            Regions::Inline { stage: InlineStage::InAttribute, .. } => return None,
            Regions::Inline { stage, .. } => *stage = InlineStage::InAttribute,
            Regions::Blocks { blocks, current } => match blocks.next(&self.directory)? {
                Ok((block, bytes)) => (self.block, *current, self.index) = (block, Some(bytes), 0),
                Err(error) => return Some(Err(error)),
            },
        }
        self.offset = 0;
        Some(Ok(()))
    }
}

impl<S: Source> Regions<S> {
    fn current(&self) -> &[u8] {
        match self {
            Self::Blocks { current, .. } => current.as_ref().map_or(&[], Exact::get),
            Self::Inline { data, stage: InlineStage::InAttribute } => data.parts()[1],
            Self::Inline { data, .. } => data.parts()[0],
        }
    }
}

impl<S: Source> Iterator for DirEntries<S> {
    type Item = Result<DirEntry, Error<S::Error>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_where(|_| true)
    }
}

impl<S: Source> FusedIterator for DirEntries<S> {}
