//! The structures in a directory block, exactly as on disk.

use zerocopy::little_endian::{U16, U32};

use crate::inode::FileKind;
use crate::layout::on_disk;

on_disk! {
    /// `struct ext4_dir_entry_2`, without the name that follows it on disk.
    struct RawEntry, 8 bytes {
        0x0 inode: U32,
        /// The distance in bytes to the next entry.
        0x4 rec_len: U16,
        0x6 name_len: u8,
        /// The file type code, or 0 without the `filetype` feature.
        0x7 file_type: u8,
    }
}

/// The file kinds for a directory entry's `file_type` codes 1 to 7, in order.
pub(crate) const FILE_TYPES: [FileKind; 7] = [
    FileKind::Regular,
    FileKind::Directory,
    FileKind::CharDevice,
    FileKind::BlockDevice,
    FileKind::Fifo,
    FileKind::Socket,
    FileKind::Symlink,
];

on_disk! {
    /// `struct ext4_dir_entry_tail`, which ends a block of entries under `metadata_csum`.
    struct RawEntryTail, 12 bytes {
        0x0 marker: [u8; 8],
        0x8 checksum: U32,
    }
}

impl RawEntryTail {
    /// The header of the checksum tail. It looks like a free 12-byte entry with file type 0xDE, so
    /// older readers skip it.
    pub const MARKER: [u8; 8] = [0, 0, 0, 0, 12, 0, 0, 0xDE];
}

on_disk! {
    /// The start of an htree directory's first block: `struct dx_root`, without its `dx_entry` array.
    struct RawIndexRoot, 32 bytes {
        0x00 _dot_and_dot_dot: [u8; 24],
        0x18 reserved_zero: U32,
        0x1C hash_version: u8,
        0x1D info_length: u8,
        0x1E indirect_levels: u8,
        0x1F unused_flags: u8,
    }
}

/// The values of `hash_version`.
impl RawIndexRoot {
    pub const LEGACY: u8 = 0;
    pub const HALF_MD4: u8 = 1;
    pub const TEA: u8 = 2;
    pub const SIPHASH: u8 = 6;
}

on_disk! {
    /// `struct dx_entry`, called a *slot* in this crate: the lowest hash in a child block, and that
    /// child's logical block number.
    struct RawIndexSlot, 8 bytes {
        0x0 hash: U32,
        0x4 block: U32,
    }
}

on_disk! {
    /// `struct dx_countlimit`, which is stored in place of the hash in a node's first `dx_entry`.
    struct RawIndexCounts, 4 bytes {
        0x0 limit: U16,
        0x2 count: U16,
    }
}

on_disk! {
    /// `struct dx_tail`, which holds an htree node's checksum under `metadata_csum`. It follows the
    /// `dx_entry` array.
    struct RawIndexTail, 8 bytes {
        0x0 reserved: [u8; 4],
        0x4 checksum: U32,
    }
}
