//! Finding the records that overlap a range of blocks.

use alloc::vec::Vec;
use core::ops::Range;

use super::claim::Record;

/// How many entries of one level an entry of the next sums up.
const FANOUT: usize = 16;

/// Records in the order of their first blocks.
///
/// They may overlap, so a binary search could miss a long one that starts early. A tree of the
/// highest end among each 16, 256, 4096... records lets a search skip all that end too soon.
#[derive(Clone)]
pub(super) struct Index {
    records: Vec<Record>,
    /// The levels of that tree, from the lowest.
    ends: Vec<Vec<u64>>,
}

impl Index {
    /// `records` must be sorted.
    pub fn new(records: Vec<Record>) -> Self {
        let lowest = highest_ends(&records, Record::end);
        let above = |below: &Vec<u64>| (below.len() > 1).then(|| highest_ends(below, |&end| end));
        Self { ends: core::iter::successors(Some(lowest), above).collect(), records }
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    /// The records that end after the start of `blocks` and start before their end, in order.
    pub fn overlapping(&self, blocks: Range<u64>) -> impl Iterator<Item = &Record> {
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

    /// How many records from `position` on are known to end at or before `block`, given that the
    /// first does.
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
                Record::data(12, Run::new(0, length, RunKind::Written { physical }), false)
            });
            let index = Index::new(records.collect());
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
