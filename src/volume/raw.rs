//! The superblock and the group descriptor, exactly as on disk.
//!
//! Fields have the kernel's names, without the prefix `s_` or `bg_`. Fields that this crate does not
//! use are merged into arrays whose names start with `_`.

use zerocopy::IntoBytes;
use zerocopy::little_endian::{I16, U16, U32, U64};

use crate::checksum::crc32c;
use crate::layout::{on_disk, part};

on_disk! {
    /// `struct ext4_super_block`
    struct RawSuperblock, 1024 bytes {
        0x000 inodes_count: U32,
        0x004 blocks_count_lo: U32,
        0x008 r_blocks_count_lo: U32,
        0x00C _free_counts: [u8; 8],
        0x014 first_data_block: U32,
        0x018 log_block_size: U32,
        0x01C log_cluster_size: U32,
        0x020 blocks_per_group: U32,
        0x024 clusters_per_group: U32,
        0x028 inodes_per_group: U32,
        0x02C mtime: U32,
        0x030 wtime: U32,
        0x034 mnt_count: U16,
        0x036 max_mnt_count: I16,
        0x038 magic: U16,
        0x03A state: U16,
        0x03C _errors_and_minor_revision: [u8; 4],
        0x040 lastcheck: U32,
        0x044 _check_interval: [u8; 4],
        0x048 creator_os: U32,
        0x04C rev_level: U32,
        0x050 _reserved_blocks_owner: [u8; 4],
        0x054 first_ino: U32,
        0x058 inode_size: U16,
        0x05A block_group_nr: U16,
        0x05C feature_compat: U32,
        0x060 feature_incompat: U32,
        0x064 feature_ro_compat: U32,
        0x068 uuid: [u8; 16],
        0x078 volume_name: [u8; 16],
        0x088 last_mounted: [u8; 64],
        0x0C8 _hints: [u8; 6],
        0x0CE reserved_gdt_blocks: U16,
        0x0D0 journal_uuid: [u8; 16],
        0x0E0 journal_inum: U32,
        0x0E4 journal_dev: U32,
        0x0E8 last_orphan: U32,
        0x0EC hash_seed: [U32; 4],
        0x0FC def_hash_version: u8,
        0x0FD jnl_backup_type: u8,
        0x0FE desc_size: U16,
        0x100 default_mount_opts: U32,
        0x104 first_meta_bg: U32,
        0x108 mkfs_time: U32,
        /// A copy of the journal inode's `i_block`, then the high and low halves of its size.
        0x10C jnl_blocks: [u8; 68],
        0x150 blocks_count_hi: U32,
        0x154 r_blocks_count_hi: U32,
        0x158 _free_count_and_extra_sizes: [u8; 8],
        0x160 flags: U32,
        0x164 _stride_and_mmp_interval: [u8; 4],
        0x168 mmp_block: U64,
        0x170 _stripe_and_flex_size: [u8; 5],
        0x175 checksum_type: u8,
        0x176 _padding: [u8; 2],
        0x178 kbytes_written: U64,
        0x180 _snapshots: [u8; 20],
        0x194 error_record: RawErrorRecord,
        0x200 _mount_options: [u8; 64],
        0x240 usr_quota_inum: U32,
        0x244 grp_quota_inum: U32,
        0x248 overhead_clusters: U32,
        0x24C backup_bgs: [U32; 2],
        0x254 _encryption_and_lost_found: [u8; 24],
        0x26C prj_quota_inum: U32,
        0x270 checksum_seed: U32,
        0x274 wtime_hi: u8,
        0x275 mtime_hi: u8,
        0x276 mkfs_time_hi: u8,
        0x277 lastcheck_hi: u8,
        0x278 first_error_time_hi: u8,
        0x279 last_error_time_hi: u8,
        0x27A first_error_errcode: u8,
        0x27B last_error_errcode: u8,
        0x27C encoding: U16,
        0x27E encoding_flags: U16,
        0x280 orphan_file_inum: U32,
        0x284 _reserved: [u8; 376],
        0x3FC checksum: U32,
    }
}

on_disk! {
    /// The part of the superblock from `EXT4_S_ERR_START` to `EXT4_S_ERR_END`.
    struct RawErrorRecord, 108 bytes {
        0x00 error_count: U32,
        0x04 first_error_time: U32,
        0x08 first_error_ino: U32,
        0x0C first_error_block: U64,
        0x14 first_error_func: [u8; 32],
        0x34 first_error_line: U32,
        0x38 last_error_time: U32,
        0x3C last_error_ino: U32,
        0x40 last_error_line: U32,
        0x44 last_error_block: U64,
        0x4C last_error_func: [u8; 32],
    }
}

impl RawSuperblock {
    pub const MAGIC: u16 = 0xEF53;
    /// The bit of `s_state` for a cleanly unmounted filesystem.
    pub const CLEAN: u16 = 0x1;
    /// The bit of `s_state` for a filesystem in which errors were detected.
    pub const HAS_ERRORS: u16 = 0x2;
    /// The value of `creator_os` for Linux.
    pub const OS_LINUX: u32 = 0;
    /// The value of `checksum_type` for CRC32c, the only one defined.
    pub const CHECKSUM_CRC32C: u8 = 1;
    /// The value of `jnl_backup_type` if `jnl_blocks` is filled in.
    pub const HAS_JOURNAL_ROOT: u8 = 1;
    /// The bit of `flags` that says names are hashed as unsigned bytes.
    pub const UNSIGNED_HASH: u32 = 0x2;
    /// The bit of `encoding_flags` that forbids names that are not valid UTF-8.
    pub const STRICT_ENCODING: u16 = 0x1;
    /// The bit of `encoding_flags` that forbids a linear search after a miss in an htree.
    pub const NO_COMPAT_FALLBACK: u16 = 0x2;
    /// The value of `encoding` for UTF-8 with Unicode 12.1, the only encoding defined.
    pub const UTF8_12_1: u16 = 1;

    /// Computes the checksum that `s_checksum` should hold under `metadata_csum`.
    pub fn compute_checksum(&self) -> u32 {
        crc32c(!0, part(self.as_bytes(), ..core::mem::offset_of!(Self, checksum)))
    }
}

on_disk! {
    /// `struct ext4_group_desc`. Without the `64bit` feature, only the first 32 bytes exist.
    struct RawDescriptor, 64 bytes {
        0x00 block_bitmap_lo: U32,
        0x04 inode_bitmap_lo: U32,
        0x08 inode_table_lo: U32,
        0x0C free_blocks_count_lo: U16,
        0x0E free_inodes_count_lo: U16,
        0x10 _directory_count_lo: [u8; 2],
        0x12 flags: U16,
        0x14 exclude_bitmap_lo: U32,
        0x18 block_bitmap_csum_lo: U16,
        0x1A inode_bitmap_csum_lo: U16,
        0x1C itable_unused_lo: U16,
        0x1E checksum: U16,
        0x20 block_bitmap_hi: U32,
        0x24 inode_bitmap_hi: U32,
        0x28 inode_table_hi: U32,
        0x2C free_blocks_count_hi: U16,
        0x2E free_inodes_count_hi: U16,
        0x30 _directory_count_hi: [u8; 2],
        0x32 itable_unused_hi: U16,
        0x34 exclude_bitmap_hi: U32,
        0x38 block_bitmap_csum_hi: U16,
        0x3A inode_bitmap_csum_hi: U16,
        0x3C _reserved: [u8; 4],
    }
}

impl RawDescriptor {
    /// The `bg_flags` bit for a group whose inode table and inode bitmap are uninitialised.
    pub const INODE_UNINIT: u16 = 0x1;
    /// The `bg_flags` bit for a group whose block bitmap is uninitialised.
    pub const BLOCK_UNINIT: u16 = 0x2;
}
