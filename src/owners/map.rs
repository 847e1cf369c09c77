//! The reverse map: from a physical block to its owners.

use alloc::vec::Vec;
use core::fmt;
use core::ops::{Range, RangeBounds, RangeInclusive};

use super::Claim;
use super::index::Index;
use super::survey::Survey;
use crate::debug::debug_fields;
use crate::error::{Error, wraps_a_cause};
use crate::fs::Filesystem;
use crate::ranges::half_open;
use crate::source::Source;

/// Every owner of every physical block. `E` is the error of the [`Source`].
///
/// It is built in one scan, and then needs the source no more. It takes about 25 bytes for each
/// extent and node, whatever the size of the filesystem, and a query takes logarithmic time.
///
/// A block with no claim is known to have no owner only if there are no [`gaps`](Self::gaps).
///
/// ```
/// use ext4_extents::owners::{Owner, OwnerMap};
/// use ext4_extents::{Filesystem, RunKind};
///
/// let image = std::fs::read("examples/demo.img")?;
/// let fs = Filesystem::open(&image[..])?;
/// let file = fs.file("/sparse")?;
/// let RunKind::Written { physical } = file.tree()?.lookup(97)?.kind() else { panic!() };
///
/// let map = OwnerMap::new(&fs);
/// assert!(map.gaps().is_empty());
/// let claim = map.claims_at(physical).next().unwrap();
/// let Owner::Data { inode, run, .. } = claim.owner() else { panic!() };
/// assert_eq!((*inode, run.logical()), (file.number(), 97));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[doc(alias = "icheck")]
#[derive(Clone)]
pub struct OwnerMap<E> {
    index: Index,
    gaps: Vec<Gap<E>>,
}

debug_fields!(OwnerMap<E>, |map| { records: map.index.len(), gaps: map.gaps.len() });

impl<E> OwnerMap<E> {
    /// Reads every descriptor, inode and tree. What is damaged or cannot be read becomes a [`Gap`].
    ///
    /// Inodes that share a tree do not multiply the work. Once about half of all the nodes read
    /// are repeats, a further inode is recorded as an owner of the shared node but not of the
    /// blocks below it, and gets a gap.
    pub fn new<S: Source<Error = E>>(fs: &Filesystem<S>) -> Self {
        Self::with_progress(fs, |_| ())
    }

    /// As [`new`](Self::new), calling `progress` with the number of each inode that it reaches.
    pub fn with_progress<S: Source<Error = E>>(
        fs: &Filesystem<S>,
        progress: impl FnMut(u32),
    ) -> Self {
        Self::build(fs, progress, |_| true)
    }

    /// Keeps only the files' extents and nodes that `is_wanted` picks by their blocks, so that its
    /// memory goes with those. A read that fails is an error here, and not a gap.
    pub(crate) fn of_some_blocks<S: Source<Error = E>>(
        fs: &Filesystem<S>,
        is_wanted: impl Fn(Range<u64>) -> bool,
    ) -> Result<Self, Error<E>> {
        let mut map = Self::build(fs, |_| (), is_wanted);
        match map.gaps.iter().position(|gap| gap.cause.is_from_source()) {
            Some(failed) => Err(map.gaps.swap_remove(failed).cause),
            None => Ok(map),
        }
    }

    fn build<S: Source<Error = E>>(
        fs: &Filesystem<S>,
        mut progress: impl FnMut(u32),
        is_wanted: impl Fn(Range<u64>) -> bool,
    ) -> Self {
        let mut survey = Survey::new(fs.geometry());
        let mut gaps: Vec<_> =
            survey.add_tables(fs).into_iter().map(|cause| Gap { inodes: None, cause }).collect();
        for inode in fs.inodes() {
            match inode {
                Ok(inode) => {
                    let number = inode.number();
                    progress(number);
                    let earlier = survey.records.len();
                    for cause in survey.add_inode(&inode) {
                        gaps.push(Gap { inodes: Some(number..=number), cause });
                    }
                    survey.retain_from(earlier, |record| is_wanted(record.start..record.end()));
                }
                Err(error) => {
                    gaps.push(Gap { inodes: Some(error.inodes()), cause: error.into_cause() });
                }
            }
        }
        Self { index: Index::new(survey.take_sorted()), gaps }
    }

    /// One claim for each owner of a block.
    pub fn claims_at(&self, block: u64) -> impl Iterator<Item = Claim> {
        self.claims_in(block..=block)
    }

    /// All claims on a range of blocks, each clipped to it. Claims that do not overlap each other
    /// come in the order of their blocks.
    pub fn claims_in<R: RangeBounds<u64>>(&self, blocks: R) -> impl Iterator<Item = Claim> {
        let blocks = half_open(&blocks, u64::MAX);
        self.index.overlapping(blocks.clone()).flat_map(move |record| record.claims(blocks.clone()))
    }

    /// What could not be read, and may own blocks that the map does not show.
    #[must_use]
    pub fn gaps(&self) -> &[Gap<E>] {
        &self.gaps
    }
}

/// Inodes or tables whose blocks an [`OwnerMap`] does not know, or knows only in part.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub struct Gap<E> {
    inodes: Option<RangeInclusive<u32>>,
    #[source]
    cause: Error<E>,
}

wraps_a_cause!(Gap, borrowed only);

impl<E> Gap<E> {
    /// The inodes concerned; `None` if it is the place of a table that is unknown.
    #[must_use]
    pub fn inodes(&self) -> Option<RangeInclusive<u32>> {
        self.inodes.clone()
    }
}

impl<E> fmt::Display for Gap<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.inodes().map(RangeInclusive::into_inner) {
            None => f.write_str("some of the filesystem's tables cannot be located"),
            Some((first, last)) if first == last => {
                write!(f, "the blocks of inode {first} are not all known")
            }
            Some((first, last)) => {
                write!(f, "the blocks of inodes {first} to {last} are not all known")
            }
        }
    }
}
