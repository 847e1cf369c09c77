//! The second step of recovery: finds the later users of each deleted file's blocks, and derives
//! the file's verdict.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use super::blocks::BlockSet;
use super::candidate::Candidate;
use super::evidence::{Evidence, FileEvidence, LONG_AGO, NOW, SlotState};
use super::holders::Holders;
use super::rivals::Rivals;
use super::verdict::{Claimant, Conflict, Verdict};
use crate::ranges::alone;
use crate::run::RunKind;

/// The most conflicts listed for one extent. After that, the rest of the extent is reported as a
/// single conflict.
const MAX_PER_EXTENT: usize = 64;

pub(super) fn classify<E>(
    mut files: Vec<Box<FileEvidence>>,
    holders: &Holders<E>,
) -> Vec<Candidate> {
    files.iter_mut().for_each(|file| settle_allocation(file, holders));
    if files.iter().any(|file| file.has_unverified_nodes) {
        drop_reused_nodes(&mut files, holders);
    }
    files.sort_by_key(|file| {
        let first_node = file.map.nodes.first().map(|node| node.block);
        (file.evidence as u8, file.identity.is_none(), file.identity, first_node)
    });
    let rivals = Rivals::new(&files);
    let candidates = files.into_iter().enumerate().map(|(index, file)| {
        let conflicts = ConflictFinder { file: &file, index, holders, rivals: &rivals }.conflicts();
        let is_reused = conflicts.iter().any(|conflict| conflict.claimant == Claimant::Journal);
        Candidate {
            verdict: verdict(&file, &conflicts),
            is_still_allocated: file.slot == SlotState::Destroyed && !is_reused,
            file,
            conflicts: conflicts.into(),
        }
    });
    candidates.collect()
}

fn verdict(file: &FileEvidence, conflicts: &[Conflict]) -> Verdict {
    // Unwritten extents read as zeros, so reuse of their blocks does no harm.
    let is_written = |conflict: &&Conflict| {
        let run = file.map.lookup(conflict.logical as u32);
        run.is_ok_and(|run| matches!(run.kind(), RunKind::Written { .. }))
    };
    let mut harmful = conflicts.iter().filter(is_written).peekable();
    let is_in_doubt = harmful.peek().is_some() || file.has_journal_gap;
    match (file.is_whole(), harmful.any(|conflict| conflict.claimant != Claimant::Unchecked)) {
        (true, true) => Verdict::Overwritten,
        (true, false) if !is_in_doubt => Verdict::Intact,
        (false, is_claimed) if is_claimed || !file.map.lost.is_empty() => Verdict::Partial,
        _ => Verdict::Unjudged,
    }
}

/// Decides whether a file's blocks are still allocated to it, and updates its `slot` and `period` to
/// match. They are if the file is an open orphan, or if it lost only its inode: its blocks are all
/// marked in use, and no live file has them. Any other file's slot becomes [`SlotState::Released`].
fn settle_allocation<E>(file: &mut FileEvidence, holders: &Holders<E>) {
    let is_marked = || file.map.blocks().all(|blocks| holders.marked.covers(&blocks));
    let may_be_destroyed = match file.slot {
        SlotState::Unknown => holders.has_unknown_owners(),
        slot => slot == SlotState::Destroyed,
    };
    if may_be_destroyed
        && file.period.released == NOW
        && is_marked()
        && file.map.blocks().all(|blocks| holders.claims(blocks).next().is_none())
    {
        (file.slot, file.period.latest) = (SlotState::Destroyed, NOW);
    } else if file.slot != SlotState::Open {
        file.slot = SlotState::Released;
    } else if file.evidence == Evidence::Orphan && !is_marked() {
        // The inode looks like an open orphan, but some of its blocks are free. So the file was
        // closed, and its deletion reached the disk only in part.
        (file.evidence, file.period.held) = (Evidence::Slack, LONG_AGO);
    }
}

/// Drops the parts of each map that came from a tree node whose block was later reused. Without
/// checksums, a pointer to such a block may lead into another file's tree.
fn drop_reused_nodes<E>(files: &mut Vec<Box<FileEvidence>>, holders: &Holders<E>) {
    let rivals = Rivals::new(files);
    for index in 0..files.len() {
        let (file, mut reused, mut is_in_doubt) = (&files[index], Vec::new(), false);
        let finder = ConflictFinder { file, index, holders, rivals: &rivals };
        for node in
            file.map.nodes.iter().filter(|node| file.has_unverified_nodes && !node.is_journalled)
        {
            match finder.first_claim(alone(node.block)).map(|(_, claimant)| claimant) {
                Some(Claimant::Candidate { index })
                    if files[index].period.held <= file.period.held => {}
                Some(Claimant::Unknown | Claimant::Unchecked) => is_in_doubt = true,
                Some(_) => reused.push(node.logical.clone()),
                None => {}
            }
        }
        if is_in_doubt || !reused.is_empty() {
            files[index].evidence = Evidence::Slack;
            files[index].map.cut(&BlockSet::from_iter(reused));
        }
    }
    files.retain(|file| !file.has_unverified_nodes || !file.map.extents.is_empty());
}

/// Finds the other users of one deleted file's blocks. `index` is that file's position in the list
/// from which `rivals` was built, so that it is not reported as conflicting with itself.
struct ConflictFinder<'a, E> {
    file: &'a FileEvidence,
    index: usize,
    holders: &'a Holders<E>,
    rivals: &'a Rivals,
}

/// A function that searches one kind of block user, such as the live files or the other deleted files.
/// It returns the first part of the given range that such a user has, with that user.
type ClaimLookup<'a> = &'a dyn Fn(&Range<u64>) -> Option<Claimed>;

type Claimed = (Range<u64>, Claimant);

impl<E> ConflictFinder<'_, E> {
    fn conflicts(&self) -> Vec<Conflict> {
        let (file, mut conflicts) = (self.file, Vec::<Conflict>::new());
        for (extent, blocks) in file.map.extents.iter().zip(file.map.data()) {
            let earlier = conflicts.len();
            let mut add = |(claimed, claimant): Claimed| {
                let logical = u64::from(extent.logical()) + (claimed.start - blocks.start);
                let next = Conflict { blocks: claimed, logical, claimant };
                if !conflicts[earlier..].last_mut().is_some_and(|last| last.absorb(&next)) {
                    conflicts.push(next);
                }
            };
            let (mut rest, mut allowed) = (blocks.clone(), MAX_PER_EXTENT);
            while !rest.is_empty() {
                // Skip the blocks whose data is read from the journal: that copy is still this file's,
                // even if the block has been reused on disk.
                let logged = file.superseded().first_in(&rest).unwrap_or(rest.end..rest.end);
                let in_place = rest.start..logged.start;
                let claim = self.first_claim(in_place.clone());
                let claim = claim.map(|claim| {
                    if allowed > 0 { claim } else { (in_place.clone(), Claimant::Unknown) }
                });
                let unclaimed =
                    rest.start..claim.as_ref().map_or(in_place.end, |claim| claim.0.start);
                if file.has_journal_gap && !unclaimed.is_empty() {
                    add((unclaimed, Claimant::Unchecked));
                }
                rest.start = claim.as_ref().map_or(logged.end, |claim| claim.0.end);
                allowed = allowed.saturating_sub(claim.is_some().into());
                claim.into_iter().for_each(&mut add);
            }
        }
        conflicts.sort_by_key(|conflict| conflict.blocks.start);
        conflicts
    }

    /// Returns the first contiguous part of `blocks` that another owner may have used since this
    /// file did, with that owner.
    fn first_claim(&self, mut blocks: Range<u64>) -> Option<Claimed> {
        let Self { file, index, holders, rivals } = *self;
        let own_inode =
            file.identity.filter(|_| file.slot == SlotState::Open).map(|own| own.number);
        let since = if file.slot == SlotState::Destroyed { NOW } else { file.period.held };
        // If several lookups claim the same block, the earliest in this list is reported.
        let lookups: [ClaimLookup<'_>; 5] = [
            &|blocks| {
                let mut claims = holders.claims(blocks.clone());
                let claim =
                    claims.find(|claim| own_inode.is_none() || claim.inode() != own_inode)?;
                Some((
                    claim.blocks(),
                    claim.inode().map_or(Claimant::Table, |inode| Claimant::Live { inode }),
                ))
            },
            &|blocks| {
                let (blocks, index) = rivals.first(blocks, index, since)?;
                Some((blocks, Claimant::Candidate { index }))
            },
            &|blocks| {
                let marked =
                    holders.marked.first_in(blocks).filter(|_| file.slot == SlotState::Released);
                Some((marked?, Claimant::Unknown))
            },
            &|blocks| Some((holders.first_reused(blocks, file.period)?, Claimant::Journal)),
            &|blocks| Some((holders.unchecked.first_in(blocks)?, Claimant::Unchecked)),
        ];
        let mut first = None;
        for lookup in lookups {
            if let Some(claim) = (!blocks.is_empty()).then(|| lookup(&blocks)).flatten() {
                blocks.end = claim.0.start;
                first = Some(claim);
            }
        }
        first
    }
}
