//! An inode as it lies in the table.

use super::features::Feature;
use super::fields::{array_at, split_u64_at, u16_at, u32_at};
use super::kind::{FileKind, Storage};
use super::superblock::{BASE_INODE_LEN, ROOT_INODE, Superblock};

use crate::error::Fault;
use crate::node::Pointers;
use crate::raw::ROOT_LEN;
use crate::run::LOGICAL_END;

pub(super) const I_BLOCK_OFFSET: usize = 0x28;

const ENCRYPTED: u32 = 0x800;
const HASHED: u32 = 0x1000;
const EXTENTS: u32 = 0x8_0000;
const INLINE_DATA: u32 = 0x1000_0000;

/// The bytes of one inode, of which nothing is known yet.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    pub bytes: &'a [u8],
    /// The start of `bytes`, whose fields need no bounds checks.
    pub base: &'a [u8; BASE_INODE_LEN],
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
    pub fn generation(&self) -> u32 {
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

    #[inline]
    fn has_links(&self) -> bool {
        u16_at(self.base, 0x1A) > 0
    }

    /// A link settles it, as for Linux, so a damaged bitmap hides no file. Without one, the bitmap
    /// is asked: the file may be unlinked but open, or its inode may have been wiped.
    #[inline]
    pub fn is_in_use<E>(&self, is_marked: impl FnOnce() -> Result<bool, E>) -> Result<bool, E> {
        if self.is_reserved() {
            Ok(!self.is_spare())
        } else if self.has_links() {
            Ok(true)
        } else {
            is_marked()
        }
    }

    /// Whether it is reserved, and the superblock calls for nothing in it.
    #[inline]
    fn is_optional(&self) -> bool {
        self.is_reserved() && !self.superblock.required_inodes.contains(&self.number)
    }

    /// The bitmap marks every reserved inode, but most hold nothing, not even a checksum. The
    /// list of bad blocks has no mode either, and counts once it has a block.
    #[inline]
    fn is_spare(&self) -> bool {
        self.is_optional()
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
    pub fn extra_len(&self) -> u16 {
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

    #[inline]
    pub fn kind(&self) -> Result<FileKind, Fault> {
        // Most inodes are regular files, and this spares them a jump through a table.
        if self.mode() >> 12 == 0x8 && self.number != ROOT_INODE {
            return Ok(FileKind::Regular);
        }
        let impossible =
            |expected| Fault::Field { field: "i_mode", found: self.mode().into(), expected };
        Ok(match self.mode() >> 12 {
            0x4 => FileKind::Directory,
            _ if self.number == ROOT_INODE => {
                return Err(impossible("that of a directory, in the root"));
            }
            0x1 => FileKind::Fifo,
            0x2 => FileKind::CharDevice,
            0x6 => FileKind::BlockDevice,
            0xA => FileKind::Symlink,
            0xC => FileKind::Socket,
            0 if self.is_optional() => FileKind::Regular,
            _ => return Err(impossible("one of the seven file types")),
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
        if kind == FileKind::Directory {
            Fault::require(
                size > 0 || !self.has_links(),
                "i_size",
                size,
                "above 0, in a directory",
            )?;
        } else if kind == FileKind::Symlink {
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
            let geometry = self.superblock.geometry;
            let fits = geometry.blocks_for(size) <= Pointers::reach(geometry);
            Fault::require(fits, "i_size", size, "within the reach of an indirect map")?;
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
