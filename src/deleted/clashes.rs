//! Finding who else has a candidate's blocks.

use alloc::vec::Vec;
use core::ops::Range;

use super::candidate::Candidate;
use super::conflict::{Claimant, Conflict};
use super::usage::Usage;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::source::Source;

/// Beyond this many conflicts with the live filesystem, the rest of an extent becomes one.
const MAX_PER_EXTENT: usize = 64;

/// Finds the conflicts of each candidate with the live filesystem.
pub(super) fn with_live_files<S: Source>(
    fs: &Filesystem<S>,
    candidates: &mut Vec<Candidate>,
) -> Result<(), Error<S::Error>> {
    let blocks = candidates.iter().flat_map(|candidate| {
        candidate.map.data().chain(candidate.map.nodes.iter().map(|&node| node..node + 1))
    });
    let mut usage = Usage::of(fs, blocks)?;
    if fs.superblock.seed_to_verify().is_none() {
        // Without a checksum to tell them apart, a deleted inode's slack may lead into the tree of
        // a live file that has since taken the same block for a node.
        let is_taken = |&node: &u64| usage.claims(node..node + 1).next().is_some();
        candidates.retain(|found| {
            found.is_whole() || found.identity.is_none() || !found.map.nodes.iter().any(is_taken)
        });
    }
    for candidate in candidates {
        let mut conflicts = Vec::new();
        for blocks in candidate.map.data() {
            conflicts.append(&mut in_extent(&mut usage, blocks)?);
        }
        let unknown = conflicts.iter().filter(|conflict| conflict.claimant == Claimant::Unknown);
        let unknown: u64 =
            unknown.map(|conflict| conflict.blocks.end - conflict.blocks.start).sum();
        candidate.is_still_allocated = unknown > 0
            && unknown == candidate.map.mapped()
            && has_lost_its_inode(fs, candidate, &usage)?;
        if !candidate.is_still_allocated {
            candidate.conflicts.append(&mut conflicts);
        }
    }
    Ok(())
}

fn has_lost_its_inode<S: Source>(
    fs: &Filesystem<S>,
    candidate: &Candidate,
    usage: &Usage<'_, S>,
) -> Result<bool, Error<S::Error>> {
    match candidate.inode().map(|number| fs.inode(number)) {
        None => Ok(usage.has_unknown_owners()),
        Some(Err(error)) if error.is_from_source() => Err(error),
        Some(inode) => Ok(matches!(inode, Err(Error::Damaged(_)))),
    }
}

fn in_extent<S: Source>(
    usage: &mut Usage<'_, S>,
    extent: Range<u64>,
) -> Result<Vec<Conflict>, Error<S::Error>> {
    let claims = usage.claims(extent.clone()).take(MAX_PER_EXTENT).map(|claim| Conflict {
        blocks: claim.blocks(),
        claimant: claim.inode().map_or(Claimant::Table, |inode| Claimant::Live { inode }),
    });
    let mut claims: Vec<_> = claims.collect();
    claims.sort_by_key(|claim| claim.blocks.start);
    let unknown = |blocks| Conflict { blocks, claimant: Claimant::Unknown };
    let (mut claims, mut conflicts, mut next) =
        (claims.into_iter().peekable(), Vec::new(), extent.start);
    while next < extent.end || claims.peek().is_some() {
        let unclaimed = next..claims.peek().map_or(extent.end, |claim| claim.blocks.start);
        let conflict = if conflicts.len() == MAX_PER_EXTENT {
            conflicts.extend((next < extent.end).then(|| unknown(next..extent.end)));
            None
        } else {
            usage.first_marked(unclaimed)?.map(unknown).or_else(|| claims.next())
        };
        let Some(conflict) = conflict else { break };
        next = next.max(conflict.blocks.end);
        conflicts.push(conflict);
    }
    Ok(conflicts)
}

/// Finds the conflicts among the candidates, and puts each one's conflicts in order.
///
/// Each extent is compared only with the earlier one that reaches furthest. That finds every shared
/// block of every candidate, without listing all pairs.
pub(super) fn among(candidates: &mut [Candidate]) {
    // Each claim is some blocks, the index of their candidate, and whether they are data.
    let mut claims = Vec::new();
    for (index, candidate) in candidates.iter().enumerate() {
        claims.extend(candidate.map.data().map(|blocks| (blocks, index, true)));
        // Nodes that came from the journal say nothing of what their blocks hold now.
        let nodes = candidate.map.nodes.iter().filter(|_| !candidate.is_whole());
        claims.extend(nodes.map(|&node| (node..node + 1, index, false)));
    }
    claims.sort_unstable_by_key(|(blocks, index, _)| (blocks.start, *index));
    let (mut reach, mut holder) = (0, (0, false));
    for (blocks, index, is_data) in claims {
        let claim = (index, is_data);
        if blocks.start < reach && index != holder.0 {
            let shared = blocks.start..blocks.end.min(reach);
            for ((own, is_data), (other, _)) in [(claim, holder), (holder, claim)] {
                let conflict = Conflict::new(shared.clone(), Claimant::Candidate { index: other });
                candidates[own].conflicts.extend(is_data.then_some(conflict));
            }
        }
        if blocks.end > reach {
            (reach, holder) = (blocks.end, claim);
        }
    }
    for candidate in candidates {
        candidate.conflicts.sort_by_key(|conflict| conflict.blocks.start);
        candidate.conflicts.dedup_by(|next, kept| {
            let continues = next.claimant == kept.claimant && next.blocks.start <= kept.blocks.end;
            if continues {
                kept.blocks.end = kept.blocks.end.max(next.blocks.end);
            }
            continues
        });
    }
}
