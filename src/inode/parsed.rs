//! From a slot to a verified inode, and what is kept of it.

use super::checksum::Sums;
use super::kind::{FileKind, Storage};
use super::raw::InodeFlags;
use super::slot::InodeSlot;
use crate::checksum::{Checksums, InodeSeed};
use crate::error::{Damage, Fault, Structure};
use crate::geometry::Geometry;
use crate::raw::ROOT_LEN;
use crate::volume::{Feature, Superblock};

/// The fields of a verified inode, and what its readers need to know of the filesystem.
///
/// The field order is fixed, with `i_block` last, because the scan is slower with it at the front.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct ParsedInode {
    pub size: u64,
    /// 0 if there is none.
    pub attribute_block: u64,
    /// Where the inode lies in the source.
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
    /// The two are adjacent on disk, and 64 bytes copy faster than 60.
    pub(super) i_block_and_generation: [u8; ROOT_LEN + 4],
}

/// What the superblock says of every inode, in one byte.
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

/// What the link count and `i_dtime` say of a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Life {
    Linked,
    /// It has a link, but `i_dtime` is not 0. Only an orphan's may be: it names the next one.
    LinkedWithDtime,
    /// It has no link, but may still have been open.
    Deleted,
}

impl ParsedInode {
    /// The inode's size in the table.
    #[inline]
    pub fn length(&self) -> usize {
        1 << (self.format.0 & InodeFormat::LENGTH_LOG2)
    }

    /// How many bytes of data the inode itself may hold. An inline file can be far longer.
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

    /// The block that holds the inode.
    #[inline]
    pub fn block(&self) -> u64 {
        self.geometry.block_at(self.offset)
    }

    /// The seed for the checksums of the inode's blocks, if they are to be verified.
    pub fn seed(&self) -> Option<InodeSeed> {
        self.checksums.seed()
    }

    /// Checks all or a part of the target of this link.
    pub fn check_link_target(&self, target: &[u8]) -> Result<(), Damage> {
        Fault::require(!target.contains(&0), "a byte of the link's target", 0_u8, "anything else")
            .map_err(|fault| self.damage(Structure::Inode, self.block(), fault))
    }

    /// Damage in a structure of this inode that lies in `block`.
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

/// What the checks of an inode have worked out.
pub(super) struct Checked {
    checksums: Checksums,
    kind: FileKind,
    size: u64,
    storage: Storage,
}

impl InodeSlot<'_> {
    /// Verifies the inode's checksum and fields.
    pub fn verify(&self) -> Result<ParsedInode, Damage> {
        let checked = self.check(Self::sum_all(&[*self], self.superblock).as_ref(), 0)?;
        Ok(ParsedInode::new(self, checked, InodeFormat::new(self.superblock)))
    }

    /// Checks the slot at `index` of a batch that has been summed. Building the [`ParsedInode`] is
    /// a step of its own, because passing one through a `Result` slows the scan by a tenth.
    #[inline(always)]
    pub(super) fn check<const N: usize>(
        &self,
        sums: Option<&Sums<N>>,
        index: usize,
    ) -> Result<Checked, Damage> {
        let damage = |fault| self.damage(fault);
        let checksums = self.verify_checksum(sums, index).map_err(damage)?;
        let (kind, size, storage) = self.parse_fields().map_err(damage)?;
        Ok(Checked { checksums, kind, size, storage })
    }

    #[cold]
    fn damage(&self, fault: Fault) -> Damage {
        let block = self.superblock.geometry.block_at(self.offset);
        Damage::new(Structure::Inode, block, fault).in_inode(self.number)
    }
}
