//! The on-disk layouts of the inode and of an xattr entry.
//!
//! Fields have the kernel's names, without the prefix `i_`, `l_i_` or `e_`. The halves of a split field
//! always end in `_lo` and `_hi`.

use core::mem::offset_of;

use zerocopy::little_endian::{U16, U32};

use crate::geometry::Geometry;
use crate::layout::{join_u64, on_disk, part, read_padded};
use crate::raw::ROOT_LEN;

on_disk! {
    /// The part of `struct ext4_inode` that every inode has.
    struct RawInode, 128 bytes {
        0x00 mode: U16,
        0x02 uid_lo: U16,
        0x04 size_lo: U32,
        0x08 atime: U32,
        0x0C ctime: U32,
        0x10 mtime: U32,
        0x14 dtime: U32,
        0x18 gid_lo: U16,
        0x1A links_count: U16,
        0x1C blocks_lo: U32,
        0x20 flags: U32,
        0x24 version_lo: U32,
        0x28 block: [u8; ROOT_LEN],
        0x64 generation: U32,
        0x68 file_acl_lo: U32,
        0x6C size_hi: U32,
        0x70 _obsolete: [u8; 4],
        0x74 blocks_hi: U16,
        0x76 file_acl_hi: U16,
        0x78 uid_hi: U16,
        0x7A gid_hi: U16,
        0x7C checksum_lo: U16,
        0x7E _reserved: [u8; 2],
    }
}

impl RawInode {
    /// `i_blocks` in sectors of 512 bytes.
    pub fn sector_count(&self, has_huge_files: bool, geometry: Geometry) -> u64 {
        if !has_huge_files {
            return self.blocks_lo.get().into();
        }
        let is_in_blocks = InodeFlags(self.flags.get()).has(InodeFlags::HUGE_FILE);
        let unit = if is_in_blocks { geometry.block_size() / 512 } else { 1 };
        join_u64(self.blocks_lo, self.blocks_hi.get()) * u64::from(unit)
    }
}

on_disk! {
    /// The extra fields that follow [`RawInode`] in an inode of more than 128 bytes. Only the first
    /// `extra_isize` bytes are in use; the in-inode xattrs come after them.
    struct RawInodeExtra, 32 bytes {
        0x00 extra_isize: U16,
        0x02 checksum_hi: U16,
        0x04 ctime_extra: U32,
        0x08 mtime_extra: U32,
        0x0C atime_extra: U32,
        0x10 crtime: U32,
        0x14 crtime_extra: U32,
        0x18 version_hi: U32,
        0x1C projid: U32,
    }
}

/// The parts of an inode that `stat` needs, as on disk. They are parsed only on request.
#[derive(Clone, Copy)]
pub(crate) struct RawStat {
    /// The inode's bytes from `i_mode` through `i_blocks_lo`.
    pub front: [u8; 0x20],
    /// The inode's bytes from `l_i_blocks_high` through `l_i_gid_high`.
    pub high_halves: [u8; 8],
    pub extra: RawInodeExtra,
}

impl RawStat {
    #[inline]
    pub fn of(inode: &[u8]) -> Self {
        Self {
            front: read_padded(inode),
            high_halves: read_padded(part(inode, offset_of!(RawInode, blocks_hi)..)),
            extra: read_padded(part(inode, size_of::<RawInode>()..)),
        }
    }
}

on_disk! {
    /// `struct ext4_xattr_entry`, without the name that follows it on disk.
    struct RawAttribute, 16 bytes {
        0x0 name_len: u8,
        0x1 name_index: u8,
        0x2 value_offs: U16,
        0x4 value_inum: U32,
        0x8 value_size: U32,
        0xC hash: U32,
    }
}

/// The file types, which are the top four bits of `mode`.
pub(crate) mod file_type {
    pub const FIFO: u16 = 0x1;
    pub const CHAR_DEVICE: u16 = 0x2;
    pub const DIRECTORY: u16 = 0x4;
    pub const BLOCK_DEVICE: u16 = 0x6;
    pub const REGULAR: u16 = 0x8;
    pub const SYMLINK: u16 = 0xA;
    pub const SOCKET: u16 = 0xC;
}

/// An inode's `i_flags`, or a single flag.
#[derive(Clone, Copy)]
pub(crate) struct InodeFlags(pub u32);

impl InodeFlags {
    pub const ENCRYPTED: Self = Self(0x800);
    /// `EXT4_INDEX_FL`: the directory has an htree index.
    pub const HASHED: Self = Self(0x1000);
    /// `blocks_lo` and `blocks_hi` count filesystem blocks, not sectors.
    pub const HUGE_FILE: Self = Self(0x4_0000);
    pub const EXTENTS: Self = Self(0x8_0000);
    /// `EXT4_EA_INODE_FL`: the inode holds the value of an extended attribute.
    pub const ATTRIBUTE_VALUE: Self = Self(0x20_0000);
    pub const INLINE_DATA: Self = Self(0x1000_0000);
    /// `EXT4_CASEFOLD_FL`: names in the directory are case-insensitive.
    pub const CASEFOLD: Self = Self(0x4000_0000);

    #[inline]
    pub const fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    pub const fn with(self, flag: Self, is_set: bool) -> Self {
        Self(if is_set { self.0 | flag.0 } else { self.0 & !flag.0 })
    }
}
