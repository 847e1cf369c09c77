//! An inode as it lies in the table.

use core::array::from_fn;
use core::ops::Range;

use super::features::Feature;
use super::fields::{array_at, part, split_u32_at, split_u64_at, u16_at, u32_at};
use super::superblock::{BASE_INODE_LEN, Superblock};
use crate::checksum::{Checksums, InodeSeed, crc32c_each, inode_identity};
use crate::error::Fault;
use crate::raw::ROOT_LEN;
use crate::run::LOGICAL_END;

/// The number of the root directory.
pub(super) const ROOT_INODE: u32 = 2;
pub(super) const I_BLOCK_OFFSET: usize = 0x28;
const CHECKSUM_LOW: usize = 0x7C;
const CHECKSUM_HIGH: usize = 0x82;
/// The two 8-byte words that hold those halves.
const CHECKSUM_WORDS: Range<usize> = 0x78..0x88;

const ENCRYPTED: u32 = 0x800;
const HASHED: u32 = 0x1000;
const EXTENTS: u32 = 0x8_0000;
const INLINE_DATA: u32 = 0x1000_0000;

/// What kind of file an [`Inode`](crate::Inode) is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileKind {
    /// A regular file. So are the journal, the list of bad blocks and their like.
    Regular,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
}

/// What an [`Inode`](crate::Inode)'s `i_block` holds. One filesystem may have all of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Storage {
    /// The root of an extent tree.
    Extents,
    /// The root of an indirect map, as in ext2 and ext3.
    Indirect,
    /// The data itself, which may go on in the rest of the inode.
    Inline,
    /// The target of a symbolic link.
    ShortSymlink,
    /// A device number, or nothing: the inode is a device, FIFO or socket.
    Special,
}

impl Storage {
    /// Whether the inode has a [tree](crate::Inode::tree).
    #[inline]
    #[must_use]
    pub const fn has_tree(self) -> bool {
        matches!(self, Self::Extents | Self::Indirect)
    }
}

/// The seeds of several inodes, and the checksums that their bytes give.
pub(super) struct Sums<const N: usize> {
    seeds: [u32; N],
    sums: [u32; N],
}

/// The bytes of one inode, of which nothing is known yet.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    pub bytes: &'a [u8],
    /// The start of `bytes`, whose fields need no bounds checks.
    base: &'a [u8; BASE_INODE_LEN],
    pub number: u32,
    pub superblock: &'a Superblock,
}

impl<'a> Record<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8], number: u32, superblock: &'a Superblock) -> Self {
        Self {
            bytes,
            base: bytes.first_chunk().unwrap_or(&[0; BASE_INODE_LEN]),
            number,
            superblock,
        }
    }

    #[inline]
    fn mode(&self) -> u16 {
        u16_at(self.base, 0)
    }

    #[inline]
    fn has_flag(&self, flag: u32) -> bool {
        u32_at(self.base, 0x20) & flag != 0
    }

    #[inline]
    fn is_reserved(&self) -> bool {
        self.number < self.superblock.first_ordinary_inode
    }

    #[inline]
    pub fn i_block_and_generation(&self) -> [u8; ROOT_LEN + 4] {
        array_at(self.base, I_BLOCK_OFFSET)
    }

    #[inline]
    fn generation(&self) -> u32 {
        u32_at(self.base, 0x64)
    }

    #[inline]
    pub fn is_encrypted(&self) -> bool {
        self.has_flag(ENCRYPTED)
    }

    #[inline]
    pub fn is_hashed(&self) -> bool {
        self.has_flag(HASHED)
    }

    /// Whether a directory holds the inode, or it is reserved, and so needs none.
    #[inline]
    pub fn is_linked(&self) -> bool {
        u16_at(self.base, 0x1A) > 0 || self.is_reserved()
    }

    /// The bitmap marks every reserved inode, but most hold nothing, not even a checksum. The
    /// list of bad blocks has no mode either, and counts once it has a block.
    #[inline]
    pub fn is_spare(&self) -> bool {
        self.is_reserved()
            && self.number != ROOT_INODE
            && self.mode() == 0
            && array_at(self.base, I_BLOCK_OFFSET) == [0; ROOT_LEN]
    }

    /// The block of extended attributes, or 0.
    #[inline]
    pub fn attribute_block(&self) -> u64 {
        let high =
            if self.superblock.features.has(Feature::WIDE) { u16_at(self.base, 0x76) } else { 0 };
        u64::from(high) << 32 | u64::from(u32_at(self.base, 0x68))
    }

    #[inline]
    fn extra_len(&self) -> u16 {
        u16_at(self.bytes, BASE_INODE_LEN)
    }

    /// Checks the fields that say where other things lie.
    #[inline]
    pub fn check_layout(&self) -> Result<(), Fault> {
        let extra = self.extra_len();
        let fits =
            extra.is_multiple_of(4) && BASE_INODE_LEN + usize::from(extra) <= self.bytes.len();
        Fault::require(fits, "i_extra_isize", extra, "a multiple of 4 that fits in the inode")?;
        let block = self.attribute_block();
        Fault::require(
            block == 0 || self.superblock.geometry.holds(block, 1),
            "i_file_acl",
            block,
            "a block within the filesystem",
        )
    }

    /// Computes the checksums of several inodes together, which is faster than one by one. `None`
    /// if there are none to verify.
    #[inline]
    pub fn sum_all<const N: usize>(
        records: &[Self; N],
        superblock: &Superblock,
    ) -> Option<Sums<N>> {
        let seed = superblock.seed_to_verify()?;
        let identities: [_; N] =
            from_fn(|at| inode_identity(records[at].number, records[at].generation()));
        let blanked: [_; N] = from_fn(|at| records[at].words_with_checksum_blanked());
        let Range { start, end } = CHECKSUM_WORDS;
        let blanked_len = end.min(records[0].bytes.len()).saturating_sub(start);

        let mut seeds = [seed.0; N];
        crc32c_each(&mut seeds, &from_fn(|at| &identities[at][..]));
        let mut sums = seeds;
        crc32c_each(&mut sums, &from_fn(|at| &records[at].base[..start]));
        crc32c_each(&mut sums, &from_fn(|at| &blanked[at].as_flattened()[..blanked_len]));
        crc32c_each(&mut sums, &from_fn(|at| part(records[at].bytes, end..)));
        Some(Sums { seeds, sums })
    }

    /// Verifies the inode, which was number `at` in [`Self::sum_all`], and says how to treat the
    /// checksums of its blocks.
    #[inline]
    pub fn verify_checksum<const N: usize>(
        &self,
        sums: Option<&Sums<N>>,
        at: usize,
    ) -> Result<Checksums, Fault> {
        let Some(Sums { seeds, sums }) = sums else {
            return Ok(if self.superblock.seed.is_some() {
                Checksums::Ignore
            } else {
                Checksums::Absent
            });
        };
        let bits = if self.superblock.is_made_for_linux { self.checksum_bits() } else { 0 };
        Fault::compare_sums(
            split_u32_at(self.bytes, CHECKSUM_LOW, CHECKSUM_HIGH) & bits,
            sums[at] & bits,
        )?;
        Ok(Checksums::Verify(InodeSeed(seeds[at])))
    }

    /// The high half of the checksum is stored only if the extra fields reach it.
    #[inline]
    fn checksum_bits(&self) -> u32 {
        if self.extra_len() >= 4 { u32::MAX } else { 0xFFFF }
    }

    /// The sum covers the inode with zeros in place of the sum itself.
    #[inline]
    fn words_with_checksum_blanked(&self) -> [[u8; 8]; 2] {
        let bits = u64::from(self.checksum_bits());
        let blanked = |offset: usize, bits: u64| {
            let word = u64::from_le_bytes(array_at(self.bytes, offset - offset % 8));
            (word & !(bits << (8 * (offset % 8)))).to_le_bytes()
        };
        [blanked(CHECKSUM_LOW, bits & 0xFFFF), blanked(CHECKSUM_HIGH, bits >> 16)]
    }

    #[inline]
    pub fn kind(&self) -> Result<FileKind, Fault> {
        // Most inodes are regular files, and this spares them a jump through a table.
        if self.mode() >> 12 == 0x8 {
            return Ok(FileKind::Regular);
        }
        Ok(match self.mode() >> 12 {
            0x1 => FileKind::Fifo,
            0x2 => FileKind::CharDevice,
            0x4 => FileKind::Directory,
            0x6 => FileKind::BlockDevice,

            0xA => FileKind::Symlink,
            0xC => FileKind::Socket,
            0 if self.is_reserved() && self.number != ROOT_INODE => FileKind::Regular,
            _ => {
                return Err(Fault::Field {
                    field: "i_mode",
                    found: self.mode().into(),
                    expected: "one of the seven file types",
                });
            }
        })
    }

    #[inline]
    pub fn size(&self, kind: FileKind) -> Result<u64, Fault> {
        // In other inodes, ext2 used the high half for something else.
        let is_wide = kind == FileKind::Regular || self.superblock.features.has(Feature::LARGE_DIR);
        let size = if is_wide {
            split_u64_at(self.base, 0x4, 0x6C)
        } else {
            u32_at(self.base, 0x4).into()
        };
        let geometry = self.superblock.geometry;
        if kind == FileKind::Symlink {
            let fits = (1..=geometry.block_size().into()).contains(&size);
            Fault::require(fits, "i_size", size, "from 1 to the block size, in a symbolic link")?;
        }
        Fault::require(
            size <= geometry.offset_of(LOGICAL_END),
            "i_size",
            size,
            "at most 2^32 blocks",
        )?;
        Ok(size)
    }

    #[inline]
    pub fn storage(&self, kind: FileKind, size: u64) -> Result<Storage, Fault> {
        if !matches!(kind, FileKind::Regular | FileKind::Directory | FileKind::Symlink) {
            Ok(Storage::Special)
        } else if self.has_flag(INLINE_DATA) {
            let flags = u32_at(self.base, 0x20);
            Fault::require(
                !self.has_flag(EXTENTS),
                "i_flags",
                flags,
                "marked for inline data or extents, not both",
            )?;
            Ok(Storage::Inline)
        } else if kind == FileKind::Symlink && self.is_short_symlink(size) {
            Fault::require(
                size < ROOT_LEN as u64,
                "i_size",
                size,
                "below 60, in a symbolic link without blocks",
            )?;
            Ok(Storage::ShortSymlink)
        } else if self.has_flag(EXTENTS) {
            Ok(Storage::Extents)
        } else {
            Ok(Storage::Indirect)
        }
    }

    /// Linux goes by whether the link owns any block but its attributes'. Under `ea_inode` the
    /// block count includes other inodes' blocks, and the size decides.
    fn is_short_symlink(&self, size: u64) -> bool {
        if self.superblock.features.has(Feature::EA_INODE) {
            return size < ROOT_LEN as u64;
        }
        let attribute_sectors =
            if self.attribute_block() == 0 { 0 } else { self.superblock.cluster_size / 512 };
        u64::from(u32_at(self.base, 0x1C)) <= attribute_sectors
    }
}
