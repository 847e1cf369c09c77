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
    /// unused. That is ruled out only if a primary descriptor, not a backup, marks the group
    /// `INODE_UNINIT`.
    pub fn may_hide_inodes(&self) -> bool {
        self.inode_bitmap.is_written || self.is_stale
    }

    /// Whether this is a backup descriptor for a group in which inodes have been allocated. Linux
    /// does not update backups, so its `bg_itable_unused` may then be too high.
    ///
    /// If the backup says `INODE_UNINIT`, this looks for a valid inode in the inode table's first
    /// block. Linux fills a table from the start, and a deleted inode still passes verification, so
    /// that block shows whether the group ever had inodes.
    pub fn is_outgrown<S: Source>(
        &self,
        source: &S,
        superblock: &Superblock,
    ) -> Result<bool, Error<S::Error>> {
        if !self.is_stale || self.inode_bitmap.is_written {
            return Ok(self.is_stale);
        }
        let block = match FullRead::fetch_block(source, superblock.geometry, self.table_block) {
            // After an I/O error, assume that the group has had inodes. The caller then tries to read
            // them, and reports exactly which are unreadable.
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
    /// Normally its bit in the inode bitmap must be set (`is_marked`) and it must pass verification.
    ///
    /// If the group's descriptor is an [outdated backup](Group::is_outgrown) (`is_outgrown`), either
    /// condition is enough, so that neither a corrupt inode nor a corrupt bitmap goes unnoticed. An
    /// inode whose bit is clear then needs a correct checksum, to distinguish it from one left by an
    /// earlier filesystem.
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
