//! Decides whether a slot of an inode table is in use, and validates its fields.

use core::mem::offset_of;

use zerocopy::{FromBytes, IntoBytes};

use super::kind::{FileKind, Storage};
use super::raw::{InodeFlags, RawInode, RawInodeExtra, file_type};
use crate::error::Fault;
use crate::layout::{join_u64, part, read_padded};
use crate::node::Pointers;
use crate::raw::ROOT_LEN;
use crate::run::LOGICAL_END;
use crate::volume::{BASE_INODE_LEN, Feature, ROOT_INODE, Superblock};

/// One slot of an inode table. Its bytes have not been verified and may be garbage.
#[derive(Clone, Copy)]
pub(crate) struct InodeSlot<'a> {
    pub bytes: &'a [u8],
    /// The first 128 bytes of `bytes`, viewed as an on-disk inode.
    pub raw: &'a RawInode,
    pub number: u32,
    /// The slot's byte offset in the source.
    pub offset: u64,
    pub superblock: &'a Superblock,
}

impl<'a> InodeSlot<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8], number: u32, offset: u64, superblock: &'a Superblock) -> Self {
        const BLANK: &RawInode = zerocopy::transmute_ref!(&[0_u8; BASE_INODE_LEN]);
        let raw = RawInode::ref_from_prefix(bytes).map_or(BLANK, |(raw, _)| raw);
        Self { bytes, raw, number, offset, superblock }
    }

    /// Splits `bytes` into inode slots. The bytes were read from `offset` and start with inode
    /// `first`.
    pub fn all_in(
        bytes: &'a [u8],
        first: u32,
        offset: u64,
        superblock: &'a Superblock,
    ) -> impl Iterator<Item = Self> {
        let offsets = (offset..=u64::MAX).step_by(superblock.inode_len);
        (bytes.chunks_exact(superblock.inode_len).zip(first..=u32::MAX).zip(offsets))
            .map(move |((bytes, number), offset)| Self::new(bytes, number, offset, superblock))
    }

    /// Validates the inode's fields, but not its checksum. Returns the file's kind, size and storage.
    #[inline(always)]
    pub fn parse_fields(&self) -> Result<(FileKind, u64, Storage), Fault> {
        self.check_layout()?;
        let kind = self.kind()?;
        let size = self.size(kind)?;
        Ok((kind, size, self.storage(kind, size)?))
    }

    /// The extra fields after the first 128 bytes, or all zeros for a 128-byte inode.
    #[inline]
    pub fn extra(&self) -> &'a RawInodeExtra {
        const BLANK: &RawInodeExtra = zerocopy::transmute_ref!(&[0_u8; 32]);
        match self.bytes.get(BASE_INODE_LEN..BASE_INODE_LEN + size_of::<RawInodeExtra>()) {
            Some(bytes) => RawInodeExtra::ref_from_bytes(bytes).unwrap_or(BLANK),
            None => BLANK,
        }
    }

    #[inline]
    pub fn flags(&self) -> InodeFlags {
        InodeFlags(self.raw.flags.get())
    }

    #[inline]
    fn is_reserved(&self) -> bool {
        self.number < self.superblock.first_ordinary_inode
    }

    #[inline]
    pub fn i_block_and_generation(&self) -> [u8; ROOT_LEN + 4] {
        read_padded(part(self.raw.as_bytes(), offset_of!(RawInode, block)..))
    }

    #[inline]
    fn has_links(&self) -> bool {
        self.raw.links_count.get() > 0
    }

    /// Whether the inode is in use. `is_marked` reads its bit in the inode bitmap.
    ///
    /// As in Linux, a nonzero link count is enough, so a corrupt bitmap hides no file. With no links,
    /// the bitmap decides: the file may be deleted but still open, or its inode may have been wiped.
    /// A reserved inode is in use unless it is [empty](Self::is_empty_reserved).
    #[inline]
    pub fn is_in_use<E>(&self, is_marked: impl FnOnce() -> Result<bool, E>) -> Result<bool, E> {
        if self.is_reserved() {
            Ok(!self.is_empty_reserved())
        } else if self.has_links() {
            Ok(true)
        } else {
            is_marked()
        }
    }

    /// Whether this is a reserved inode that the superblock does not require to be in use.
    #[inline]
    fn is_optional(&self) -> bool {
        self.is_reserved() && !self.superblock.required_inodes.contains(&self.number)
    }

    /// Whether this is an unused reserved inode: the superblock does not require it, and both
    /// `i_mode` and `i_block` are zero.
    ///
    /// The inode bitmap cannot tell, because it marks every reserved inode, although most hold
    /// nothing, not even a checksum. `i_mode` alone cannot either: it is 0 in the bad blocks inode
    /// even when that is in use.
    #[inline]
    fn is_empty_reserved(&self) -> bool {
        self.is_optional() && self.raw.mode.get() == 0 && self.raw.block == [0; ROOT_LEN]
    }

    /// `i_file_acl`: the inode's xattr block, or 0 if it has none.
    #[inline]
    pub fn attribute_block(&self) -> u64 {
        let high = if self.superblock.features.has(Feature::WIDE) {
            self.raw.file_acl_hi.get()
        } else {
            0
        };
        join_u64(self.raw.file_acl_lo, high)
    }

    /// Validates `i_extra_isize` and `i_file_acl`, which locate the inode's extra fields and xattrs.
    #[inline]
    pub fn check_layout(&self) -> Result<(), Fault> {
        let extra = self.extra().extra_isize.get();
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
        // Fast path: most inodes are regular files, and testing for them first avoids the jump table
        // that the `match` in `FileKind::from_mode` compiles to.
        if self.raw.mode.get() >> 12 == file_type::REGULAR && self.number != ROOT_INODE {
            return Ok(FileKind::Regular);
        }
        let impossible = |expected| Fault::Field {
            field: "i_mode",
            found: self.raw.mode.get().into(),
            expected,
        };
        match FileKind::from_mode(self.raw.mode.get()) {
            Some(FileKind::Directory) => Ok(FileKind::Directory),
            _ if self.number == ROOT_INODE => Err(impossible("S_IFDIR for the root inode")),
            Some(kind) => Ok(kind),
            None if self.raw.mode.get() >> 12 == 0 && self.is_optional() => Ok(FileKind::Regular),
            None => Err(impossible("one of the seven file types")),
        }
    }

    #[inline]
    pub fn size(&self, kind: FileKind) -> Result<u64, Fault> {
        // ext2 had `i_dir_acl` where `i_size_high` is now, so the high half of the size counts only
        // in a regular file, or under `large_dir`.
        let is_wide = kind == FileKind::Regular || self.superblock.features.has(Feature::LARGE_DIR);
        let size = if is_wide {
            join_u64(self.raw.size_lo, self.raw.size_hi)
        } else {
            self.raw.size_lo.get().into()
        };
        let geometry = self.superblock.geometry;
        if kind == FileKind::Directory {
            Fault::require(
                size > 0 || !self.has_links(),
                "i_size",
                size,
                "above 0 for a directory",
            )?;
        } else if kind == FileKind::Symlink {
            let fits = (1..=geometry.block_size().into()).contains(&size);
            Fault::require(fits, "i_size", size, "from 1 to the block size for a symbolic link")?;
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
        let Some(storage) = Storage::choose(kind, self.flags(), || self.is_short_symlink(size))
        else {
            let expected =
                "set for inline data or extents (EXT4_INLINE_DATA_FL, EXT4_EXTENTS_FL), not both";
            return Err(Fault::Field { field: "i_flags", found: self.flags().0.into(), expected });
        };
        if storage == Storage::ShortSymlink {
            let fits = size < ROOT_LEN as u64;
            Fault::require(fits, "i_size", size, "below 60 for a fast symbolic link")?;
        } else if storage == Storage::Indirect {
            let geometry = self.superblock.geometry;
            let fits = geometry.blocks_for(size) <= Pointers::reach(geometry);
            Fault::require(fits, "i_size", size, "addressable by indirect blocks")?;
        }
        Ok(storage)
    }

    /// Whether this is a fast symlink, whose target is stored in `i_block`. As in Linux, it is one if
    /// it owns no blocks other than an xattr block. Under `ea_inode`, `i_blocks` also counts the
    /// blocks of EA inodes, so the size decides instead.
    fn is_short_symlink(&self, size: u64) -> bool {
        if self.superblock.features.has(Feature::EA_INODE) {
            return size < ROOT_LEN as u64;
        }
        let attribute_sectors =
            if self.attribute_block() == 0 { 0 } else { self.superblock.cluster_size / 512 };
        self.sector_count() <= attribute_sectors
    }

    /// `i_blocks` in 512-byte sectors, which counts the file's data, tree nodes and xattr block.
    pub fn sector_count(&self) -> u64 {
        self.raw.sector_count(
            self.superblock.features.has(Feature::HUGE_FILE),
            self.superblock.geometry,
        )
    }
}
