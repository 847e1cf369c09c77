//! Block group descriptors: the locations of a group's bitmaps and inode table, and which of them are
//! initialised.

use core::ops::Range;

use super::features::Feature;
use super::raw::RawDescriptor;
use super::superblock::Superblock;
use crate::checksum::{crc16, crc32c};
use crate::error::{Damage, Error, Fault, Structure};
use crate::layout::{join_u32, join_u64, part, read_padded};
use crate::source::{FullRead, Source};

const CHECKSUM_OFFSET: usize = core::mem::offset_of!(RawDescriptor, checksum);

/// A parsed and verified block group descriptor.
#[derive(Clone, Copy)]
pub(crate) struct Group {
    pub number: u32,
    /// The number of initialised inodes at the start of the inode table, according to
    /// `bg_itable_unused`. The rest of the table is the *unused part*, which may hold garbage.
    pub initialised: u32,
    pub table_block: u64,
    pub inode_bitmap: BitmapPlace,
    pub block_bitmap: BitmapPlace,
    /// Whether this is a backup descriptor. Linux never updates backups, so only the locations of the
    /// bitmaps and inode table are reliable: `initialised` and the bitmaps' flags and checksums may
    /// be out of date.
    pub is_stale: bool,
    pub free_clusters: u32,
    pub free_inodes: u32,
    descriptor_block: u64,
}

/// A bitmap's location, checksum and initialisation state, from the group descriptor.
#[derive(Clone, Copy)]
pub(crate) struct BitmapPlace {
    /// The bitmap's block number, not yet checked against the filesystem's size.
    pub block: u64,
    pub checksum: u32,
    /// Whether the bitmap is initialised. Under `INODE_UNINIT` or `BLOCK_UNINIT` it is not, and its
    /// block may hold garbage.
    pub is_written: bool,
}

impl Group {
    pub fn read<S: Source>(
        source: &S,
        superblock: &Superblock,
        number: u32,
    ) -> Result<Self, Error<S::Error>> {
        let read = |block, verifies| Self::read_from(source, superblock, number, block, verifies);
        let primary_block = superblock.descriptor_block(number);
        let Some(backup_block) = superblock.backup_descriptor_block(number) else {
            return read(primary_block, superblock.verifies);
        };
        // Only the primary descriptor is up to date, so prefer it if its checksum is correct and the
        // backup does not give different locations for the bitmaps or the inode table.
        let backup = read(backup_block, superblock.verifies);
        if has_checksums(superblock)
            && let Ok(primary) = read(primary_block, true)
            && !backup.as_ref().is_ok_and(|backup| backup.places() != primary.places())
        {
            return Ok(primary);
        }
        backup.map(|backup| Self { is_stale: true, ..backup })
    }

    #[inline(never)]
    fn read_from<S: Source>(
        source: &S,
        superblock: &Superblock,
        number: u32,
        block: u64,
        verifies: bool,
    ) -> Result<Self, Error<S::Error>> {
        let offset = descriptor_offset(superblock, number, block);
        let bytes = FullRead::fetch(source, offset, superblock.descriptor_len)?;
        Self::parse(bytes.as_ref(), superblock, number, block, verifies).map_err(|fault| {
            Damage::new(Structure::Descriptor { group: number }, block, fault).into()
        })
    }

    fn parse(
        bytes: &[u8],
        superblock: &Superblock,
        number: u32,
        descriptor_block: u64,
        verifies: bool,
    ) -> Result<Self, Fault> {
        let raw: RawDescriptor = read_padded(bytes);
        // Without descriptor checksums, Linux neither maintains nor trusts `bg_flags` and
        // `bg_itable_unused`.
        let (mut flags, mut unused) = (0, 0);
        if has_checksums(superblock) {
            if verifies {
                let computed = checksum(bytes, superblock, number);
                Fault::compare_checksums(raw.checksum.get().into(), computed.into())?;
            }
            flags = raw.flags.get();
            unused = join_u32(raw.itable_unused_lo, raw.itable_unused_hi);
        }
        let has_inodes = flags & RawDescriptor::INODE_UNINIT == 0;
        let inodes = superblock.inodes_per_group;
        let unused = if has_inodes { unused } else { inodes };
        Fault::require(unused <= inodes, "bg_itable_unused", unused, "at most s_inodes_per_group")?;
        let table_block = join_u64(raw.inode_table_lo, raw.inode_table_hi);
        Fault::require(
            superblock.geometry.holds(table_block, superblock.inode_table_len()),
            "bg_inode_table",
            table_block,
            "the start of an inode table that fits in the filesystem",
        )?;
        Ok(Self {
            number,
            initialised: inodes - unused,
            table_block,
            inode_bitmap: BitmapPlace {
                block: join_u64(raw.inode_bitmap_lo, raw.inode_bitmap_hi),
                checksum: join_u32(raw.inode_bitmap_csum_lo, raw.inode_bitmap_csum_hi),
                is_written: has_inodes,
            },
            block_bitmap: BitmapPlace {
                block: join_u64(raw.block_bitmap_lo, raw.block_bitmap_hi),
                checksum: join_u32(raw.block_bitmap_csum_lo, raw.block_bitmap_csum_hi),
                is_written: flags & RawDescriptor::BLOCK_UNINIT == 0,
            },
            is_stale: false,
            free_inodes: join_u32(raw.free_inodes_count_lo, raw.free_inodes_count_hi),
            free_clusters: join_u32(raw.free_blocks_count_lo, raw.free_blocks_count_hi),
            descriptor_block,
        })
    }

    fn places(&self) -> [u64; 3] {
        [self.block_bitmap.block, self.inode_bitmap.block, self.table_block]
    }

    pub fn inode_table(&self, superblock: &Superblock) -> Range<u64> {
        self.table_block..self.table_block + superblock.inode_table_len()
    }

    /// The byte offset in the source of the inode at `index` in this group's inode table.
    #[inline]
    pub fn inode_offset(&self, superblock: &Superblock, index: u32) -> u64 {
        superblock.geometry.offset_of(self.table_block)
            + u64::from(index) * superblock.inode_len as u64
    }

    /// The byte offset in the source from which this descriptor was read.
    pub fn offset(&self, superblock: &Superblock) -> u64 {
        descriptor_offset(superblock, self.number, self.descriptor_block)
    }

    /// Updates `bg_checksum` in `bytes`, a modified copy of this group's descriptor.
    pub fn set_checksum(&self, bytes: &mut [u8], superblock: &Superblock) {
        if has_checksums(superblock) {
            let computed = checksum(bytes, superblock, self.number);
            bytes[CHECKSUM_OFFSET..][..2].copy_from_slice(&computed.to_le_bytes());
        }
    }

    /// Builds a `Damage` that attributes `fault` to this group's descriptor.
    pub fn damage(&self, fault: Fault) -> Damage {
        Damage::new(Structure::Descriptor { group: self.number }, self.descriptor_block, fault)
    }
}

fn descriptor_offset(superblock: &Superblock, number: u32, block: u64) -> u64 {
    let index = u64::from(number % superblock.descriptors_per_block());
    superblock.geometry.offset_of(block).saturating_add(index * superblock.descriptor_len as u64)
}

fn has_checksums(superblock: &Superblock) -> bool {
    superblock.seed.is_some() || superblock.features.has(Feature::UNINIT_BG)
}

/// Computes a descriptor's `bg_checksum`: the low 16 bits of a CRC32c under `metadata_csum`, and
/// otherwise a CRC16.
fn checksum(bytes: &[u8], superblock: &Superblock, number: u32) -> u16 {
    let (before, after) = (part(bytes, ..CHECKSUM_OFFSET), part(bytes, CHECKSUM_OFFSET + 2..));
    let number = number.to_le_bytes();
    match superblock.seed {
        Some(seed) => {
            [before, &[0; 2], after].into_iter().fold(seed.checksum(&number), crc32c) as u16
        }
        None => crc16(&[&superblock.uuid, &number, before, after]),
    }
}
