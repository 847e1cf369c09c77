//! The blocks that more than one lead claims.

use alloc::boxed::Box;
use alloc::collections::{BTreeSet, BinaryHeap};
use alloc::vec::Vec;
use core::cmp::Reverse;
use core::ops::Range;

use super::blocks::{BlockSet, overlapping};
use super::lead::{Lead, NOW};
use crate::journal::Moment;
use crate::ranges::alone;

/// In order of their blocks.
pub(super) struct Rivals(Vec<Contest>);

/// The last moment at which a lead may have had some blocks, and that lead's index.
type LeadClaim = (Moment, u32);

/// Two claims are enough to name a rival to each, so the pairs need not be listed.
struct Contest {
    blocks: Range<u64>,
    /// The two latest claims on the blocks, the later one first.
    latest: [LeadClaim; 2],
}

impl Rivals {
    pub fn new(leads: &[Box<Lead>]) -> Self {
        let most = leads.iter().map(|lead| lead.map.extents.len() + lead.map.nodes.len());
        let mut claims = Vec::with_capacity(most.sum());
        for (index, lead) in (0..=u32::MAX).zip(leads) {
            let nodes = |is_logged| {
                let nodes = lead.map.nodes.iter().filter(move |node| node.is_logged == is_logged);
                nodes.map(|node| alone(node.block))
            };
            // A node that was read in place is what its block holds now.
            let by_moment = [
                (lead.period.latest, lead.map.data().chain(nodes(true)).collect()),
                (NOW, nodes(false).collect()),
            ];
            for (moment, BlockSet(ranges)) in by_moment {
                claims.extend(ranges.into_iter().map(|blocks| (blocks, (moment, index))));
            }
        }
        claims.sort_unstable_by_key(|(blocks, _)| Reverse(blocks.start));

        // A sweep over the blocks at which a claim starts or ends. Ends go first.
        let (mut open, mut ends) = (BTreeSet::<LeadClaim>::new(), BinaryHeap::new());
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

    /// The first stretch of `blocks` that a lead other than `own` may have had at `since` or later,
    /// with that lead's index.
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
