//! A stretch of an inode table in memory.

use core::ops::Range;

use super::fields::part;
use super::inode::{Facts, damaged_inode};
use super::record::Record;
use super::superblock::Superblock;
use crate::error::Damage;

/// How many inodes have their checksums computed side by side.
const BATCH: usize = 16;

/// How many inodes to read at once: enough to make the cost of the call vanish, and few enough to
/// stay in the cache.
pub(super) fn capacity(inode_len: usize) -> u64 {
    ((64 << 10) / inode_len) as u64
}

/// An inode's facts, or its number and its damage.
type Verified = Result<Facts, (u32, Damage)>;

pub(super) struct Piece<B> {
    bytes: B,
    offset: u64,
    first_number: u32,
    /// The indexes of the inodes that have not been looked at.
    unseen: Range<usize>,
    /// Some inodes in use.
    batch: [Option<Verified>; BATCH],
    /// The part of the batch that is still to be handed out.
    ready: Range<usize>,
}

impl<B: AsRef<[u8]>> Piece<B> {
    /// Takes `count` inodes that were read from `offset`.
    pub fn new(bytes: B, offset: u64, first_number: u32, count: usize) -> Self {
        Self {
            bytes,
            offset,
            first_number,
            unseen: 0..count,
            batch: [const { None }; BATCH],
            ready: 0..0,
        }
    }

    /// Verifies the next few inodes in use, and returns whether there were any.
    pub fn verify_batch(
        &mut self,
        superblock: &Superblock,
        is_in_use: impl Fn(&Record<'_>) -> bool,
    ) -> bool {
        let (table, first_number) = (self.bytes.as_ref(), self.first_number);
        // Places that stay empty repeat the first inode, and are never handed out.
        let mut records = [record(table, first_number, 0, superblock); BATCH];
        let mut count = 0;
        while count < BATCH
            && let Some(index) = self.unseen.next()
        {
            let record = record(table, first_number, index, superblock);
            if is_in_use(&record) {
                records[count] = record;
                count += 1;
            }
        }
        self.ready = 0..count;
        if count == 0 {
            return false;
        }
        let sums = Record::sum_all(&records, superblock);
        for (at, (record, slot)) in records.iter().zip(&mut self.batch).take(count).enumerate() {
            let offset =
                self.offset + u64::from(record.number - first_number) * superblock.inode_len as u64;
            match record
                .verify_checksum(sums.as_ref(), at)
                .and_then(|checksums| Facts::parse(record, offset, checksums))
            {
                Ok(facts) => *slot = Some(Ok(facts)),
                Err(fault) => {
                    *slot = Some(Err((
                        record.number,
                        damaged_inode(record.number, offset, superblock.geometry, fault),
                    )))
                }
            }
        }
        true
    }

    /// The next inode of the batch.
    #[inline]
    pub fn next_verified(&mut self) -> Option<&Verified> {
        self.batch.get(self.ready.next()?)?.as_ref()
    }
}

#[inline]
fn record<'a>(
    table: &'a [u8],
    first_number: u32,
    index: usize,
    superblock: &'a Superblock,
) -> Record<'a> {
    let start = index * superblock.inode_len;
    Record::new(
        part(table, start..start + superblock.inode_len),
        first_number + index as u32,
        superblock,
    )
}
