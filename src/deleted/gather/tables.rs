//! Locates the inode tables, and scans all their slots, including the free ones.

use alloc::vec::Vec;
use core::ops::Range;

use crate::deleted::evidence::Identity;
use crate::deleted::gaps::Gaps;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::inode::raw::{InodeFlags, file_type};
use crate::inode::{InodeSlot, TableChunk};
use crate::source::Source;
use crate::volume::{Group, Superblock};

pub(super) struct InodeTables<'a> {
    superblock: &'a Superblock,
    /// The block range and group number of each inode table, sorted by block and without overlap.
    tables: Vec<(Range<u64>, u32)>,
}

impl<'a> InodeTables<'a> {
    pub fn locate<S: Source>(
        fs: &'a Filesystem<S>,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<Self, Error<S::Error>> {
        let (superblock, mut tables) = (&fs.superblock, Vec::new());
        for number in 0..fs.group_count() {
            let group = Group::read(&fs.source, superblock, number);
            let is_past_end = matches!(group, Err(Error::Truncated { .. }));
            tables.extend(gaps.note(group)?.map(|group| (group.inode_table(superblock), number)));
            if is_past_end {
                break;
            }
        }
        tables.sort_by_key(|(blocks, _)| blocks.start);
        // Drop overlapping tables, or a small hostile image could present the same inodes many
        // times.
        tables.dedup_by(|(next, _), (kept, _)| next.start < kept.end);
        Ok(Self { superblock, tables })
    }

    /// Splits `bytes`, the contents of `block`, into inode slots. Returns `None` if `block` is not
    /// in an inode table.
    pub fn slots<'b>(
        &'b self,
        block: u64,
        bytes: &'b [u8],
    ) -> Option<impl Iterator<Item = InodeSlot<'b>>> {
        let index = self.tables.partition_point(|(blocks, _)| blocks.end <= block);
        let (blocks, group) = self.tables.get(index).filter(|table| table.0.contains(&block))?;
        let Superblock { geometry, inode_len, inodes_per_group, .. } = *self.superblock;
        let skipped = (geometry.offset_of(block - blocks.start) / inode_len as u64) as u32;
        let first = group * inodes_per_group + skipped + 1;
        let slots = InodeSlot::all_in(bytes, first, geometry.offset_of(block), self.superblock);
        Some(slots.take((inodes_per_group - skipped) as usize))
    }

    /// Calls `visit` with each inode slot that has ever held a file, and whether the inode bitmap
    /// marks it in use.
    pub fn scan<S: Source>(
        &self,
        source: &S,
        gaps: &mut Gaps<S::Error>,
        mut visit: impl FnMut(&InodeSlot<'_>, bool),
    ) -> Result<(), Error<S::Error>> {
        let superblock = self.superblock;
        let inodes_per_group = superblock.inodes_per_group;
        for (_, number) in &self.tables {
            let group = Group::read(source, superblock, *number)?;
            // A backup descriptor's `bg_itable_unused` is out of date, so scan the whole table.
            let used = if group.is_stale { inodes_per_group } else { group.initialised };
            if used == 0 {
                continue;
            }
            let bitmap = gaps.note(group.read_inode_bitmap(source, superblock))?;
            let mut indexes = 0..used;
            while !indexes.is_empty()
                && let Some(chunk) =
                    gaps.note(TableChunk::read(source, superblock, &group, &mut indexes))?
            {
                for slot in chunk.slots(superblock).filter(|slot| slot.raw.mode != 0) {
                    let index = (slot.number - 1) % inodes_per_group;
                    visit(&slot, bitmap.as_ref().is_some_and(|bitmap| bitmap.has(index)));
                }
            }
        }
        Ok(())
    }
}

impl Identity {
    pub fn of(slot: &InodeSlot<'_>) -> Self {
        Self { number: slot.number, generation: slot.raw.generation.get() }
    }
}

/// Whether the slot holds or held a user's regular file, as opposed to an EA inode or one of the
/// filesystem's own inodes.
pub(super) fn is_users_file(slot: &InodeSlot<'_>) -> bool {
    slot.raw.mode.get() >> 12 == file_type::REGULAR
        && slot.superblock.is_users_inode(slot.number)
        && !slot.flags().has(InodeFlags::ATTRIBUTE_VALUE)
}
