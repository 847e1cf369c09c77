//! All the copies and revokes in a log, and which copies they leave in force.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::ops::Range;

use crate::error::{Damage, Fault, Structure};

/// One copy of a filesystem block in the log.
#[derive(Clone, Copy)]
pub(crate) struct LoggedCopy {
    /// The filesystem block that was copied.
    pub home: u64,
    /// The block of the journal's device that holds the copy.
    pub block: u64,
    pub transaction: u32,
    pub is_escaped: bool,
}

impl LoggedCopy {
    /// Turns the copy's `bytes` back into those of the block.
    pub fn unescape(&self, bytes: &mut [u8]) {
        if let Some(start) = bytes.first_chunk_mut().filter(|_| self.is_escaped) {
            *start = super::raw::MAGIC;
        }
    }
}

/// Transactions are counted from 0 here, since their sequence numbers may wrap.
#[derive(Default)]
pub(super) struct Ledger {
    first_sequence: u32,
    /// The transaction being read.
    pub current: u32,
    /// The number of transactions that count. Later ones' entries are void.
    pub committed: u32,
    pub copies: Vec<LoggedCopy>,
    /// Copies that fail their checksum, in the order of the log. Unless revoked, they are damage.
    pub bad_copies: Vec<(LoggedCopy, Fault)>,
    /// A filesystem block, and a transaction that revoked it.
    pub revokes: Vec<(u64, u32)>,
}

impl Ledger {
    pub fn new(first_sequence: u32) -> Self {
        Self { first_sequence, ..Self::default() }
    }

    pub fn sequence_of(&self, transaction: u32) -> u32 {
        self.first_sequence.wrapping_add(transaction)
    }

    /// Prepares for the queries below, once the log has been read.
    pub fn close(&mut self) {
        // A copy may lie beyond the filesystem's end: to grow it, Linux logs the new groups first
        // and the new size later. But no filesystem reaches this far.
        self.copies.retain(|copy| copy.home < 1 << 48);
        // The sort is stable, so each block's copies stay in the order of the log.
        self.copies.sort_by_key(|copy| copy.home);
        self.revokes.sort_unstable();
    }

    /// All copies of `blocks`, in order of their homes and then of time.
    pub fn copies_of(&self, blocks: Range<u64>) -> &[LoggedCopy] {
        let first_at = |block| self.copies.partition_point(|copy| copy.home < block);
        &self.copies[first_at(blocks.start)..first_at(blocks.end)]
    }

    /// Whether a replay of the transactions before `end` would write this copy. A revoke cancels
    /// the copies in its own transaction and in all before it.
    pub fn is_written(&self, copy: &LoggedCopy, end: u32) -> bool {
        let next = self.revokes.partition_point(|&revoke| revoke < (copy.home, copy.transaction));
        let is_revoked =
            self.revokes.get(next).is_some_and(|&(home, by)| home == copy.home && by < end);
        copy.transaction < end && !is_revoked
    }

    /// The copies that the replay leaves, in order of their homes.
    pub fn newest(&self) -> impl Iterator<Item = LoggedCopy> {
        let count = self.committed;
        self.copies.chunk_by(|a, b| a.home == b.home).filter_map(move |copies| {
            let newest = copies.iter().rfind(|copy| copy.transaction < count)?;
            self.is_written(newest, count).then_some(*newest)
        })
    }

    /// If a replay would write a bad copy: the damage of the first, and how many transactions can
    /// be replayed without writing any.
    pub fn first_damage(&self) -> Option<(Damage, u32)> {
        let bad = &self.bad_copies;
        let (first, fault) = bad.iter().find(|(copy, _)| self.is_written(copy, self.committed))?;
        let structure = Structure::Transaction { sequence: self.sequence_of(first.transaction) };
        // Dropping a transaction drops its revokes, which may bring an earlier bad copy back.
        let sound = bad.iter().rfold(self.committed, |count, (copy, _)| {
            if self.is_written(copy, count) { copy.transaction } else { count }
        });
        Some((Damage::new(structure, first.block, *fault), sound))
    }

    /// Forgets the bad copies, and returns the blocks whose newest copy was one of them, in order.
    pub fn drop_bad_copies(&mut self) -> Vec<u64> {
        let bad: BTreeSet<_> = self.bad_copies.drain(..).map(|(copy, _)| copy.block).collect();
        let stale = self.newest().filter(|copy| bad.contains(&copy.block));
        let stale = stale.map(|copy| copy.home).collect();
        self.copies.retain(|copy| !bad.contains(&copy.block));
        stale
    }
}
