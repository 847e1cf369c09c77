//! What is kept of an inode once it has been verified.

use super::kind::{FileKind, Storage};
use super::raw::InodeFlags;
use super::slot::{Checked, InodeSlot};
use crate::checksum::{Checksums, InodeSeed};
use crate::error::{Damage, Fault, Structure};
use crate::geometry::Geometry;
use crate::raw::ROOT_LEN;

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
    /// The inode's size in the table.
    pub length: u16,
    pub kind: FileKind,
    pub storage: Storage,
    /// The two are adjacent on disk, and 64 bytes copy faster than 60.
    i_block_and_generation: [u8; ROOT_LEN + 4],
}

impl ParsedInode {
    #[inline(always)]
    pub(super) fn new(slot: &InodeSlot<'_>, checked: Checked) -> Self {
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
            length: slot.bytes.len() as u16,
            geometry: slot.superblock.geometry,
            checksums,
            inode_count: slot.superblock.inode_count,
        }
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
        if let Checksums::Verify(seed) = self.checksums { Some(seed) } else { None }
    }

    /// Damage in a structure of this inode that lies in `block`.
    pub fn damage(&self, structure: Structure, block: u64, fault: Fault) -> Damage {
        Damage::new(structure, block, fault).in_inode(self.number)
    }
}
