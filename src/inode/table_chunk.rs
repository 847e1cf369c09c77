//! A chunk of an inode table that the inode scan has read into memory.

use core::ops::Range;

use super::parsed::InodeFormat;
use super::{InodeSlot, ParsedInode};
use crate::error::{Damage, Error};
use crate::layout::part;
use crate::source::{Source, fetch_at_least};
use crate::volume::{Group, Superblock};

/// How many inodes [`TableChunk::verify_batch`] verifies per call. Their checksums are computed
/// together, which is faster than one by one.
const BATCH: usize = 16;

/// How many inodes to read at once: enough to amortise the cost of a read, and few enough to stay in
/// the CPU cache.
pub(super) fn capacity(superblock: &Superblock) -> u32 {
    ((64 << 10) / superblock.inode_len) as u32
}

pub(crate) struct TableChunk<B> {
    bytes: B,
    offset: u64,
    first_number: u32,
    /// The indexes, within this chunk, of the inodes that have not been examined yet.
    unseen: Range<usize>,
    /// The parsed inode, or the damage, for each inode that the last call of `verify_batch` verified.
    batch: [Option<Result<ParsedInode, Damage>>; BATCH],
    /// The indexes in `batch` of the results that have not been returned yet.
    ready: Range<usize>,
}

impl<B: AsRef<[u8]>> TableChunk<B> {
    /// Reads one or more of a group's inodes, starting at `indexes.start`, and advances `indexes`
    /// past them.
    pub fn read<S: Source<Bytes = B>>(
        source: &S,
        superblock: &Superblock,
        group: &Group,
        indexes: &mut Range<u32>,
    ) -> Result<Self, Error<S::Error>> {
        let offset = group.inode_offset(superblock, indexes.start);
        let length = indexes.len().min(capacity(superblock) as usize) * superblock.inode_len;
        let bytes = fetch_at_least(source, offset, length, superblock.inode_len)?;
        let available = bytes.as_ref().len().min(length);
        let first_number = group.number * superblock.inodes_per_group + indexes.start + 1;
        let unseen = 0..available / superblock.inode_len;
        indexes.start += unseen.end as u32;
        Ok(Self {
            bytes,
            offset,
            first_number,
            unseen,
            batch: [const { None }; BATCH],
            ready: 0..0,
        })
    }

    /// The inode table blocks whose first byte is in this chunk.
    pub fn blocks(&self, superblock: &Superblock) -> Range<u64> {
        let end = self.offset.saturating_add((self.unseen.end * superblock.inode_len) as u64);
        superblock.geometry.blocks_for(self.offset)..superblock.geometry.blocks_for(end)
    }

    /// All inode slots in this chunk, whether in use or not.
    pub fn slots<'a>(&'a self, superblock: &'a Superblock) -> impl Iterator<Item = InodeSlot<'a>> {
        InodeSlot::all_in(self.bytes.as_ref(), self.first_number, self.offset, superblock)
            .take(self.unseen.end)
    }

    /// Verifies the chunk's next inodes in use, up to [`BATCH`] of them, and stores the results for
    /// [`Self::next_in_batch`]. Returns false if no inode in use was left.
    pub fn verify_batch(
        &mut self,
        superblock: &Superblock,
        is_in_use: impl Fn(&InodeSlot<'_>) -> bool,
    ) -> bool {
        let slot_at = |index: usize| {
            let start = index * superblock.inode_len;
            let bytes = part(self.bytes.as_ref(), start..start + superblock.inode_len);
            let number = self.first_number + index as u32;
            InodeSlot::new(bytes, number, self.offset + start as u64, superblock)
        };
        // `compute_checksums` takes a full array, so entries that the loop does not fill keep the
        // chunk's first inode as padding. Their checksums are computed but ignored.
        let mut slots = [slot_at(0); BATCH];
        let mut count = 0;
        while count < BATCH
            && let Some(index) = self.unseen.next()
        {
            let slot = slot_at(index);
            if is_in_use(&slot) {
                slots[count] = slot;
                count += 1;
            }
        }
        self.ready = 0..count;
        if count == 0 {
            return false;
        }
        let checksums = InodeSlot::compute_checksums(&slots, superblock);
        let format = InodeFormat::new(superblock);
        for (index, slot) in slots[..count].iter().enumerate() {
            match slot.check(checksums.as_ref(), index) {
                Ok(checked) => {
                    self.batch[index] = Some(Ok(ParsedInode::new(slot, checked, format)))
                }
                Err(damage) => self.batch[index] = Some(Err(damage)),
            }
        }
        true
    }

    #[inline]
    pub fn bytes_of(&self, inode: &ParsedInode) -> &[u8] {
        let start = inode.offset.wrapping_sub(self.offset) as usize;
        part(part(self.bytes.as_ref(), start..), ..inode.length())
    }

    /// The next result of the last [`Self::verify_batch`]: a verified inode, or the damage found in
    /// it.
    #[inline]
    pub fn next_in_batch(&mut self) -> Option<&Result<ParsedInode, Damage>> {
        self.batch.get(self.ready.next()?)?.as_ref()
    }
}
