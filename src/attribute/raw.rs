//! The header of an attribute block, exactly as on disk. Its entries are those of an inode.

use zerocopy::little_endian::U32;

use crate::layout::on_disk;

on_disk! {
    /// `struct ext4_xattr_header`
    struct RawBlockHeader, 32 bytes {
        0x00 magic: U32,
        0x04 refcount: U32,
        0x08 blocks: U32,
        0x0C hash: U32,
        0x10 checksum: U32,
        0x14 _reserved: [u8; 12],
    }
}
