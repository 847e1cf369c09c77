//! Every committed transaction that is left in the ring, also those that were long since written
//! in place. They hold earlier versions of the filesystem's blocks.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::{Range, RangeInclusive};

use super::format::{Record, Version, commit_time};
use super::ledger::LoggedCopy;
use super::log::Log;
use super::overlay::{Overlay, Patches};
use super::raw::MAGIC;
use crate::error::Error;
use crate::source::{Source, fill_exact};

/// A transaction's place in time. It is its sequence number, shifted so that it does not wrap.
pub(crate) type Moment = u32;

pub(crate) struct History<'a> {
    pub log: &'a Log,
    /// In order of their homes, and then of time. Their `transaction` is a [`Moment`].
    copies: Vec<LoggedCopy>,
    /// A filesystem block, and a transaction that revoked it, in order.
    revokes: Vec<(u64, Moment)>,
    /// When each transaction was committed, in seconds.
    commits: BTreeMap<Moment, u64>,
}

#[derive(Clone, Copy)]
struct FoundRecord {
    position: u32,
    record: Record,
    sequence: u32,
}

impl<'a> History<'a> {
    /// Reads the whole ring, and shows `visit` each intact copy with its bytes, in no order.
    pub fn read<J: Source>(
        log: &'a Log,
        device: &J,
        mut visit: impl FnMut(&LoggedCopy, &[u8]),
    ) -> Result<Self, Error<J::Error>> {
        let mut history =
            Self { log, copies: Vec::new(), revokes: Vec::new(), commits: BTreeMap::new() };
        let records = history.find_records(device)?;
        let following = records.iter().cycle().skip(1);
        for (&FoundRecord { position, record, sequence }, next) in records.iter().zip(following) {
            // New writes overwrite an old transaction from its start, so what is left of it still
            // runs up to its commit block. A record counts only if the next is of its transaction
            // too.
            let is_committed = next.sequence == sequence
                && history.commits.contains_key(&history.moment(sequence));
            if record == Record::Commit || !is_committed {
                continue;
            }
            let block = log.read(device, position..position + 1)?;
            if record == Record::Revoke {
                let (homes, moment) =
                    (log.superblock.format.revoked(block.get()), history.moment(sequence));
                history.revokes.extend(homes.into_iter().flatten().map(|home| (home, moment)));
            } else {
                history.read_copies(
                    device,
                    block.get(),
                    position..next.position,
                    sequence,
                    &mut visit,
                )?;
            }
        }
        history.copies.sort_by_key(|copy| (copy.home, copy.transaction));
        history.revokes.sort_unstable();
        Ok(history)
    }

    fn moment(&self, sequence: u32) -> Moment {
        sequence.wrapping_sub(self.log.superblock.sequence) ^ (1 << 31)
    }

    /// Every intact record, in order of position.
    fn find_records<J: Source>(&mut self, device: &J) -> Result<Vec<FoundRecord>, Error<J::Error>> {
        let (log, mut records) = (self.log, Vec::new());
        let (format, mut positions) = (log.superblock.format, log.superblock.ring.clone());
        while !positions.is_empty() {
            let blocks = log.read(device, positions.clone())?;
            for (block, position) in
                blocks.get().chunks(log.geometry.block_len()).zip(&mut positions)
            {
                let Some((record, sequence)) = Record::identify(block) else { continue };
                let verdict = match record {
                    // That sum covers the whole transaction, whose start may be gone.
                    Record::Commit if format.checksums == Version::V1 => Ok(()),
                    Record::Commit => format.check_commit(block, 0),
                    Record::Descriptor | Record::Revoke => format.check_tail(block),
                };
                if verdict.is_ok() {
                    records.push(FoundRecord { position, record, sequence });
                    if record == Record::Commit {
                        self.commits.insert(self.moment(sequence), commit_time(block));
                    }
                }
            }
        }
        Ok(records)
    }

    /// Takes the copies of a descriptor, if they exactly fill the way `between` it and the next
    /// record.
    fn read_copies<J: Source>(
        &mut self,
        device: &J,
        descriptor: &[u8],
        between: Range<u32>,
        sequence: u32,
        visit: &mut impl FnMut(&LoggedCopy, &[u8]),
    ) -> Result<(), Error<J::Error>> {
        let (log, superblock) = (self.log, &self.log.superblock);
        let tags: Vec<_> = superblock.format.tags(descriptor).collect();
        let count = tags.len() as u32;
        if count >= superblock.ring_len()
            || superblock.advance(between.start, count + 1) != between.end
        {
            return Ok(());
        }
        let mut bytes = alloc::vec![0; log.geometry.block_len()];
        for (distance, tag) in (1..).zip(tags) {
            let block = log.block_at(superblock.advance(between.start, distance))?;
            fill_exact(device, log.geometry.offset_of(block), &mut bytes)?;
            // No copy starts with the magic number, so such a block has been overwritten.
            let mut is_intact = !bytes.starts_with(&MAGIC);
            superblock.format.check_copies(sequence, &[tag], &bytes, |_, _| is_intact = false);
            if is_intact {
                let (home, is_escaped, transaction) =
                    (tag.home, tag.is_escaped, self.moment(sequence));
                let copy = LoggedCopy { home, block, transaction, is_escaped };
                copy.unescape(&mut bytes);
                visit(&copy, &bytes);
                self.copies.push(copy);
            }
        }
        Ok(())
    }

    pub fn commit_time(&self, moment: Moment) -> u64 {
        self.commits.get(&moment).copied().unwrap_or(0)
    }

    /// The newest copy of a block that is no later than `moment`.
    pub fn copy_at(&self, home: u64, moment: Moment) -> Option<&LoggedCopy> {
        let after =
            self.copies.partition_point(|copy| (copy.home, copy.transaction) <= (home, moment));
        self.copies[..after].last().filter(|copy| copy.home == home)
    }

    pub fn copy_count(&self) -> usize {
        self.copies.len()
    }

    /// Those of `blocks` that have a copy, in order.
    pub fn homes_in(&self, mut blocks: Range<u64>) -> impl Iterator<Item = u64> {
        core::iter::from_fn(move || {
            let next = self.copies.partition_point(|copy| copy.home < blocks.start);
            let home = self.copies.get(next).filter(|copy| copy.home < blocks.end)?.home;
            blocks.start = home + 1;
            Some(home)
        })
    }

    /// What a replay of the transactions in `period` would write to `homes`, which are in order.
    pub fn overlay_of(&self, homes: &[u64], period: RangeInclusive<Moment>) -> Overlay {
        let moment = *period.end();
        let is_in_force = |copy: &&LoggedCopy| {
            let next =
                self.revokes.partition_point(|&revoke| revoke < (copy.home, copy.transaction));
            period.contains(&copy.transaction)
                && self.revokes.get(next).is_none_or(|&revoke| revoke > (copy.home, moment))
        };
        let copies = homes.iter().filter_map(|&home| self.copy_at(home, moment));
        Overlay::new(self.log, copies.filter(is_in_force).copied(), Patches::new())
    }
}
