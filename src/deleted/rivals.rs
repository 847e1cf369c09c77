//! Finds the physical blocks that more than one deleted file claims.

use alloc::boxed::Box;
use alloc::collections::{BTreeSet, BinaryHeap};
use alloc::vec::Vec;
use core::cmp::Reverse;
use core::ops::Range;

use super::blocks::{BlockSet, overlapping};
use super::evidence::{FileEvidence, NOW};
use crate::journal::Moment;
use crate::ranges::alone;

/// The block ranges that several deleted files claim, sorted by block.
pub(super) struct Rivals(Vec<Contest>);

/// One deleted file's claim: the last transaction in which it may have owned the blocks, and its
/// index in the list of files.
type FileClaim = (Moment, u32);

/// A block range that several deleted files claim. Only the two latest claims are kept: for any
/// claimant, one of those two is the latest claim by another file, which is all that [`Rivals::first`]
/// needs.
struct Contest {
    blocks: Range<u64>,
    /// The two latest claims on the blocks by different files, the later one first.
    latest: [FileClaim; 2],
}

impl Rivals {
    pub fn new(files: &[Box<FileEvidence>]) -> Self {
        let most = files.iter().map(|file| file.map.extents.len() + file.map.nodes.len());
        let mut claims = Vec::with_capacity(most.sum());
        for (index, file) in (0..=u32::MAX).zip(files) {
            let nodes = |is_journalled| {
                let nodes =
                    file.map.nodes.iter().filter(move |node| node.is_journalled == is_journalled);
                nodes.map(|node| alone(node.block))
            };
            // A tree node that was read from its own block, not from the journal, has not been
            // overwritten by any other file. So the claim on that block gets the latest date, `NOW`.
            let by_moment = [
                (file.period.latest, file.map.data().chain(nodes(true)).collect()),
                (NOW, nodes(false).collect()),
            ];
            for (moment, BlockSet(ranges)) in by_moment {
                claims.extend(ranges.into_iter().map(|blocks| (blocks, (moment, index))));
            }
        }
        claims.sort_unstable_by_key(|(blocks, _)| Reverse(blocks.start));

        // Visit, in ascending order, the block numbers at which a claim starts or ends; at equal
        // numbers, ends come first. `open` holds the claims that cover the current block.
        let (mut open, mut ends) = (BTreeSet::<FileClaim>::new(), BinaryHeap::new());
        let (mut contests, mut start) = (Vec::new(), 0);
        loop {
            let next_end = ends.peek().map_or(u64::MAX, |&Reverse((end, _))| end);
            let starting = claims.pop_if(|(blocks, _)| blocks.start < next_end);
            let block = starting.as_ref().map_or(next_end, |(blocks, _)| blocks.start);
            let mut latest = open.iter().rev().copied();
            if let Some(last) = latest.next().filter(|_| start < block)
                && let Some(other) = latest.find(|other| other.1 != last.1)
            {
                contests.push(Contest { blocks: start..block, latest: [last, other] });
            }
            start = block;
            if let Some((blocks, claim)) = starting {
                open.insert(claim);
                ends.push(Reverse((blocks.end, claim)));
            } else if let Some(Reverse((_, claim))) = ends.pop() {
                open.remove(&claim);
            } else {
                return Self(contests);
            }
        }
    }

    /// Returns the first contiguous part of `blocks` that a file other than the one at index `own`
    /// may have owned in transaction `since` or later, with that file's index.
    pub fn first(
        &self,
        blocks: &Range<u64>,
        own: usize,
        since: Moment,
    ) -> Option<(Range<u64>, usize)> {
        overlapping(&self.0, |contest| &contest.blocks, blocks).find_map(|(common, contest)| {
            let (moment, rival) =
                contest.latest.into_iter().find(|claim| claim.1 as usize != own)?;
            (moment >= since).then_some((common, rival as usize))
        })
    }
}
