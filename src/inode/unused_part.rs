//! Inodes in the part of a table that its descriptor calls unused.
//!
//! That part was never written and may hold anything, even the inodes of an earlier filesystem.
//! But a descriptor can be wrong about it: U-Boot leaves `bg_itable_unused` too high, and a backup
//! descriptor knows nothing of the files made since the backup was.

use super::InodeSlot;
use crate::error::Error;
use crate::source::{FullRead, Source};
use crate::volume::{Group, Superblock};

impl Group {
    /// Whether the unused part can hold inodes at all.
    pub fn may_hide_inodes(&self) -> bool {
        self.inode_bitmap.is_written || self.is_stale
    }

    /// Whether this is a backup descriptor of a group that has had inodes, so that there may well
    /// be more in the unused part. Linux fills a table from its start, and a deleted inode still
    /// verifies, so the first block shows whether it has had any.
    pub fn is_outgrown<S: Source>(
        &self,
        source: &S,
        superblock: &Superblock,
    ) -> Result<bool, Error<S::Error>> {
        if !self.is_stale || self.inode_bitmap.is_written {
            return Ok(self.is_stale);
        }
        let block = match FullRead::fetch_block(source, superblock.geometry, self.table_block) {
            // It may have had inodes, and looking for them finds out exactly what is unreadable.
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
    /// Whether a slot in the unused part is in use: if the bitmap marks it and it verifies.
    ///
    /// In an [outgrown](Group::is_outgrown) group, one of the two is enough, so that neither a
    /// damaged inode nor a damaged bitmap goes unnoticed. It then takes a checksum to tell an
    /// unmarked inode from one of an earlier filesystem.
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
