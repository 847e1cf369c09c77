//! [`Check`], a read-only consistency check of a whole filesystem.

mod attributes;
mod bitmaps;
mod directories;
mod finding;
mod inodes;
mod orphans;
mod overlaps;

pub use finding::{Finding, Problem};

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::iter::FusedIterator;

use self::bitmaps::BitmapCheck;
use self::finding::Queue;
use self::inodes::InodeCheck;
use self::overlaps::OverlapCheck;
use super::claim::PackedClaim;
use crate::debug::debug_fields;
use crate::fs::Filesystem;
use crate::inode::Inodes;
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;

/// Checks a whole filesystem, and yields every [`Finding`].
///
/// The check covers, in this order:
///
/// 1. every inode in use, with its extent tree, extended attributes and any symlink target or
///    inline data, and the orphan lists;
/// 2. every directory's entries and htree index, and that the directories form a tree;
/// 3. blocks that two owners claim, where owners include the metadata tables and the journal;
/// 4. each group's bitmaps, for blocks that have an owner and are marked free.
///
/// Sharing that ext4 allows is not reported: xattr blocks, file data under the `shared_blocks`
/// feature, a cluster used by several extents of one file, and reserved GDT blocks mapped by the
/// resize inode. Apart from one sort, time and memory are linear in the size of the metadata,
/// however many inodes share a tree or a block. A filesystem that [needs
/// recovery](Filesystem::needs_recovery) is consistent only once its journal is replayed.
///
/// ```
/// use ext4_extents::Filesystem;
/// use ext4_extents::owners::Check;
///
/// let mut image = std::fs::read("examples/demo.img")?;
/// image[3 * 1024 + 4] = 0; // in the block bitmap
///
/// let fs = Filesystem::open(&image[..])?;
/// let mut check = Check::new(&fs);
/// let lines: Vec<String> = check.by_ref().map(|finding| finding.to_string()).collect();
/// assert!(lines[0].starts_with("error: the block bitmap of group 0 in block 3 is damaged"));
/// assert_eq!((lines.len(), check.inodes_checked()), (1, 6));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[doc(alias("fsck", "e2fsck"))]
#[must_use = "iterators are lazy"]
pub struct Check<'a, S: Source> {
    fs: &'a Filesystem<S>,
    stage: CheckStage,
    queue: Queue<S::Error>,
    scan: Inodes<'a, S>,
    inodes: InodeCheck<'a, S>,
    /// The records of which inode or table uses each range of blocks, sorted by first block. Empty
    /// until inodes and directories are checked.
    records: Vec<PackedClaim>,
    progress: Option<Box<dyn FnMut(u32) + Send + Sync + 'a>>,
}

enum CheckStage {
    Tables,
    Inodes,
    Directories(Box<RepeatGuard>),
    Overlaps(Box<OverlapCheck>),
    Bitmaps(BitmapCheck),
}

debug_fields!(Check<'a, S: Source>, |check| { scan: check.scan });

impl<'a, S: Source> Check<'a, S> {
    /// Prepares a check of `fs`. Nothing is read until the iterator is advanced.
    pub fn new(fs: &'a Filesystem<S>) -> Self {
        Self {
            fs,
            stage: CheckStage::Tables,
            queue: Queue::new(),
            scan: fs.inodes(),
            inodes: InodeCheck::new(fs),
            records: Vec::new(),
            progress: None,
        }
    }

    /// Sets a callback, which receives the number of each inode that is scanned.
    pub fn with_progress(self, progress: impl FnMut(u32) + Send + Sync + 'a) -> Self {
        Self { progress: Some(Box::new(progress)), ..self }
    }

    /// How many inodes in use have been read so far, not counting damaged ones.
    #[must_use]
    pub const fn inodes_checked(&self) -> u32 {
        self.inodes.count
    }

    /// Runs one step of the current stage of the check. Returns false once all stages are done.
    fn advance(&mut self) -> bool {
        let queue = &mut self.queue;
        match &mut self.stage {
            CheckStage::Tables => {
                self.inodes.prepare(queue);
                self.stage = CheckStage::Inodes;
            }
            CheckStage::Inodes => match self.scan.next() {
                Some(Ok(inode)) => {
                    self.progress.iter_mut().for_each(|progress| progress(inode.number()));
                    self.inodes.check_inode(&inode, self.scan.bytes_of(&inode), queue);
                }
                Some(Err(error)) => self.inodes.pass_over(error, queue),
                None => {
                    let guard = RepeatGuard::for_many_files(self.fs.geometry());
                    self.stage = CheckStage::Directories(Box::new(guard));
                }
            },
            CheckStage::Directories(guard) => {
                if !directories::check_next(self.fs, &mut self.inodes, guard, queue) {
                    self.records = self.inodes.survey.take_sorted();
                    self.stage =
                        CheckStage::Overlaps(Box::new(OverlapCheck::new(&self.fs.superblock)));
                }
            }
            CheckStage::Overlaps(overlaps) => {
                if !overlaps.check_next(&self.records, queue) {
                    self.stage = CheckStage::Bitmaps(BitmapCheck::new(self.fs.group_count()));
                }
            }
            CheckStage::Bitmaps(bitmaps) => {
                return bitmaps.check_next(self.fs, &self.records, queue);
            }
        }
        true
    }
}

impl<S: Source> Iterator for Check<'_, S> {
    type Item = Finding<S::Error>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.queue.is_empty() && self.advance() {}
        self.queue.pop_front()
    }
}

impl<S: Source> FusedIterator for Check<'_, S> {}
