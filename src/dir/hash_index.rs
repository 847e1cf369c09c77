//! The blocks of a directory's hash index.
//!
//! They are laid out so that a linear reader sees no names in them: the root hides in the free
//! space behind `..` in the first block, and any other node behind one free entry.

use zerocopy::FromBytes;

use super::entry::entry_len;
use super::raw::{RawEntry, RawIndexCounts, RawIndexRoot, RawIndexSlot, RawIndexTail};
use crate::checksum::{InodeSeed, crc32c};
use crate::error::Fault;
use crate::inode::ParsedInode;
use crate::inode::raw::InodeFlags;
use crate::layout::{part, read_padded};

/// The top four bits of a slot's block number are reserved.
const BLOCK_MASK: u32 = 0x0FFF_FFFF;

/// One block of the index: an array of slots, each with a hash and a child.
pub(super) struct IndexNode<'a> {
    block: &'a [u8],
    /// The offset of the first slot.
    start: usize,
}

impl<'a> IndexNode<'a> {
    /// The index node in the directory's block number `logical`, if that block holds one.
    pub fn find(block: &'a [u8], logical: u32, directory: &ParsedInode) -> Option<Self> {
        let has_checksums = directory.seed().is_some();
        if !directory.flags.has(InodeFlags::HASHED) {
            None
        } else if logical == 0 {
            // Without checksums, Linux tolerates the flag on a directory that has no index.
            let root: RawIndexRoot = read_padded(block);
            (has_checksums || root.reserved_zero == 0 && root.info_length == 8)
                .then_some(Self { block, start: size_of::<RawIndexRoot>() })
        } else {
            // Without checksums, a block whose names were all deleted looks like a node too.
            (has_checksums && entry_len(&read_padded(block), directory) == block.len())
                .then_some(Self { block, start: size_of::<RawEntry>() })
        }
    }

    /// Verifies the checksum, if there is one, and that the children lie within the directory.
    pub fn verify(&self, directory: &ParsedInode) -> Result<(), Fault> {
        directory.seed().map_or(Ok(()), |seed| self.verify_checksum(seed))?;
        self.check_children(directory)
    }

    fn counts(&self) -> RawIndexCounts {
        read_padded(part(self.block, self.start..))
    }

    /// The offset after this many slots.
    fn end_of(&self, slots: u16) -> usize {
        self.start + size_of::<RawIndexSlot>() * usize::from(slots)
    }

    /// The checksum covers the slots in use and the tail, but not the free slots.
    fn verify_checksum(&self, seed: InodeSeed) -> Result<(), Fault> {
        let (limit, count) = (self.counts().limit.get(), self.counts().count.get());
        let Ok((tail, _)) = RawIndexTail::ref_from_prefix(part(self.block, self.end_of(limit)..))
        else {
            return Err(Fault::Field {
                field: "the hash index's limit",
                found: limit.into(),
                expected: "small enough to leave room for the checksum",
            });
        };
        Fault::require(count <= limit, "the hash index's count", count, "at most its limit")?;
        let in_use = seed.sum(part(self.block, ..self.end_of(count)));
        Fault::compare_sums(tail.checksum.get(), crc32c(crc32c(in_use, &tail.reserved), &[0; 4]))
    }

    /// A listing ends at the directory's size, and would miss the names in a child beyond it.
    fn check_children(&self, directory: &ParsedInode) -> Result<(), Fault> {
        let in_use = part(self.block, self.start..self.end_of(self.counts().count.get()));
        let slots = <[RawIndexSlot]>::ref_from_bytes(in_use).unwrap_or_default();
        slots.iter().map(|slot| slot.block.get() & BLOCK_MASK).try_for_each(|child| {
            Fault::require(
                u64::from(child) < directory.geometry.blocks_for(directory.size),
                "a block in the hash index",
                child,
                "within the directory's size",
            )
        })
    }
}
