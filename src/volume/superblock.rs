//! The fields that are kept of the superblock.

use core::num::NonZeroU32;

use super::features::Features;
use crate::checksum::FsSeed;
use crate::geometry::{Geometry, SUPERBLOCK_OFFSET};

/// The size of an inode at revision 0, and of the part that every inode has.
pub(crate) const BASE_INODE_LEN: usize = 128;
/// The number of the root directory.
pub(crate) const ROOT_INODE: u32 = 2;
/// The inode whose blocks are the device's bad ones.
#[cfg(feature = "alloc")]
pub(crate) const BAD_BLOCKS_INODE: u32 = 1;
/// The inode that maps the reserved descriptor blocks.
pub(crate) const RESIZE_INODE: u32 = 7;
pub(super) const FIRST_ORDINARY_INODE: u32 = 11;

/// Every field has passed Linux's own checks, so arithmetic on them cannot overflow or divide by 0.
#[derive(Clone, Copy)]
pub(crate) struct Superblock {
    pub geometry: Geometry,
    pub features: Features,
    pub uuid: [u8; 16],
    /// Present under `metadata_csum`.
    pub seed: Option<FsSeed>,
    /// False if the caller chose to ignore checksums.
    pub verifies: bool,
    /// Linux verifies inode checksums only on a filesystem that it created.
    pub is_made_for_linux: bool,
    pub first_data_block: u32,
    pub blocks_per_group: u32,
    pub cluster_size: u64,
    pub inode_count: u32,
    pub inodes_per_group: u32,
    pub inode_len: usize,
    pub first_ordinary_inode: u32,
    /// The reserved inodes that must be in use: the root directory, the journal, the resize inode,
    /// and the user and group quota files. Each that the filesystem lacks is 0.
    pub required_inodes: [u32; 5],
    /// The user, group and project quota files, whether or not their feature is set.
    pub quota_inodes: [u32; 3],
    pub orphan_file: u32,
    /// The start of the chain of orphans, or 0.
    #[cfg(feature = "alloc")]
    pub last_orphan: u32,
    pub descriptor_len: usize,
    pub first_meta_group: u32,
    pub reserved_descriptor_blocks: u16,
    /// Under `sparse_super2`, the only groups that have a backup.
    pub backup_groups: [u32; 2],
    /// The group that this copy was read from, unless it is the primary superblock.
    pub backup_group: Option<NonZeroU32>,
    /// The seed of the hash in directory indexes.
    pub hash_seed: [u32; 4],
    pub has_unsigned_hash: bool,
    /// Under `casefold`, only valid UTF-8 can be a name in a directory that ignores case.
    pub has_strict_encoding: bool,
    /// `s_state`
    pub state: u16,
}

impl Superblock {
    /// Where this copy of the superblock lies, in bytes.
    pub fn offset(&self) -> u64 {
        self.backup_group.map_or(SUPERBLOCK_OFFSET, |group| {
            self.geometry.offset_of(self.group_blocks(group.get()).start)
        })
    }

    /// Whether the inode is neither reserved nor one of the filesystem's own files. A journal with
    /// an ordinary number is a user's: `tune2fs -j` makes one as `/.journal`.
    #[inline]
    pub fn is_users_inode(&self, number: u32) -> bool {
        number >= self.first_ordinary_inode
            && number != self.orphan_file
            && !self.quota_inodes.contains(&number)
    }

    /// The journal's inode, or 0 if the filesystem has no journal of its own.
    pub fn journal_inode(&self) -> u32 {
        self.required_inodes[1]
    }

    /// The seed, if there are checksums and the caller wants them verified.
    #[inline]
    pub fn seed_to_verify(&self) -> Option<FsSeed> {
        self.seed.filter(|_| self.verifies)
    }
}
