//! The one pass through the log, which finds its end and gathers its copies and revokes.

use alloc::vec::Vec;
use core::ops::Range;

use super::format::{BlockType, ChecksumVersion, SUM_V1_START, Tag, commit_time, sum_v1};
use super::ledger::{Ledger, LoggedCopy};
use super::log::Log;
use crate::error::{Damage, Error, Fault, Structure};
use crate::source::Source;

/// How the log ends.
#[derive(Clone)]
pub(super) enum End {
    /// After a commit, or at what an earlier log left behind.
    Complete,
    /// In a transaction that was still being written. That is normal.
    Torn,
    /// At damage for which Linux refuses to mount.
    Damaged(Damage),
}

pub(super) struct Scan {
    pub ledger: Ledger,
    position: u32,
    /// The blocks left in one lap of the ring. A log that seems longer ends there.
    blocks_left: u32,
    verifies: bool,
    /// The tags of the latest descriptor, and how many of their copies have been passed.
    tags: Vec<Tag>,
    tags_passed: usize,
    transaction: Transaction,
    last_commit_time: u64,
    /// An asynchronous commit that failed its checksum. It was torn, unless the next
    /// transaction has a commit too. Holds the checksum's damage, then any in its revoke blocks.
    suspect_commit: Option<(Damage, Option<Damage>)>,
    /// Used for every read, which avoids allocating and clearing one each time.
    buffer: Vec<u8>,
    /// How many more blocks are read one at a time, because a read of them all has failed.
    single_reads: u32,
}

/// What is known of a transaction before its commit. Faults count only once that is found.
struct Transaction {
    has_begun: bool,
    sum_v1: u32,
    bad_tail: Option<Damage>,
    bad_revoke: Option<Damage>,
}

impl Transaction {
    const NEW: Self =
        Self { has_begun: false, sum_v1: SUM_V1_START, bad_tail: None, bad_revoke: None };
}

impl Scan {
    pub fn new(log: &Log, start: u32, verifies: bool) -> Self {
        Self {
            ledger: Ledger::new(log.superblock.sequence),
            position: start,
            blocks_left: log.superblock.ring_len(),
            verifies,
            tags: Vec::new(),
            tags_passed: 0,
            transaction: Transaction::NEW,
            last_commit_time: 0,
            suspect_commit: None,
            buffer: Vec::new(),
            single_reads: 0,
        }
    }

    /// The positions of the rest of the lap, as far as where the log wraps.
    pub fn positions_ahead(&self, log: &Log) -> Range<u32> {
        self.position..log.superblock.ring.end.min(self.position.saturating_add(self.blocks_left))
    }

    /// Makes one read, and returns the log's end if it has been reached. A failed read changes
    /// nothing.
    pub fn step<S: Source>(
        &mut self,
        log: &Log,
        device: &S,
    ) -> Result<Option<End>, Error<S::Error>> {
        if log.superblock.format.checksums == ChecksumVersion::None {
            // With nothing to verify, the copies need not be read.
            while self.copies_due() > 0 && self.blocks_left > 0 {
                self.pass_copy(log, log.block_at(self.position)?);
            }
        }
        if self.blocks_left == 0 {
            return Ok(Some(self.end_without_commit()));
        }
        let Range { start, end } = self.next_read(log);
        let first_block = log.block_at(start)?;
        let mut buffer = core::mem::take(&mut self.buffer);
        let bytes = log.read_into(device, start..end, &mut buffer)?;
        let end = self.take_blocks(log, first_block, bytes);
        self.buffer = buffer;
        Ok(end)
    }

    fn next_read(&self, log: &Log) -> Range<u32> {
        let Range { start, end } = self.positions_ahead(log);
        // Only the copies that are due and the record after them are known to be in the log.
        let count = if self.single_reads > 0 { 1 } else { self.copies_due() as u32 + 1 };
        start..end.min(start.saturating_add(count))
    }

    /// Goes on after a [step](Self::step) whose read has failed for good. An unreadable block counts
    /// as one with a wrong checksum, except that it cannot be taken for the log's end.
    pub fn pass_failure(&mut self, log: &Log) -> Option<End> {
        if let count @ 2.. = self.next_read(log).len() {
            self.single_reads = count as u32;
            return None;
        }
        let (block, transaction) = (log.block_at(self.position).unwrap_or(0), self.ledger.current);
        let structure = Structure::Transaction { sequence: self.ledger.sequence_of(transaction) };
        let damage = Damage::new(structure, block, Fault::Unreadable);
        if self.copies_due() == 0 {
            return Some(End::Damaged(damage));
        }
        let copy = self.pass_copy(log, block);
        if log.superblock.format.checksums == ChecksumVersion::V1 {
            self.transaction.bad_tail.get_or_insert(damage);
        } else if self.verifies {
            self.ledger.bad_copies.push((copy, Fault::Unreadable));
        }
        None
    }

    /// Takes copies that are due, and perhaps the record behind the last.
    fn take_blocks(&mut self, log: &Log, first_block: u64, bytes: &[u8]) -> Option<End> {
        for (block, bytes) in (first_block..).zip(bytes.chunks(log.geometry.block_len())) {
            if self.copies_due() == 0 {
                return self.take_record(log, block, bytes);
            }
            self.take_copy(log, block, bytes);
        }
        None
    }

    fn copies_due(&self) -> usize {
        self.tags.len() - self.tags_passed
    }

    fn advance(&mut self, log: &Log) {
        self.position = log.superblock.advance(self.position, 1);
        self.blocks_left -= 1;
        self.single_reads = self.single_reads.saturating_sub(1);
    }

    fn pass_copy(&mut self, log: &Log, block: u64) -> LoggedCopy {
        let Tag { home, is_escaped, .. } = self.tags[self.tags_passed];
        let copy = LoggedCopy { home, block, is_escaped, transaction: self.ledger.current };
        self.ledger.copies.push(copy);
        self.tags_passed += 1;
        self.advance(log);
        copy
    }

    fn take_copy(&mut self, log: &Log, block: u64, bytes: &[u8]) {
        let (format, tag) = (log.superblock.format, self.tags[self.tags_passed]);
        let copy = self.pass_copy(log, block);
        if format.checksums == ChecksumVersion::V1 {
            self.transaction.sum_v1 = sum_v1(self.transaction.sum_v1, bytes);
        } else if self.verifies
            && let Err(fault) =
                format.check_copy(self.ledger.sequence_of(copy.transaction), &tag, bytes)
        {
            self.ledger.bad_copies.push((copy, fault));
        }
    }

    fn take_record(&mut self, log: &Log, block: u64, bytes: &[u8]) -> Option<End> {
        let (format, sequence) =
            (log.superblock.format, self.ledger.sequence_of(self.ledger.current));
        let damage = |fault: Fault| Damage::new(Structure::Transaction { sequence }, block, fault);
        let Some((record, _)) = BlockType::identify(bytes).filter(|found| found.1 == sequence)
        else {
            return Some(self.end_without_commit());
        };
        self.advance(log);
        let transaction = &mut self.transaction;
        match record {
            BlockType::Commit => {
                let verdict = format.check_commit(bytes, transaction.sum_v1).map_err(damage);
                return self.commit(log, commit_time(bytes), verdict);
            }
            BlockType::Descriptor => {
                if format.checksums == ChecksumVersion::V1 {
                    transaction.sum_v1 = sum_v1(transaction.sum_v1, bytes);
                }
                self.tags.clear();
                self.tags.extend(format.tags(bytes));
                self.tags_passed = 0;
            }
            BlockType::Revoke => match format.revoked(bytes) {
                Ok(homes) => {
                    self.ledger.revokes.extend(homes.map(|home| (home, self.ledger.current)))
                }
                Err(fault) => _ = transaction.bad_revoke.get_or_insert(damage(fault)),
            },
        }
        transaction.has_begun = true;
        if let Err(fault) = format.check_tail(bytes) {
            transaction.bad_tail.get_or_insert(damage(fault));
        }
        None
    }

    /// Decides whether a transaction counts, as Linux does. A caller who ignores checksums gets
    /// the same end of the log, but no damage from them.
    ///
    /// A bad asynchronous commit that another commit follows cannot be a torn write, so it is damage. Linux
    /// says so only under version 1. Under 2 and 3 it silently ends the log at the last bad commit.
    fn commit(&mut self, log: &Log, time: u64, verdict: Result<(), Damage>) -> Option<End> {
        let format = log.superblock.format;
        let Transaction { bad_tail, bad_revoke, .. } =
            core::mem::replace(&mut self.transaction, Transaction::NEW);
        let is_left_over = (bad_tail.is_some() || verdict.is_err()) && time < self.last_commit_time;
        let is_proof = !is_left_over || format.checksums == ChecksumVersion::V1;
        if let Some((bad_sum, bad_revoke)) = self.suspect_commit.take_if(|_| is_proof) {
            if let Some(damage) = if self.verifies { Some(bad_sum) } else { bad_revoke } {
                return Some(End::Damaged(damage));
            }
            self.ledger.committed += 1;
        }
        if is_left_over {
            // An earlier filesystem's log happens to hold the expected sequence number here.
            return Some(self.end_without_commit());
        }
        match (bad_tail, verdict) {
            (Some(damage), _) if self.verifies => return Some(End::Damaged(damage)),
            (_, Err(damage)) if format.has_async_commit => {
                self.suspect_commit = Some((damage, bad_revoke));
            }
            (_, Err(damage)) if self.verifies => return Some(End::Damaged(damage)),
            _ => match bad_revoke {
                Some(damage) => return Some(End::Damaged(damage)),
                None => self.ledger.committed += 1,
            },
        }
        self.ledger.current += 1;
        self.last_commit_time = time;
        None
    }

    fn end_without_commit(&self) -> End {
        let is_torn = self.transaction.has_begun || self.suspect_commit.is_some();
        if is_torn { End::Torn } else { End::Complete }
    }
}
