//! Verifies an inode table slot and parses it into a `ParsedInode`.

use super::checksum::BatchChecksums;
use super::kind::{FileKind, Storage};
use super::raw::InodeFlags;
use super::slot::InodeSlot;
use crate::checksum::{Checksums, InodeSeed};
use crate::error::{Damage, Fault, Structure};
use crate::geometry::Geometry;
use crate::raw::ROOT_LEN;
use crate::volume::{Feature, Superblock};

/// The fields of a verified inode, with the filesystem parameters needed to read its contents.
///
/// `repr(C)` stops the compiler from reordering the fields, so that `i_block` stays last. The scan
/// over all inodes is slower with `i_block` first.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct ParsedInode {
    pub size: u64,
    /// `i_file_acl`: the inode's xattr block, or 0 if it has none.
    pub attribute_block: u64,
    /// The inode's byte offset in the source.
    pub offset: u64,
    pub geometry: Geometry,
    pub checksums: Checksums,
    pub number: u32,
    /// The filesystem's highest inode number.
    pub inode_count: u32,
    pub flags: InodeFlags,
    pub(super) format: InodeFormat,
    pub life: Life,
    pub kind: FileKind,
    pub storage: Storage,
    /// `i_block` followed by `i_generation`. They are adjacent on disk, and are kept in one array
    /// because copying 64 bytes is faster than copying the 60 of `i_block` alone.
    pub(super) i_block_and_generation: [u8; ROOT_LEN + 4],
}

/// The inode size and the `huge_file` and `project` features from the superblock, packed into one
/// byte.
#[derive(Clone, Copy)]
pub(super) struct InodeFormat(u8);

impl InodeFormat {
    const LENGTH_LOG2: u8 = 0x1F;
    const HUGE_FILES: u8 = 0x20;
    const PROJECTS: u8 = 0x40;

    #[inline]
    pub fn new(superblock: &Superblock) -> Self {
        let bit = |feature, bit| u8::from(superblock.features.has(feature)) * bit;
        let features =
            bit(Feature::HUGE_FILE, Self::HUGE_FILES) | bit(Feature::PROJECT, Self::PROJECTS);
        Self(superblock.inode_len.trailing_zeros() as u8 | features)
    }

    pub const fn has_huge_files(self) -> bool {
        self.0 & Self::HUGE_FILES != 0
    }

    pub const fn has_projects(self) -> bool {
        self.0 & Self::PROJECTS != 0
    }
}

/// Whether a file is linked or deleted, according to `i_links_count` and `i_dtime`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Life {
    Linked,
    /// The inode has links, but `i_dtime` is not 0. That is valid only on the orphan list, where
    /// `i_dtime` holds the number of the next orphan.
    LinkedWithDtime,
    /// The inode has no links, although the file may still have been open.
    Deleted,
}

impl ParsedInode {
    /// The size in bytes of the on-disk inode (`s_inode_size`).
    #[inline]
    pub fn length(&self) -> usize {
        1 << (self.format.0 & InodeFormat::LENGTH_LOG2)
    }

    /// An upper bound on the bytes of inline data stored in the inode: the smaller of `i_size` and
    /// the inode's size. `i_size` alone is a poor bound, since an inline file's can be far larger
    /// than its inode.
    pub fn inline_bound(&self) -> u64 {
        self.size.min(self.length() as u64)
    }

    #[inline]
    pub fn i_block(&self) -> &[u8; ROOT_LEN] {
        self.i_block_and_generation.first_chunk().unwrap_or(&[0; ROOT_LEN])
    }

    #[inline]
    pub fn generation(&self) -> u32 {
        self.i_block_and_generation.last_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes))
    }

    /// The inode table block that contains this inode.
    #[inline]
    pub fn block(&self) -> u64 {
        self.geometry.block_at(self.offset)
    }

    /// The seed for the checksums of the inode's blocks, if they are to be verified.
    pub fn seed(&self) -> Option<InodeSeed> {
        self.checksums.seed()
    }

    /// Checks that `target`, which is all or part of this symlink's target, contains no NUL byte.
    pub fn check_link_target(&self, target: &[u8]) -> Result<(), Damage> {
        Fault::require(!target.contains(&0), "a byte of the symlink's target", 0_u8, "non-zero")
            .map_err(|fault| self.damage(Structure::Inode, self.block(), fault))
    }

    /// Builds a `Damage` for a `structure` that belongs to this inode and is stored in `block`.
    pub fn damage(&self, structure: Structure, block: u64, fault: Fault) -> Damage {
        Damage::new(structure, block, fault).in_inode(self.number)
    }

    #[inline(always)]
    pub(super) fn new(slot: &InodeSlot<'_>, checked: Checked, format: InodeFormat) -> Self {
        let Checked { checksums, kind, size, storage } = checked;
        Self {
            number: slot.number,
            kind,
            storage,
            size,
            i_block_and_generation: slot.i_block_and_generation(),
            flags: slot.flags(),
            attribute_block: slot.attribute_block(),
            offset: slot.offset,
            format,
            life: match (slot.raw.links_count.get(), slot.raw.dtime.get()) {
                (0, _) => Life::Deleted,
                (_, 0) => Life::Linked,
                _ => Life::LinkedWithDtime,
            },
            geometry: slot.superblock.geometry,
            checksums,
            inode_count: slot.superblock.inode_count,
        }
    }
}

/// The values derived while validating an inode, from which a `ParsedInode` is built.
pub(super) struct Checked {
    checksums: Checksums,
    kind: FileKind,
    size: u64,
    storage: Storage,
}

impl InodeSlot<'_> {
    /// Verifies the inode's checksum and fields.
    pub fn verify(&self) -> Result<ParsedInode, Damage> {
        let checked = self.check(Self::compute_checksums(&[*self], self.superblock).as_ref(), 0)?;
        Ok(ParsedInode::new(self, checked, InodeFormat::new(self.superblock)))
    }

    /// Verifies this inode's fields, and compares its stored checksum with the computed one at
    /// `index` in `batch`. The caller builds the [`ParsedInode`] from the result, because returning
    /// that larger struct in a `Result` slows the inode scan by 10%.
    #[inline(always)]
    pub(super) fn check<const N: usize>(
        &self,
        batch: Option<&BatchChecksums<N>>,
        index: usize,
    ) -> Result<Checked, Damage> {
        let damage = |fault| self.damage(fault);
        let checksums = self.verify_checksum(batch, index).map_err(damage)?;
        let (kind, size, storage) = self.parse_fields().map_err(damage)?;
        Ok(Checked { checksums, kind, size, storage })
    }

    #[cold]
    fn damage(&self, fault: Fault) -> Damage {
        let block = self.superblock.geometry.block_at(self.offset);
        Damage::new(Structure::Inode, block, fault).in_inode(self.number)
    }
}
