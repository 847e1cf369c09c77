//! Stores the journalled blocks and revoke records found in the jbd2 log, and decides which of
//! those blocks a replay writes.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::ops::Range;

use crate::error::{Damage, Fault, Structure};

/// A journalled block: one copy of a filesystem block in the jbd2 log.
#[derive(Clone, Copy)]
pub(crate) struct LoggedCopy {
    /// The block's number in the filesystem (`t_blocknr`), where a replay would write this copy.
    pub home: u64,
    /// The physical block, on the journal's device, that stores this copy.
    pub block: u64,
    pub transaction: u32,
    pub is_escaped: bool,
}

impl LoggedCopy {
    /// Restores the jbd2 magic number at the start of `bytes`, if this journalled block is escaped.
    pub fn unescape(&self, bytes: &mut [u8]) {
        if let Some(start) = bytes.first_chunk_mut().filter(|_| self.is_escaped) {
            *start = super::raw::MAGIC;
        }
    }
}

/// The journalled blocks and revoke records found in the log. A transaction is identified here by
/// its distance from `first_sequence`, because jbd2 sequence numbers may wrap and so cannot be
/// sorted.
#[derive(Default)]
pub(super) struct Ledger {
    first_sequence: u32,
    /// The index of the transaction that the scan is reading.
    pub current: u32,
    /// The number of transactions to replay. Blocks and revoke records of later ones are ignored.
    pub committed: u32,
    pub copies: Vec<LoggedCopy>,
    /// The journalled blocks that are unreadable or fail their checksum, in log order. Each counts
    /// as damage unless it is revoked.
    pub bad_copies: Vec<(LoggedCopy, Fault)>,
    /// The revoke records, as pairs of a filesystem block and the transaction that revoked it.
    pub revokes: Vec<(u64, u32)>,
}

impl Ledger {
    pub fn new(first_sequence: u32) -> Self {
        Self { first_sequence, ..Self::default() }
    }

    pub fn sequence_of(&self, transaction: u32) -> u32 {
        self.first_sequence.wrapping_add(transaction)
    }

    /// Sorts the journalled blocks and revoke records for lookup. Call once the log has been read.
    pub fn close(&mut self) {
        // A journalled block may be past the filesystem's end, because an online resize logs the
        // new groups before the new size. So drop only blocks beyond ext4's 48-bit limit.
        self.copies.retain(|copy| copy.home < 1 << 48);
        // The sort is stable, so each block's copies stay in the order of the log.
        self.copies.sort_by_key(|copy| copy.home);
        self.revokes.sort_unstable();
    }

    /// Returns every journalled copy of `blocks`, ordered by filesystem block, then oldest first.
    pub fn copies_of(&self, blocks: Range<u64>) -> &[LoggedCopy] {
        let first_at = |block| self.copies.partition_point(|copy| copy.home < block);
        &self.copies[first_at(blocks.start)..first_at(blocks.end)]
    }

    /// Whether a replay of the transactions before `end` would write `copy`. A revoke record
    /// cancels the block's copies in its own transaction and in all earlier ones.
    pub fn is_written(&self, copy: &LoggedCopy, end: u32) -> bool {
        let next = self.revokes.partition_point(|&revoke| revoke < (copy.home, copy.transaction));
        let is_revoked =
            self.revokes.get(next).is_some_and(|&(home, by)| home == copy.home && by < end);
        copy.transaction < end && !is_revoked
    }

    /// Returns the newest committed copy of each filesystem block, unless revoked, in block order.
    pub fn newest(&self) -> impl Iterator<Item = LoggedCopy> {
        let count = self.committed;
        self.copies.chunk_by(|a, b| a.home == b.home).filter_map(move |copies| {
            let newest = copies.iter().rfind(|copy| copy.transaction < count)?;
            self.is_written(newest, count).then_some(*newest)
        })
    }

    /// Finds the first corrupt journalled block that a replay would write. Returns its damage, and
    /// how many transactions can be replayed without writing any corrupt block.
    pub fn first_damage(&self) -> Option<(Damage, u32)> {
        let bad = &self.bad_copies;
        let (first, fault) = bad.iter().find(|(copy, _)| self.is_written(copy, self.committed))?;
        let structure = Structure::Transaction { sequence: self.sequence_of(first.transaction) };
        // Stopping before a corrupt block's transaction also discards the revoke records from there
        // on. An earlier corrupt block that they revoked would then be written, so walk backwards
        // and lower the count again for each such block.
        let valid_count = bad.iter().rfold(self.committed, |count, (copy, _)| {
            if self.is_written(copy, count) { copy.transaction } else { count }
        });
        Some((Damage::new(structure, first.block, *fault), valid_count))
    }

    /// Removes the corrupt journalled blocks. Returns, in order, the filesystem blocks that lose
    /// their newest copy as a result.
    pub fn drop_bad_copies(&mut self) -> Vec<u64> {
        let bad: BTreeSet<_> = self.bad_copies.drain(..).map(|(copy, _)| copy.block).collect();
        let stale = self.newest().filter(|copy| bad.contains(&copy.block));
        let stale = stale.map(|copy| copy.home).collect();
        self.copies.retain(|copy| !bad.contains(&copy.block));
        stale
    }
}
