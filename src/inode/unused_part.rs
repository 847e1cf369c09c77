//! Finds inodes in the *unused part* of an inode table: the tail that `bg_itable_unused` counts.
//!
//! The unused part is supposed to be uninitialised, and may hold anything, even the inodes of an
//! earlier filesystem. But a group descriptor can be wrong about it: U-Boot leaves `bg_itable_unused`
//! too high, and a backup descriptor does not reflect files created after the backup was written.

use super::InodeSlot;
use crate::error::Error;
use crate::source::{FullRead, Source};
use crate::volume::{Group, Superblock};

impl Group {
    /// Whether inodes in use may exist in the part of the inode table that the descriptor marks as
    /// unused.
    pub fn may_hide_inodes(&self) -> bool {
        self.inode_bitmap.is_written || self.is_stale
    }

    /// Whether this is a backup descriptor for a group in which inodes have been allocated, so that
    /// its `bg_itable_unused` may well be too high.
    ///
    /// Linux fills an inode table from the start, and a deleted inode still passes verification, so
    /// the table's first block shows whether the group ever had inodes.
    pub fn is_outgrown<S: Source>(
        &self,
        source: &S,
        superblock: &Superblock,
    ) -> Result<bool, Error<S::Error>> {
        if !self.is_stale || self.inode_bitmap.is_written {
            return Ok(self.is_stale);
        }
        let block = match FullRead::fetch_block(source, superblock.geometry, self.table_block) {
            // Assume that the group has had inodes. Reading them will show exactly which are
            // unreadable.
            Err(Error::Source { .. }) => return Ok(true),
            block => block?,
        };
        let first = self.number * superblock.inodes_per_group + 1;
        let offset = self.inode_offset(superblock, 0);
        Ok(InodeSlot::all_in(block.as_ref(), first, offset, superblock)
            .any(|slot| slot.verify().is_ok()))
    }
}

impl InodeSlot<'_> {
    /// Whether a slot in the inode table's unused part (`bg_itable_unused`) is in use after all.
    /// Normally the bitmap must mark it and it must pass verification.
    ///
    /// If the group's backup descriptor is [out of date](Group::is_outgrown), either condition is
    /// enough, so that neither a corrupt inode nor a corrupt bitmap goes unnoticed. An unmarked inode
    /// then needs a checksum, to distinguish it from one left by an earlier filesystem.
    #[cold]
    pub fn is_in_use_in_unused_part(self, is_marked: bool, is_outgrown: bool) -> bool {
        let Ok(seems_in_use) = self.is_in_use(|| Ok::<_, core::convert::Infallible>(is_marked));
        let has_checksum = self.superblock.seed_to_verify().is_some();
        seems_in_use
            && match (is_marked, is_outgrown) {
                (true, true) => true,
                (true, false) => self.verify().is_ok(),
                (false, true) => has_checksum && self.verify().is_ok(),
                (false, false) => false,
            }
    }
}
