//! [`OwnerMap`], which maps each physical block to the inodes or metadata tables that use it.

use alloc::vec::Vec;
use core::fmt;
use core::ops::{Range, RangeBounds, RangeInclusive};

use super::Claim;
use super::claim::PackedClaim;
use super::survey::Survey;
use crate::debug::debug_fields;
use crate::error::{Error, wraps_a_cause};
use crate::fs::Filesystem;
use crate::ranges::half_open;
use crate::source::Source;

/// A reverse map from each physical block to all of its owners. `E` is the error type of the
/// [`Source`].
///
/// The map is built in one scan, and does not need the source afterwards. It takes about 25 bytes
/// for each extent and tree node, whatever the size of the filesystem. A query takes time
/// logarithmic in the size of the map, plus at most as much again for each claim that it returns.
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
    index: IntervalIndex,
    gaps: Vec<Gap<E>>,
}

debug_fields!(OwnerMap<E>, |map| { records: map.index.records.len(), gaps: map.gaps.len() });

impl<E> OwnerMap<E> {
    /// Builds the map by reading every group descriptor, inode and extent tree. Anything damaged or
    /// unreadable becomes a [`Gap`].
    ///
    /// Inodes that share a tree do not multiply the work. Once about half of all the nodes read
    /// are repeats, a further inode is recorded as an owner of the shared node but not of the
    /// blocks below it, and gets a gap.
    pub fn new<S: Source<Error = E>>(fs: &Filesystem<S>) -> Self {
        Self::with_progress(fs, |_| ())
    }

    /// Like [`new`](Self::new), but calls `progress` with the number of each inode that is scanned.
    pub fn with_progress<S: Source<Error = E>>(
        fs: &Filesystem<S>,
        progress: impl FnMut(u32),
    ) -> Self {
        Self::build(fs, progress, |_| true)
    }

    /// Builds a partial map, to save memory: keeps only the files' extents and nodes whose physical
    /// blocks `is_wanted` accepts. A failed read is returned as an error, not recorded as a gap.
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
            survey.add_tables(fs).into_iter().map(|cause| Gap::new(None, cause)).collect();
        for inode in fs.inodes() {
            match inode {
                Ok(inode) => {
                    let number = inode.number();
                    progress(number);
                    let earlier = survey.records.len();
                    for cause in survey.add_inode(&inode) {
                        gaps.push(Gap::new(Some(number..=number), cause));
                    }
                    survey.retain_from(earlier, |record| is_wanted(record.start..record.end()));
                }
                Err(error) => {
                    let (inodes, is_bitmap_only) = (Some(error.inodes()), error.is_bitmap_only());
                    gaps.push(Gap { inodes, is_bitmap_only, cause: error.into_cause() });
                }
            }
        }
        Self { index: IntervalIndex::new(survey.take_sorted()), gaps }
    }

    /// Returns one claim for each owner of the physical block `block`.
    pub fn claims_at(&self, block: u64) -> impl Iterator<Item = Claim> {
        self.claims_in(block..=block)
    }

    /// Returns all claims on a range of physical blocks, each clipped to the range. Claims that do
    /// not overlap each other come in block order.
    pub fn claims_in<R: RangeBounds<u64>>(&self, blocks: R) -> impl Iterator<Item = Claim> {
        let blocks = half_open(&blocks, u64::MAX);
        self.index.overlapping(blocks.clone()).flat_map(move |record| record.claims(blocks.clone()))
    }

    /// Returns the inodes and tables that were damaged or unreadable. They may own blocks that the
    /// map does not show.
    #[must_use]
    pub fn gaps(&self) -> &[Gap<E>] {
        &self.gaps
    }
}

/// Inodes or tables whose blocks an [`OwnerMap`] does not know, or knows only in part.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub struct Gap<E> {
    inodes: Option<RangeInclusive<u32>>,
    is_bitmap_only: bool,
    #[source]
    cause: Error<E>,
}

wraps_a_cause!(Gap, borrowed only);

impl<E> Gap<E> {
    fn new(inodes: Option<RangeInclusive<u32>>, cause: Error<E>) -> Self {
        Self { inodes, is_bitmap_only: false, cause }
    }

    /// Whether only the inode bitmap for these inodes is damaged or unreadable. The map then has
    /// the blocks of every linked inode, and lacks only those of files that were deleted while
    /// open.
    #[must_use]
    pub const fn is_bitmap_only(&self) -> bool {
        self.is_bitmap_only
    }

    /// The affected inodes, or `None` if the gap is a metadata table that could not be located.
    #[must_use]
    pub fn inodes(&self) -> Option<RangeInclusive<u32>> {
        self.inodes.clone()
    }
}

impl<E> fmt::Display for Gap<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.inodes().map(RangeInclusive::into_inner) {
            None => f.write_str("some of the filesystem's metadata tables cannot be located"),
            Some((first, last)) if self.is_bitmap_only => write!(
                f,
                "the bitmap of inodes {first} to {last} is lost, which hides any that were deleted while open"
            ),
            Some((first, last)) if first == last => {
                write!(f, "the blocks of inode {first} are not all known")
            }
            Some((first, last)) => {
                write!(f, "the blocks of inodes {first} to {last} are not all known")
            }
        }
    }
}

/// The branching factor of the search tree in [`IntervalIndex`].
const FANOUT: usize = 16;

/// An index for range queries over ownership records, which are sorted by first physical block.
///
/// Records may overlap, so a binary search could miss a long one that starts early. Instead, a tree
/// stores the highest end block in each group of 16, 256, 4096... consecutive records. A search
/// skips a whole group if all of it ends before the queried range.
#[derive(Clone)]
struct IntervalIndex {
    records: Vec<PackedClaim>,
    /// The levels of the search tree, lowest first. An entry of the lowest level is the highest end
    /// block among [`FANOUT`] consecutive records. An entry of any other level is the maximum of
    /// [`FANOUT`] entries of the level below.
    ends: Vec<Vec<u64>>,
}

impl IntervalIndex {
    /// Builds the index. `records` must be sorted by first physical block.
    pub fn new(records: Vec<PackedClaim>) -> Self {
        let lowest = highest_ends(&records, PackedClaim::end);
        let above = |below: &Vec<u64>| (below.len() > 1).then(|| highest_ends(below, |&end| end));
        Self { ends: core::iter::successors(Some(lowest), above).collect(), records }
    }

    /// Returns the records that overlap `blocks`, in order.
    pub fn overlapping(&self, blocks: Range<u64>) -> impl Iterator<Item = &PackedClaim> {
        let mut position = 0;
        let ending_later = core::iter::from_fn(move || {
            while self.records.get(position)?.end() <= blocks.start {
                position += self.skippable(position, blocks.start);
            }
            position += 1;
            self.records.get(position - 1)
        });
        ending_later.take_while(move |record| record.start < blocks.end)
    }

    /// Returns how many records from index `position` on can be skipped at once, because they all
    /// end at or before `block`: the largest such group of the search tree that starts at
    /// `position`, or else 1. The caller has checked that the record at `position` ends by `block`.
    fn skippable(&self, position: usize, block: u64) -> usize {
        let mut count: usize = 1;
        for level in &self.ends {
            let span = count.saturating_mul(FANOUT);
            if !position.is_multiple_of(span) || level[position / span] > block {
                break;
            }
            count = span;
        }
        count
    }
}

fn highest_ends<T>(items: &[T], end: impl Fn(&T) -> u64) -> Vec<u64> {
    items.chunks(FANOUT).map(|chunk| chunk.iter().map(&end).fold(0, u64::max)).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::run::{Run, RunKind};

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64,
            rng_seed: proptest::test_runner::RngSeed::Fixed(14),
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_search_finds_what_a_look_at_every_record_does(
            mut extents in prop::collection::vec(
                (0..5000_u64, prop_oneof![50 => 1..4_u64, 1 => 1..5000_u64]),
                0..700,
            ),
            queries in prop::collection::vec((0..10_000_u64, 1..30_u64), 40),
        ) {
            extents.sort_unstable();
            let records = extents.iter().filter_map(|&(physical, length)| {
                PackedClaim::data(12, Run::new(0, length, RunKind::Written { physical }), false)
            });
            let index = IntervalIndex::new(records.collect());
            for (start, length) in queries {
                let found = index.overlapping(start..start + length);
                let expected = extents.iter().map(|&(first, length)| (first, first + length));
                prop_assert!(found.map(|record| (record.start, record.end())).eq(
                    expected.filter(|&(first, end)| first < start + length && start < end)
                ));
            }
        }
    }
}
