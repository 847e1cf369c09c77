//! Finds the current owners of a set of blocks, and when the journal last shows those blocks in
//! use.

use alloc::vec::Vec;
use core::ops::Range;

use super::blocks::{BlockSet, overlapping};
use super::evidence::{LONG_AGO, Period};
use super::gaps::Gaps;
use crate::error::{Error, Fault};
use crate::fs::Filesystem;
use crate::journal::{History, Moment};
use crate::owners::{Claim, OwnerMap};
use crate::ranges::{alone, joined};
use crate::source::Source;
use crate::volume::{BlockBitmap, Group, Superblock};

/// The current and past use of the blocks that were passed to [`Holders::of`]. Other blocks are not
/// covered.
pub(super) struct Holders<E> {
    owners: Option<OwnerMap<E>>,
    /// The blocks that the block bitmaps currently mark as in use.
    pub marked: BlockSet,
    /// The blocks that cannot be checked, because their bitmap is invalid or the image ends before
    /// them.
    pub unchecked: BlockSet,
    /// The last period in which the journalled block bitmaps mark each block as in use. Every
    /// allocation changes a bitmap, so this also reveals files that left no other trace.
    last_marked: Vec<Use>,
    /// For each block that has a copy in the journal, the transaction of its newest copy.
    last_journalled: Vec<Use>,
}

/// A range of blocks that was continuously in use from transaction `first` to transaction `last`.
struct Use {
    blocks: Range<u64>,
    first: Moment,
    last: Moment,
}

impl<E> Holders<E> {
    pub fn unknown() -> Self {
        let (marked, unchecked, last_marked, last_journalled) = Default::default();
        Self { owners: None, marked, unchecked, last_marked, last_journalled }
    }

    /// Finds the users of the `wanted` blocks, by reading every live file's tree and the block
    /// bitmaps that cover them.
    pub fn of<S: Source<Error = E>, J: Source<Error = E>>(
        wanted: &BlockSet,
        fs: &Filesystem<S>,
        history: Option<&History<'_, J>>,
        gaps: &mut Gaps<E>,
    ) -> Result<Self, Error<E>> {
        let (mut holders, superblock) = (Self::unknown(), &fs.superblock);
        if wanted.0.is_empty() {
            return Ok(holders);
        }
        holders.owners = Some(OwnerMap::of_some_blocks(fs, |blocks| wanted.overlaps(&blocks))?);
        let (present, mut next) = (fs.blocks_present(), 0);
        let (mut marked, mut unchecked) = (Vec::new(), alloc::vec![present..u64::MAX]);
        while let Some(first) = wanted.first_in(&(next..present)) {
            let number = superblock.group_of(first.start).unwrap_or(0);
            let blocks = superblock.group_blocks(number);
            next = blocks.end.max(first.start + 1);
            let group = gaps.note(Group::read(&fs.source, superblock, number))?;
            match gaps.note(group.map(|group| holders.marked_in(fs, &group)).transpose())? {
                Some(Some(ranges)) => marked.extend(ranges),
                _ => unchecked.push(blocks),
            }
            if let Some((group, history)) = group.zip(history) {
                holders.last_marked.extend(marked_in_journal(superblock, &group, history)?);
            }
        }
        if let Some(history) = history {
            let copies = wanted.0.iter().map(|blocks| history.copies_of(blocks.clone()));
            let by_home = copies.flat_map(|copies| copies.chunk_by(|a, b| a.home == b.home));
            holders.last_journalled = Vec::from_iter(by_home.filter_map(<[_]>::last).map(|copy| {
                Use { blocks: alone(copy.home), first: copy.transaction, last: copy.transaction }
            }));
        }
        Ok(Self {
            marked: BlockSet::from_iter(marked),
            unchecked: BlockSet::from_iter(unchecked),
            ..holders
        })
    }

    fn marked_in<S: Source<Error = E>>(
        &self,
        fs: &Filesystem<S>,
        group: &Group,
    ) -> Result<Vec<Range<u64>>, Error<E>> {
        let bitmap = BlockBitmap::read(&fs.source, &fs.superblock, group)?;
        // A bitmap without a checksum can be verified only by comparing it with
        // `bg_free_blocks_count`. Some tools leave that count wrong, so compare only if there is
        // reason for doubt: some live inodes or trees are damaged, or the bitmap marks every block as
        // free.
        let is_blank = bitmap.free_ranges().next() == Some(bitmap.blocks());
        if (self.has_unknown_owners() || is_blank)
            && fs.superblock.seed_to_verify().is_none()
            && !group.is_stale
        {
            let free: u64 = bitmap.free_ranges().map(|free| free.end - free.start).sum();
            let agrees =
                free.div_ceil(fs.superblock.blocks_per_cluster()) == group.free_clusters.into();
            Fault::require(
                agrees,
                "bg_free_blocks_count",
                group.free_clusters,
                "the free count of the block bitmap",
            )
            .map_err(|fault| group.damage(fault))?;
        }
        let Range { mut start, end } = bitmap.blocks();
        let free = bitmap.free_ranges().chain(core::iter::once(end..end));
        Ok(free.map(|free| core::mem::replace(&mut start, free.end)..free.start).collect())
    }

    /// The claims that live files and the filesystem's own metadata have on `blocks`.
    pub fn claims(&self, blocks: Range<u64>) -> impl Iterator<Item = Claim> {
        self.owners.iter().flat_map(move |owners| owners.claims_in(blocks.clone()))
    }

    /// Whether some live inodes or trees are damaged, so that their blocks have no known owner.
    pub fn has_unknown_owners(&self) -> bool {
        self.owners.as_ref().is_some_and(|owners| !owners.gaps().is_empty())
    }

    /// Returns the first contiguous part of `blocks` that the journal shows in use after the
    /// `period` in which a deleted file owned them.
    pub fn first_reused(&self, blocks: &Range<u64>, period: Period) -> Option<Range<u64>> {
        // A use is another file's if it began after the deleted file is last known to have held the
        // blocks, or if it lasted until that file had freed them. The second test is for
        // `data=writeback`, where a block can be freed and reallocated within one transaction, so that
        // no journalled bitmap shows it free.
        let is_later = |used: &Use| used.first > period.held || used.last >= period.released;
        let first_in = |uses: &[Use]| {
            let uses = overlapping(uses, |used| &used.blocks, blocks);
            joined(uses.filter(|(_, used)| is_later(used)).map(|(common, _)| common), 0).next()
        };
        let firsts = [first_in(&self.last_marked), first_in(&self.last_journalled)];
        firsts.into_iter().flatten().min_by_key(|first| first.start)
    }
}

/// Goes through the journalled versions of a group's block bitmap in order, and returns the last
/// period in which each cluster was in use.
fn marked_in_journal<J: Source>(
    superblock: &Superblock,
    group: &Group,
    history: &History<'_, J>,
) -> Result<Vec<Use>, Error<J::Error>> {
    let copies = history.copies_of(alone(group.block_bitmap.block));
    let Some(newest) = copies.last() else { return Ok(Vec::new()) };
    let mut uses = alloc::vec![None; superblock.clusters_per_group() as usize];
    let mut before = alloc::vec![0; uses.len().div_ceil(8)];
    for (index, copy) in copies.iter().enumerate() {
        let (bitmap, moment) = (history.read_copy(copy)?, copy.transaction);
        // A cluster that is marked in the oldest journalled bitmap may have been allocated at any
        // earlier time.
        let taken = if index == 0 { LONG_AGO } else { moment };
        let bytes = before.iter_mut().zip(bitmap).zip(uses.chunks_mut(8));
        for ((before, byte), uses) in bytes.filter(|((before, byte), _)| **before != *byte) {
            let changed = core::mem::replace(before, byte) ^ byte;
            for (bit, used) in
                uses.iter_mut().enumerate().filter(|(bit, _)| changed >> bit & 1 == 1)
            {
                *used = match byte >> bit & 1 {
                    1 => Some((taken, newest.transaction)),
                    _ => used.map(|(first, _)| (first, moment.saturating_sub(1))),
                };
            }
        }
    }
    let Range { mut start, end } = superblock.group_blocks(group.number);
    let runs = uses.chunk_by(PartialEq::eq).filter_map(|run| {
        let blocks = start..end.min(start + run.len() as u64 * superblock.blocks_per_cluster());
        start = blocks.end;
        run[0].filter(|_| !blocks.is_empty()).map(|(first, last)| Use { blocks, first, last })
    });
    Ok(runs.collect())
}
