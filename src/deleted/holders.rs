//! Who has some blocks now, and when the journal shows them in use.

use alloc::vec::Vec;
use core::ops::Range;

use super::blocks::{BlockSet, overlapping};
use super::gaps::Gaps;
use super::lead::{LONG_AGO, Period};
use crate::error::{Error, Fault};
use crate::fs::Filesystem;
use crate::journal::{History, Moment};
use crate::owners::{Claim, OwnerMap};
use crate::ranges::{alone, joined};
use crate::source::Source;
use crate::volume::{BlockBitmap, Group, Superblock};

/// It knows only of the blocks that were asked for.
pub(super) struct Holders<E> {
    owners: Option<OwnerMap<E>>,
    /// What the bitmaps mark now.
    pub marked: BlockSet,
    /// What has no sound bitmap, or lies past the image's end.
    pub unchecked: BlockSet,
    /// The last time that the journal's copies of the bitmaps mark each block. Whoever takes a
    /// block changes a bitmap, so this also shows files that have left no other trace.
    last_marked: Vec<Use>,
    /// The last time that each block was itself logged.
    last_logged: Vec<Use>,
}

/// Blocks that were in use, without a break, from one moment to another.
struct Use {
    blocks: Range<u64>,
    first: Moment,
    last: Moment,
}

impl<E> Holders<E> {
    pub fn unknown() -> Self {
        let (marked, unchecked, last_marked, last_logged) = Default::default();
        Self { owners: None, marked, unchecked, last_marked, last_logged }
    }

    /// Reads every live tree, and the bitmaps that cover `wanted`.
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
            holders.last_logged = Vec::from_iter(by_home.filter_map(<[_]>::last).map(|copy| Use {
                blocks: alone(copy.home),
                first: copy.transaction,
                last: copy.transaction,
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
        // Without a checksum, only the count can test a bitmap. Tools leave that wrong, so it counts
        // only if owners are unknown or the bitmap is blank.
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
                "what the bitmap shows",
            )
            .map_err(|fault| group.damage(fault))?;
        }
        let Range { mut start, end } = bitmap.blocks();
        let free = bitmap.free_ranges().chain(core::iter::once(end..end));
        Ok(free.map(|free| core::mem::replace(&mut start, free.end)..free.start).collect())
    }

    /// The claims of live files and of tables.
    pub fn claims(&self, blocks: Range<u64>) -> impl Iterator<Item = Claim> {
        self.owners.iter().flat_map(move |owners| owners.claims_in(blocks.clone()))
    }

    /// Whether some live inodes or trees are damaged, so that their blocks have no known owner.
    pub fn has_unknown_owners(&self) -> bool {
        self.owners.as_ref().is_some_and(|owners| !owners.gaps().is_empty())
    }

    /// The first stretch of `blocks` that the journal shows in use after a file's `period`.
    pub fn first_reused(&self, blocks: &Range<u64>, period: Period) -> Option<Range<u64>> {
        // Under `data=writeback` a block can change hands within one transaction, and stay marked.
        let is_later = |used: &Use| used.first > period.held || used.last >= period.released;
        let first_in = |uses: &[Use]| {
            let uses = overlapping(uses, |used| &used.blocks, blocks);
            joined(uses.filter(|(_, used)| is_later(used)).map(|(common, _)| common), 0).next()
        };
        let firsts = [first_in(&self.last_marked), first_in(&self.last_logged)];
        firsts.into_iter().flatten().min_by_key(|first| first.start)
    }
}

/// Plays the copies of a group's bitmap in order, and keeps each cluster's last use.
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
        // What the oldest copy marks may have been taken at any earlier time.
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
