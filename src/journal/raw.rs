//! The on-disk structures of the jbd2 journal.
//!
//! Unlike the rest of ext4, they are big-endian. Only fast commits are little-endian.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::little_endian;

use crate::layout::on_disk;

/// The first four bytes of every journal block that is not a copy of a filesystem block.
pub(crate) const MAGIC: [u8; 4] = [0xC0, 0x3B, 0x39, 0x98];

on_disk! {
    /// `journal_header_t`
    struct RawHeader, 12 bytes {
        0x0 magic: [u8; 4],
        0x4 block_type: U32,
        /// The sequence number of the transaction that the block belongs to.
        0x8 sequence: U32,
    }
}

impl RawHeader {
    pub const DESCRIPTOR: u32 = 1;
    pub const COMMIT: u32 = 2;
    pub const SUPERBLOCK_V1: u32 = 3;
    pub const SUPERBLOCK_V2: u32 = 4;
    pub const REVOKE: u32 = 5;
}

on_disk! {
    /// `journal_superblock_t`. In version 1, the fields after `errno` have no meaning.
    struct RawJournalSuperblock, 1024 bytes {
        0x000 header: RawHeader,
        0x00C block_size: U32,
        0x010 maxlen: U32,
        0x014 first: U32,
        0x018 sequence: U32,
        0x01C start: U32,
        0x020 errno: U32,
        0x024 feature_compat: U32,
        0x028 feature_incompat: U32,
        0x02C feature_ro_compat: U32,
        0x030 uuid: [u8; 16],
        0x040 nr_users: U32,
        0x044 _unused_limits: [u8; 12],
        0x050 checksum_type: u8,
        0x051 _padding: [u8; 3],
        0x054 num_fc_blocks: U32,
        0x058 head: U32,
        0x05C _more_padding: [u8; 160],
        0x0FC checksum: U32,
        0x100 _users: [u8; 768],
    }
}

impl RawJournalSuperblock {
    pub const COMPAT_CHECKSUM_V1: u32 = 0x1;

    /// Declares revoke blocks. Linux reads them whether or not this flag is set.
    pub const INCOMPAT_REVOKE: u32 = 0x1;
    pub const INCOMPAT_64BIT: u32 = 0x2;
    pub const INCOMPAT_ASYNC_COMMIT: u32 = 0x4;
    pub const INCOMPAT_CHECKSUM_V2: u32 = 0x8;
    pub const INCOMPAT_CHECKSUM_V3: u32 = 0x10;
    pub const INCOMPAT_FAST_COMMIT: u32 = 0x20;

    /// The value of `checksum_type` for CRC32c.
    pub const CHECKSUM_CRC32C: u8 = 4;
}

on_disk! {
    /// `journal_block_tag_t` and `journal_block_tag3_t` combined. Both keep the flags and the block
    /// number at the same offsets. A `journal_block_tag_t` has only the first 8 to 14 bytes.
    struct RawTag, 16 bytes {
        0x0 block_lo: U32,
        0x4 checksum_v2: U16,
        0x6 flags: U16,
        0x8 block_hi: U32,
        0xC checksum_v3: U32,
    }
}

impl RawTag {
    /// The filesystem block begins with [`MAGIC`], which its journalled copy stores as zeros.
    pub const ESCAPED: u16 = 0x1;
    /// Without this flag, a UUID follows the tag.
    pub const SAME_UUID: u16 = 0x2;
    pub const LAST: u16 = 0x8;
}

on_disk! {
    /// `jbd2_journal_revoke_header_t`. The revoked block numbers follow it.
    struct RawRevokeHeader, 16 bytes {
        0x0 header: RawHeader,
        /// `r_count`: the number of bytes used in the revoke block, including this header.
        0xC count: U32,
    }
}

on_disk! {
    /// `struct commit_header`
    struct RawCommit, 64 bytes {
        0x00 header: RawHeader,
        0x0C checksum_type: u8,
        0x0D checksum_size: u8,
        0x0E _padding: [u8; 2],
        0x10 checksum: U32,
        0x14 _unused_checksums: [u8; 28],
        0x30 seconds: U64,
        0x38 _nanoseconds_and_padding: [u8; 8],
    }
}

impl RawCommit {
    /// The values of `checksum_type` and `checksum_size` for a version 1 checksum.
    pub const CRC32: (u8, u8) = (1, 4);
}

on_disk! {
    /// `struct ext4_fc_tl`, which starts each record of a fast commit.
    struct RawFastRecord, 4 bytes {
        0x0 tag: little_endian::U16,
        /// The length of the value that follows.
        0x2 length: little_endian::U16,
    }
}

impl RawFastRecord {
    pub const ADD_RANGE: u16 = 1;
    pub const DELETE_RANGE: u16 = 2;
    pub const CREATE: u16 = 3;
    pub const LINK: u16 = 4;
    pub const UNLINK: u16 = 5;
    pub const INODE: u16 = 6;
    pub const PAD: u16 = 7;
    pub const TAIL: u16 = 8;
    pub const HEAD: u16 = 9;
}
