//! The second step: holding each lead against all who had its blocks later.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use super::blocks::BlockSet;
use super::candidate::Candidate;
use super::holders::Holders;
use super::lead::{Evidence, LONG_AGO, Lead, NOW, SlotState};
use super::rivals::Rivals;
use super::verdict::{Claimant, Conflict, Verdict};
use crate::ranges::alone;
use crate::run::RunKind;

/// Beyond this many conflicts, the rest of an extent becomes one.
const MAX_PER_EXTENT: usize = 64;

pub(super) fn judge<E>(mut leads: Vec<Box<Lead>>, holders: &Holders<E>) -> Vec<Candidate> {
    leads.iter_mut().for_each(|lead| settle_allocation(lead, holders));
    if leads.iter().any(|lead| lead.has_loose_nodes) {
        drop_reused_nodes(&mut leads, holders);
    }
    leads.sort_by_key(|lead| {
        let first_node = lead.map.nodes.first().map(|node| node.block);
        (lead.evidence as u8, lead.identity.is_none(), lead.identity, first_node)
    });
    let rivals = Rivals::new(&leads);
    let judged = leads.into_iter().enumerate().map(|(index, lead)| {
        let conflicts = Case { lead: &lead, index, holders, rivals: &rivals }.conflicts();
        let is_reused = conflicts.iter().any(|conflict| conflict.claimant == Claimant::Journal);
        Candidate {
            verdict: verdict(&lead, &conflicts),
            is_still_allocated: lead.slot == SlotState::Destroyed && !is_reused,
            lead,
            conflicts: conflicts.into(),
        }
    });
    judged.collect()
}

fn verdict(lead: &Lead, conflicts: &[Conflict]) -> Verdict {
    // Unwritten blocks read as zeros, whoever has had them.
    let is_written = |conflict: &&Conflict| {
        let run = lead.map.lookup(conflict.logical as u32);
        run.is_ok_and(|run| matches!(run.kind(), RunKind::Written { .. }))
    };
    let mut harmful = conflicts.iter().filter(is_written).peekable();
    let is_in_doubt = harmful.peek().is_some() || lead.has_gap;
    match (lead.is_whole(), harmful.any(|conflict| conflict.claimant != Claimant::Unchecked)) {
        (true, true) => Verdict::Overwritten,
        (true, false) if !is_in_doubt => Verdict::Intact,
        (false, is_claimed) if is_claimed || !lead.map.lost.is_empty() => Verdict::Partial,
        _ => Verdict::Unjudged,
    }
}

/// Decides whether a file still has its blocks. If not, its slot counts as given up.
fn settle_allocation<E>(lead: &mut Lead, holders: &Holders<E>) {
    let is_marked = || lead.map.blocks().all(|blocks| holders.marked.covers(&blocks));
    let may_be_destroyed = match lead.slot {
        SlotState::Unknown => holders.has_unknown_owners(),
        slot => slot == SlotState::Destroyed,
    };
    if may_be_destroyed
        && lead.period.released == NOW
        && is_marked()
        && lead.map.blocks().all(|blocks| holders.claims(blocks).next().is_none())
    {
        (lead.slot, lead.period.latest) = (SlotState::Destroyed, NOW);
    } else if lead.slot != SlotState::Open {
        lead.slot = SlotState::GivenUp;
    } else if lead.evidence == Evidence::Orphan && !is_marked() {
        // It was closed, and its deletion reached the disk only in part.
        (lead.evidence, lead.period.held) = (Evidence::Slack, LONG_AGO);
    }
}

/// Without a checksum, a pointer to a reused block may lead into another file's tree.
fn drop_reused_nodes<E>(leads: &mut Vec<Box<Lead>>, holders: &Holders<E>) {
    let rivals = Rivals::new(leads);
    for index in 0..leads.len() {
        let (lead, mut reused, mut is_in_doubt) = (&leads[index], Vec::new(), false);
        let case = Case { lead, index, holders, rivals: &rivals };
        for node in lead.map.nodes.iter().filter(|node| lead.has_loose_nodes && !node.is_logged) {
            match case.first_claim(alone(node.block)).map(|(_, claimant)| claimant) {
                Some(Claimant::Candidate { index })
                    if leads[index].period.held <= lead.period.held => {}
                Some(Claimant::Unknown | Claimant::Unchecked) => is_in_doubt = true,
                Some(_) => reused.push(node.logical.clone()),
                None => {}
            }
        }
        if is_in_doubt || !reused.is_empty() {
            leads[index].evidence = Evidence::Slack;
            leads[index].map.cut(&BlockSet::from_iter(reused));
        }
    }
    leads.retain(|lead| !lead.has_loose_nodes || !lead.map.extents.is_empty());
}

struct Case<'a, E> {
    lead: &'a Lead,
    index: usize,
    holders: &'a Holders<E>,
    rivals: &'a Rivals,
}

/// Gives its first claim within some blocks.
type Witness<'a> = &'a dyn Fn(&Range<u64>) -> Option<Claimed>;

type Claimed = (Range<u64>, Claimant);

impl<E> Case<'_, E> {
    fn conflicts(&self) -> Vec<Conflict> {
        let (lead, mut conflicts) = (self.lead, Vec::<Conflict>::new());
        for (extent, blocks) in lead.map.extents.iter().zip(lead.map.data()) {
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
                // Whatever has become of a block, the journal's copy is still the file's.
                let logged = lead.superseded().first_in(&rest).unwrap_or(rest.end..rest.end);
                let in_place = rest.start..logged.start;
                let claim = self.first_claim(in_place.clone());
                let claim = claim.map(|claim| {
                    if allowed > 0 { claim } else { (in_place.clone(), Claimant::Unknown) }
                });
                let unclaimed =
                    rest.start..claim.as_ref().map_or(in_place.end, |claim| claim.0.start);
                if lead.has_gap && !unclaimed.is_empty() {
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

    /// The first stretch of `blocks` that someone else may have had since the file did.
    fn first_claim(&self, mut blocks: Range<u64>) -> Option<Claimed> {
        let Self { lead, index, holders, rivals } = *self;
        let own_inode =
            lead.identity.filter(|_| lead.slot == SlotState::Open).map(|own| own.number);
        let since = if lead.slot == SlotState::Destroyed { NOW } else { lead.period.held };
        // Where several speak of one block, the first of these is named.
        let witnesses: [Witness<'_>; 5] = [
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
                    holders.marked.first_in(blocks).filter(|_| lead.slot == SlotState::GivenUp);
                Some((marked?, Claimant::Unknown))
            },
            &|blocks| Some((holders.first_reused(blocks, lead.period)?, Claimant::Journal)),
            &|blocks| Some((holders.unchecked.first_in(blocks)?, Claimant::Unchecked)),
        ];
        let mut first = None;
        for witness in witnesses {
            if let Some(claim) = (!blocks.is_empty()).then(|| witness(&blocks)).flatten() {
                blocks.end = claim.0.start;
                first = Some(claim);
            }
        }
        first
    }
}
