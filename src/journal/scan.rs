//! A single pass through the jbd2 log, which finds its end and collects its journalled blocks and
//! revoke records.

use alloc::vec::Vec;
use core::ops::Range;

use super::format::{BlockType, CHECKSUM_V1_START, ChecksumVersion, Tag, checksum_v1, commit_time};
use super::ledger::{Ledger, LoggedCopy};
use super::log::Log;
use crate::error::{Damage, Error, Fault, Structure};
use crate::source::Source;

/// How the log ends.
#[derive(Clone)]
pub(super) enum End {
    /// The log ends cleanly: after a commit block, or at stale blocks from an earlier log.
    Complete,
    /// The log ends in a transaction that was still being written, which is normal after a crash.
    Torn,
    /// The log ends at damage that would make Linux refuse to mount.
    Damaged(Damage),
}

pub(super) struct Scan {
    pub ledger: Ledger,
    position: u32,
    /// The blocks left before the scan has gone once around the circular log. The scan stops there,
    /// even if the log seems to continue.
    blocks_left: u32,
    verifies: bool,
    /// The tags of the latest descriptor block, one for each journalled block that follows it. The
    /// scan has already processed the blocks of the first `tags_passed` tags.
    tags: Vec<Tag>,
    tags_passed: usize,
    transaction: Transaction,
    last_commit_time: u64,
    /// Set after a commit block fails its checksum under `async_commit`. Holds that damage, and any
    /// damage in the same transaction's revoke blocks. If the next transaction has a commit block
    /// too, the failure is real damage. Otherwise it is a torn write, and just ends the log.
    suspect_commit: Option<(Damage, Option<Damage>)>,
    /// The read buffer, reused to avoid allocating and zeroing one for each read.
    buffer: Vec<u8>,
    /// How many more blocks to read one at a time, to isolate the bad block after a failed
    /// multi-block read.
    single_reads: u32,
}

/// The state of the transaction being scanned. Damage in it is reported only once its commit block
/// is found, because an uncommitted transaction may simply be half written.
struct Transaction {
    has_begun: bool,
    checksum_v1: u32,
    bad_tail: Option<Damage>,
    bad_revoke: Option<Damage>,
}

impl Transaction {
    const NEW: Self =
        Self { has_begun: false, checksum_v1: CHECKSUM_V1_START, bad_tail: None, bad_revoke: None };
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

    /// Returns the block numbers within the journal that the scan may still visit, up to the point
    /// where the circular log wraps.
    pub fn positions_ahead(&self, log: &Log) -> Range<u32> {
        self.position..log.superblock.ring.end.min(self.position.saturating_add(self.blocks_left))
    }

    /// Scans the next blocks with one read. Returns how the log ends, once the end is reached. A
    /// failed read can be retried.
    pub fn step<S: Source>(
        &mut self,
        log: &Log,
        device: &S,
    ) -> Result<Option<End>, Error<S::Error>> {
        if log.superblock.format.checksums == ChecksumVersion::None {
            // Without checksums to verify, the journalled blocks need not be read.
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
        // Read no further than the log is known to go: the current descriptor's remaining
        // journalled blocks, and one more block, where the next descriptor, revoke or commit block
        // should be.
        let count = if self.single_reads > 0 { 1 } else { self.copies_due() as u32 + 1 };
        start..end.min(start.saturating_add(count))
    }

    /// Moves the scan on after a [step](Self::step) whose read the caller has given up retrying. If
    /// the read covered several blocks, they are next read one at a time to find the bad one. An
    /// unreadable block is treated like one with a wrong checksum, except that it is never taken
    /// for the normal end of the log.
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

    /// Processes the current descriptor's remaining journalled blocks in `bytes`, then the
    /// descriptor, revoke or commit block after them, if `bytes` includes it. Returns how the log
    /// ends, if it ends here.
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
            self.transaction.checksum_v1 = checksum_v1(self.transaction.checksum_v1, bytes);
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
                let verdict = format.check_commit(bytes, transaction.checksum_v1).map_err(damage);
                return self.commit(log, commit_time(bytes), verdict);
            }
            BlockType::Descriptor => {
                if format.checksums == ChecksumVersion::V1 {
                    transaction.checksum_v1 = checksum_v1(transaction.checksum_v1, bytes);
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

    /// Handles a commit block: decides, as Linux does, whether its transaction is replayed. When
    /// checksums are ignored, they still determine where the log ends, but are not reported as
    /// damage.
    ///
    /// Under `async_commit`, a corrupt commit block that is followed by another commit cannot be a
    /// torn write, so it is damage. Linux reports that only with v1 checksums. With v2 and v3, it
    /// silently ends the log at the last corrupt commit block.
    fn commit(&mut self, log: &Log, time: u64, verdict: Result<(), Damage>) -> Option<End> {
        let format = log.superblock.format;
        let Transaction { bad_tail, bad_revoke, .. } =
            core::mem::replace(&mut self.transaction, Transaction::NEW);
        let is_left_over = (bad_tail.is_some() || verdict.is_err()) && time < self.last_commit_time;
        let confirms_suspect = !is_left_over || format.checksums == ChecksumVersion::V1;
        if let Some((bad_checksum, bad_revoke)) = self.suspect_commit.take_if(|_| confirms_suspect)
        {
            if let Some(damage) = if self.verifies { Some(bad_checksum) } else { bad_revoke } {
                return Some(End::Damaged(damage));
            }
            self.ledger.committed += 1;
        }
        if is_left_over {
            // A bad checksum with a commit time before the previous commit's means a stale block:
            // an earlier filesystem's log happens to hold the expected sequence number here.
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
