//! Reads every committed transaction that survives in the circular log, including those that were
//! checkpointed long ago. They hold earlier versions of the filesystem's blocks.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::ops::Bound::{Excluded, Unbounded};
use core::ops::{Range, RangeInclusive};

use super::format::{BlockType, ChecksumVersion, commit_time};
use super::ledger::{Ledger, LoggedCopy};
use super::log::Log;
use super::overlay::{Overlay, Patch, Patches};
use super::raw::MAGIC;
use crate::error::Error;
use crate::ranges::alone;
use crate::source::{Source, fetch_new, fill_exact};

/// Identifies a transaction, and sorts in commit order. It is the jbd2 sequence number, shifted so
/// that the journal's `s_sequence` is 2^31 and nearby numbers do not wrap.
pub(crate) type Moment = u32;

pub(crate) struct History<'a, J> {
    pub log: &'a Log,
    device: &'a J,
    /// The journalled blocks and revoke records, with transactions numbered by [`Moment`].
    ledger: Ledger,
    /// The commit time of each transaction, in seconds since the Unix epoch.
    pub commits: BTreeMap<Moment, u64>,
    /// The entries of `commits` sorted by time, which differs from transaction order if the clock
    /// was set back.
    by_time: Vec<(u64, Moment)>,
    /// For each time that the filesystem was mounted, the oldest transaction still in the log, in
    /// order. A gap in the sequence numbers is taken as the start of a new mount.
    mounts: Vec<Moment>,
    /// The oldest transaction from which the log is intact up to the newest one. Before it, a
    /// transaction is damaged, or was overwritten by a mount that restarted the log at its first
    /// block, as Linux did before 2023.
    pub complete_since: Moment,
    /// The last transaction committed within [`WRITEBACK_SECONDS`] of the oldest surviving one, in
    /// the same mount. Until then, file data from older, overwritten transactions may still have
    /// awaited writeback, so the data of a file deleted by then may never have reached its blocks.
    /// `None` if the log is empty, or its oldest transaction starts at its first block.
    pub unwritten_until: Option<Moment>,
}

/// A generous bound on the writeback delay. By default, Linux writes a dirty block within 35
/// seconds.
const WRITEBACK_SECONDS: u64 = 60;

/// The largest increase in sequence number from one mount's last transaction to the next mount's
/// first. Remounting raises it by 2 or 3, so a larger jump means that transactions are lost.
const STEP_BETWEEN_MOUNTS: Moment = 3;

#[derive(Clone, Copy)]
struct FoundRecord {
    position: u32,
    record: BlockType,
    sequence: u32,
}

impl<'a, J: Source> History<'a, J> {
    /// Reads the whole circular log. Calls `visit` with each intact journalled block and its
    /// contents, oldest first.
    pub fn read(
        log: &'a Log,
        device: &'a J,
        mut visit: impl FnMut(&LoggedCopy, &[u8]),
    ) -> Result<Self, Error<J::Error>> {
        let (ledger, commits, by_time, mounts, unwritten_until) = Default::default();
        let mut history = Self {
            log,
            device,
            by_time,
            ledger,
            commits,
            mounts,
            complete_since: 0,
            unwritten_until,
        };
        let records = history.find_records()?;
        let mut pairs: Vec<_> = records.iter().zip(records.iter().cycle().skip(1)).collect();
        pairs.sort_by_key(|(this, _)| history.moment(this.sequence));
        let is_adjacent = |this: &FoundRecord, next: &FoundRecord| {
            log.superblock.advance(this.position, 1) == next.position
        };
        // Find the transactions whose first record has not been overwritten.
        let starts = pairs.iter().filter(|(this, next)| {
            next.position == log.superblock.ring.start
                || this.record == BlockType::Commit && is_adjacent(this, next)
        });
        let starts: BTreeSet<_> = starts.map(|(_, next)| history.moment(next.sequence)).collect();
        let newest = history.commits.keys().next_back().copied().unwrap_or(0);

        for (this, next) in pairs {
            let moment = history.moment(this.sequence);
            // The log overwrites an old transaction from its start, so whatever survives of it is
            // contiguous up to its commit block. A descriptor or revoke block is therefore used
            // only if the next record in the log belongs to the same transaction, and that
            // transaction has a commit block.
            let is_committed =
                next.sequence == this.sequence && history.commits.contains_key(&moment);
            let is_complete = match this.record {
                BlockType::Commit if moment == newest => !history.has_lost_newest(this),
                BlockType::Commit => {
                    let successor = starts.range((Excluded(moment), Unbounded)).next();
                    is_adjacent(this, next) && history.moment(next.sequence) > moment
                        || successor.is_some_and(|first| first - moment <= STEP_BETWEEN_MOUNTS)
                }
                _ if !is_committed => moment > newest,
                BlockType::Revoke => history.read_revokes(this)? && is_adjacent(this, next),
                BlockType::Descriptor => history.read_copies(this, next.position, &mut visit)?,
            };
            if !is_complete {
                history.complete_since = moment.saturating_add(1);
            }
        }
        let follows_none = |moment: &Moment| !history.commits.contains_key(&moment.wrapping_sub(1));
        history.mounts = history.commits.keys().copied().filter(follows_none).collect();
        let starts_ring = |moment| {
            records.first().is_some_and(|first| {
                (first.position, history.moment(first.sequence))
                    == (log.superblock.ring.start, moment)
            })
        };
        if let Some((&oldest, &time)) = history.commits.first_key_value()
            && !starts_ring(oldest)
        {
            let soon = history.commits.iter().take_while(|&(&moment, &later)| {
                history.mount_start(moment) == oldest
                    && later <= time.saturating_add(WRITEBACK_SECONDS)
            });
            history.unwritten_until = soon.last().map(|(&moment, _)| moment);
        }
        history.by_time = history.commits.iter().map(|(&moment, &time)| (time, moment)).collect();
        history.by_time.sort_unstable();
        history.ledger.close();
        Ok(history)
    }

    fn moment(&self, sequence: u32) -> Moment {
        sequence.wrapping_sub(self.log.superblock.sequence) ^ (1 << 31)
    }

    /// Whether a clean journal had transactions after `commit`, its newest surviving commit block,
    /// that are now lost. That requires both that `s_sequence` is well past `commit`, and that
    /// `s_head` is not the block after it. Neither is enough alone: a mount that writes nothing
    /// also raises `s_sequence`, and e2fsck does not update `s_head`.
    fn has_lost_newest(&self, commit: &FoundRecord) -> bool {
        let superblock = &self.log.superblock;
        superblock.start.is_none()
            && superblock.ring.contains(&superblock.head)
            && superblock.head != superblock.advance(commit.position, 1)
            && self.moment(superblock.sequence).saturating_sub(self.moment(commit.sequence))
                > STEP_BETWEEN_MOUNTS
    }

    /// Returns every intact descriptor, revoke and commit block in order of position, and records
    /// the commit times.
    fn find_records(&mut self) -> Result<Vec<FoundRecord>, Error<J::Error>> {
        let (log, mut records) = (self.log, Vec::new());
        let (format, mut positions) = (log.superblock.format, log.superblock.ring.clone());
        let mut buffer = Vec::new();
        while !positions.is_empty() {
            let blocks = log.read_into(self.device, positions.clone(), &mut buffer)?;
            for (block, position) in blocks.chunks(log.geometry.block_len()).zip(&mut positions) {
                let Some((record, sequence)) = BlockType::identify(block) else { continue };
                let verdict = match record {
                    // A v1 checksum cannot be verified here: it covers the whole transaction, whose
                    // start may have been overwritten.
                    BlockType::Commit if format.checksums == ChecksumVersion::V1 => Ok(()),
                    BlockType::Commit => format.check_commit(block, 0),
                    BlockType::Descriptor | BlockType::Revoke => format.check_tail(block),
                };
                if verdict.is_ok() {
                    records.push(FoundRecord { position, record, sequence });
                    if record == BlockType::Commit {
                        self.commits.insert(self.moment(sequence), commit_time(block));
                    }
                }
            }
        }
        Ok(records)
    }

    /// Adds the entries of a revoke block to the ledger. Returns whether the block is valid.
    fn read_revokes(&mut self, found: &FoundRecord) -> Result<bool, Error<J::Error>> {
        let block = self.log.read(self.device, found.position)?;
        let Ok(homes) = self.log.superblock.format.revoked(block.as_ref()) else {
            return Ok(false);
        };
        let moment = self.moment(found.sequence);
        self.ledger.revokes.extend(homes.map(|home| (home, moment)));
        Ok(true)
    }

    /// Reads the journalled blocks of one descriptor block, provided that they end exactly at
    /// `next`, the position of the next record. Returns whether all are intact.
    fn read_copies(
        &mut self,
        &FoundRecord { position, sequence, .. }: &FoundRecord,
        next: u32,
        visit: &mut impl FnMut(&LoggedCopy, &[u8]),
    ) -> Result<bool, Error<J::Error>> {
        let (log, superblock) = (self.log, &self.log.superblock);
        let descriptor = log.read(self.device, position)?;
        let tags: Vec<_> = superblock.format.tags(descriptor.as_ref()).collect();
        let (count, earlier) = (tags.len() as u32, self.ledger.copies.len());
        if count >= superblock.ring_len() || superblock.advance(position, count + 1) != next {
            return Ok(false);
        }
        drop(descriptor);
        let mut bytes = alloc::vec![0; log.geometry.block_len()];
        for (distance, tag) in (1..).zip(tags) {
            let block = log.block_at(superblock.advance(position, distance))?;
            fill_exact(self.device, log.geometry.offset_of(block), &mut bytes)?;
            // jbd2 escapes any journalled block that starts with its magic number. A block that
            // does start with it is therefore a later transaction's record, which has overwritten
            // the journalled block.
            if !bytes.starts_with(&MAGIC)
                && superblock.format.check_copy(sequence, &tag, &bytes).is_ok()
            {
                let (home, is_escaped, transaction) =
                    (tag.home, tag.is_escaped, self.moment(sequence));
                let copy = LoggedCopy { home, block, transaction, is_escaped };
                copy.unescape(&mut bytes);
                visit(&copy, &bytes);
                self.ledger.copies.push(copy);
            }
        }
        Ok(self.ledger.copies.len() - earlier == count as usize)
    }

    /// Returns the last transaction committed at or before `time`, or 0 if there is none.
    pub fn moment_at(&self, time: u64) -> Moment {
        let after = self.by_time.partition_point(|&(committed, _)| committed <= time);
        self.by_time[..after].last().map_or(0, |&(_, moment)| moment)
    }

    /// Returns the oldest surviving transaction of the mount that `moment` belongs to.
    pub fn mount_start(&self, moment: Moment) -> Moment {
        *self.mounts[..self.mounts.partition_point(|&start| start <= moment)].last().unwrap_or(&0)
    }

    /// Returns every journalled copy of `blocks`, ordered by filesystem block, then oldest first.
    pub fn copies_of(&self, blocks: Range<u64>) -> &[LoggedCopy] {
        self.ledger.copies_of(blocks)
    }

    fn newest_copy(&self, home: u64, moment: Moment) -> Option<&LoggedCopy> {
        let copies = self.copies_of(alone(home));
        copies[..copies.partition_point(|copy| copy.transaction <= moment)].last()
    }

    /// Returns the journalled copy that shows filesystem block `home` as it was at transaction
    /// `moment`. Returns `None` if there is none, or if the log's last gap is between that copy and
    /// `moment`, since a lost transaction may have changed the block.
    pub fn copy_at(&self, home: u64, moment: Moment) -> Option<&LoggedCopy> {
        let is_current = |copy: &&LoggedCopy| {
            !(copy.transaction.saturating_add(1)..=moment).contains(&self.complete_since)
        };
        self.newest_copy(home, moment).filter(is_current)
    }

    /// Reads a journalled block, and unescapes it.
    pub fn fetch(&self, copy: &LoggedCopy) -> Result<Vec<u8>, J::Error> {
        let geometry = self.log.geometry;
        let mut bytes =
            fetch_new(self.device, geometry.offset_of(copy.block), geometry.block_len())?;
        copy.unescape(&mut bytes);
        Ok(bytes)
    }

    /// Like [`fetch`](Self::fetch), but adds the offset and length of the read to an error.
    pub fn read_copy(&self, copy: &LoggedCopy) -> Result<Vec<u8>, Error<J::Error>> {
        let (offset, length) =
            (self.log.geometry.offset_of(copy.block), self.log.geometry.block_len());
        self.fetch(copy).map_err(|source| Error::Source { offset, length, source })
    }

    /// Returns, in order, the filesystem blocks within `blocks` that have a copy in the journal.
    pub fn homes_in(&self, mut blocks: Range<u64>) -> impl Iterator<Item = u64> {
        core::iter::from_fn(move || {
            let home = self.copies_of(blocks.clone()).first()?.home;
            blocks.start = home + 1;
            Some(home)
        })
    }

    /// Returns the journalled copy that a replay of the transactions in `period` would write to
    /// filesystem block `home`: the newest one in `period`, unless it is revoked within `period`.
    pub fn copy_in_force(&self, home: u64, period: RangeInclusive<Moment>) -> Option<LoggedCopy> {
        let copy =
            self.newest_copy(home, *period.end()).filter(|at| period.contains(&at.transaction))?;
        self.ledger.is_written(copy, period.end().saturating_add(1)).then_some(*copy)
    }

    /// Builds an [`Overlay`] that shows `copies` in place of the on-disk blocks. The overlay is
    /// used with only the filesystem's device, so copies in an external journal are loaded into
    /// memory.
    pub fn overlay_of(&self, copies: &[LoggedCopy]) -> Result<Overlay, Error<J::Error>> {
        let mut patches = Patches::new();
        for copy in copies.iter().filter(|_| self.log.is_external) {
            patches
                .insert(copy.home, Patch { bytes: self.read_copy(copy)?, is_synthesized: false });
        }
        Ok(Overlay::new(self.log, copies.iter().copied(), patches))
    }
}
