//! The blocks that several leads claim, and which of them came last.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::ops::Range;

use crate::deleted::blocks::{Blocks, alone, overlapping};
use crate::deleted::lead::{Lead, NOW};
use crate::journal::Moment;

/// In order of their blocks.
pub(super) struct Rivals(Vec<Contest>);

/// Two claims are enough to name a rival to each, so the pairs need not be listed.
struct Contest {
    blocks: Range<u64>,
    /// The two latest claims on the blocks, the later one first, each with its lead's index.
    latest: [(Moment, usize); 2],
}

impl Rivals {
    pub fn new(leads: &[Lead]) -> Self {
        // Each is a block, whether a claim starts or ends there, and the claim.
        let mut edges = Vec::new();
        for (index, Lead { map, period, .. }) in leads.iter().enumerate() {
            let nodes = |is_logged| {
                let nodes = map.nodes.iter().filter(move |node| node.is_logged == is_logged);
                nodes.map(|node| alone(node.block))
            };
            // A node that was read in place is what its block holds now.
            let claims = [
                (period.latest, map.data().chain(nodes(true)).collect()),
                (NOW, nodes(false).collect()),
            ];
            for (moment, Blocks(ranges)) in claims {
                let claim = (moment, index);
                edges.extend(
                    ranges.iter().flat_map(|at| [(at.start, true, claim), (at.end, false, claim)]),
                );
            }
        }
        edges.sort_unstable_by_key(|&(block, starts, _)| (block, starts));
        let (mut open, mut contests, mut start) =
            (BTreeSet::<(Moment, usize)>::new(), Vec::new(), 0);
        for (block, starts, claim) in edges {
            let mut claims = open.iter().rev().copied();
            if let Some(last) = claims.next().filter(|_| start < block)
                && let Some(other) = claims.find(|other| other.1 != last.1)
            {
                contests.push(Contest { blocks: start..block, latest: [last, other] });
            }
            start = block;
            _ = if starts { open.insert(claim) } else { open.remove(&claim) };
        }
        Self(contests)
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
            let (moment, rival) = contest.latest.into_iter().find(|claim| claim.1 != own)?;
            (moment >= since).then_some((common, rival))
        })
    }
}
