//! Reads the two areas that hold an inode's xattr entries: the end of the inode, and its xattr block.

use core::mem::offset_of;

use zerocopy::little_endian::U32;

use super::entry::{Attribute, Origin};
use crate::checksum::{Checksums, crc32c};
use crate::error::{Damage, Error, Fault, Structure};
use crate::inode::{ATTRIBUTE_MAGIC, AttributeList, ParsedInode};
use crate::layout::{on_disk, part, read_padded};
use crate::source::{FullRead, Source};
use crate::volume::Superblock;

/// A cursor over the xattr entries in one area: either inside the inode or in its xattr block.
pub(crate) struct Area {
    list: AttributeList,
    structure: Structure,
    /// The byte offset in the source of the inode or block that holds the entries.
    offset: u64,
}

/// An xattr cursor, together with the bytes of the inode or block that it iterates over.
pub(super) type HeldArea<B> = (Area, FullRead<B>);

impl Area {
    pub fn in_inode(bytes: &[u8], inode: &ParsedInode) -> Result<Self, Damage> {
        let (structure, offset) = (Structure::InodeAttributes, inode.offset);
        let list = AttributeList::in_inode(bytes)
            .map_err(|fault| fault.within(|fault| inode.damage(structure, inode.block(), fault)))?;
        Ok(Self { list, structure, offset })
    }

    /// Reads and verifies the inode's xattr block.
    pub fn read_block<S: Source>(
        source: &S,
        superblock: &Superblock,
        inode: &ParsedInode,
    ) -> Result<HeldArea<S::Bytes>, Error<S::Error>> {
        let (structure, block) = (Structure::AttributeBlock, inode.attribute_block);
        let (offset, damage) =
            (inode.geometry.offset_of(block), |fault| inode.damage(structure, block, fault));
        let bytes = FullRead::fetch(source, offset, inode.geometry.block_len())?;
        verify_block(bytes.as_ref(), superblock, inode).map_err(damage)?;
        let list = AttributeList::new(bytes.as_ref(), size_of::<RawBlockHeader>(), 0)
            .map_err(|fault| fault.within(damage))?;
        Ok((Self { list, structure, offset }, bytes))
    }

    /// The next xattr that Linux would list, or an error for the next corrupt entry.
    pub fn next(
        &mut self,
        bytes: &[u8],
        inode: &ParsedInode,
        superblock: &Superblock,
    ) -> Option<Result<Attribute, Damage>> {
        let (structure, block) = (self.structure, inode.geometry.block_at(self.offset));
        core::iter::from_fn(|| self.list.next(bytes)).find_map(|entry| {
            let attribute = entry
                .map_err(|fault| fault.within(|fault| inode.damage(structure, block, fault)))
                .and_then(|entry| {
                    let origin = Origin {
                        inode: inode.number,
                        generation: inode.generation(),
                        structure,
                        block,
                        entry: entry.index,
                        verifies: verifies(superblock, inode),
                    };
                    Attribute::new(&entry, (bytes, self.offset), origin, superblock)
                        .map_err(|fault| origin.damage(fault))
                });
            attribute.transpose()
        })
    }
}

fn verifies(superblock: &Superblock, inode: &ParsedInode) -> bool {
    superblock.verifies && inode.checksums != Checksums::Ignore
}

fn verify_block(block: &[u8], superblock: &Superblock, inode: &ParsedInode) -> Result<(), Fault> {
    const CHECKSUM: usize = offset_of!(RawBlockHeader, checksum);
    let header: RawBlockHeader = read_padded(block);
    Fault::require(header.magic == ATTRIBUTE_MAGIC, "h_magic", header.magic.get(), "0xea020000")?;
    Fault::require(header.blocks == 1, "h_blocks", header.blocks.get(), "1")?;
    let Some(seed) = superblock.seed.filter(|_| verifies(superblock, inode)) else { return Ok(()) };
    // Inodes can share an xattr block, so its checksum covers the block number, not an inode number.
    let parts = [part(block, ..CHECKSUM), &[0; 4], part(block, CHECKSUM + 4..)];
    let computed =
        parts.into_iter().fold(seed.checksum(&inode.attribute_block.to_le_bytes()), crc32c);
    Fault::compare_checksums(header.checksum.get(), computed)
}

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
