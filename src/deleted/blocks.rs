//! A set of block numbers, stored as ranges.

use alloc::vec::Vec;
use core::ops::Range;

use crate::ranges::union;

/// A set of blocks, as sorted ranges that neither overlap nor touch.
#[derive(Clone, Default)]
pub(super) struct BlockSet(pub Vec<Range<u64>>);

impl FromIterator<Range<u64>> for BlockSet {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        Self(union(ranges))
    }
}

impl BlockSet {
    /// Returns the first contiguous part of `blocks` that is in the set.
    pub fn first_in(&self, blocks: &Range<u64>) -> Option<Range<u64>> {
        overlapping(&self.0, |range| range, blocks).next().map(|(common, _)| common)
    }

    pub fn overlaps(&self, blocks: &Range<u64>) -> bool {
        self.first_in(blocks).is_some()
    }

    pub fn covers(&self, blocks: &Range<u64>) -> bool {
        self.first_in(blocks).as_ref() == Some(blocks)
    }
}

/// Yields each of the `items` that overlaps the given block range, with the blocks that the two
/// share. The items' ranges must be sorted and disjoint.
pub(super) fn overlapping<'a, T>(
    items: &'a [T],
    blocks_of: impl Fn(&T) -> &Range<u64>,
    &Range { start, end }: &Range<u64>,
) -> impl Iterator<Item = (Range<u64>, &'a T)> {
    let later = &items[items.partition_point(|item| blocks_of(item).end <= start)..];
    let common = move |item| blocks_of(item).start.max(start)..blocks_of(item).end.min(end);
    later.iter().map(move |item| (common(item), item)).take_while(|(common, _)| !common.is_empty())
}
