//! Block groups: where a descriptor lies, and what it says of the group's inodes.

use super::features::Feature;
use super::raw::RawDescriptor;
use super::superblock::Superblock;
use crate::checksum::{crc16, crc32c};
use crate::error::{Damage, Error, Fault, Structure};
use crate::layout::{join_u32, join_u64, part, read_padded};
use crate::source::{FullRead, Source};

const CHECKSUM_OFFSET: usize = core::mem::offset_of!(RawDescriptor, checksum);

/// A verified descriptor.
#[derive(Clone, Copy)]
pub(crate) struct Group {
    number: u32,
    /// How many inodes at the start of the table were ever written. The rest is junk.
    pub initialised: u32,
    pub table_block: u64,
    pub bitmap_block: u64,
    descriptor_block: u64,
    bitmap_checksum: u32,
}

impl Group {
    pub fn read<S: Source>(
        source: &S,
        superblock: &Superblock,
        number: u32,
    ) -> Result<Self, Error<S::Error>> {
        let per_block = superblock.descriptors_per_block();
        let block = descriptor_block(superblock, number / per_block);
        let within = u64::from(number % per_block) * superblock.descriptor_len as u64;
        let offset = superblock.geometry.offset_of(block).saturating_add(within);
        let bytes = FullRead::fetch(source, offset, superblock.descriptor_len)?;
        Self::parse(bytes.get(), superblock, number, block).map_err(|fault| {
            Damage::new(Structure::Descriptor { group: number }, block, fault).into()
        })
    }

    fn parse(
        bytes: &[u8],
        superblock: &Superblock,
        number: u32,
        descriptor_block: u64,
    ) -> Result<Self, Fault> {
        let raw: RawDescriptor = read_padded(bytes);
        let computed = checksum(bytes, superblock, number);
        if let Some(computed) = computed.filter(|_| superblock.verifies) {
            Fault::compare_sums(raw.checksum.get().into(), computed.into())?;
        }
        let (geometry, inodes) = (superblock.geometry, superblock.inodes_per_group);
        let unused = match computed {
            // Without a checksum, Linux neither keeps these two fields nor trusts them.
            None => 0,
            Some(_) if raw.flags.get() & RawDescriptor::INODE_UNINIT != 0 => inodes,
            Some(_) => join_u32(raw.itable_unused_lo, raw.itable_unused_hi),
        };
        Fault::require(
            unused <= inodes,
            "bg_itable_unused",
            unused,
            "at most the inodes in a group",
        )?;
        let table_block = join_u64(raw.inode_table_lo, raw.inode_table_hi);
        let table_blocks = geometry.blocks_for(u64::from(inodes) * superblock.inode_len as u64);
        let fits = geometry.holds(table_block, table_blocks);
        Fault::require(
            fits,
            "bg_inode_table",
            table_block,
            "the start of a table within the filesystem",
        )?;
        Ok(Self {
            number,
            initialised: inodes - unused,
            table_block,
            bitmap_block: join_u64(raw.inode_bitmap_lo, raw.inode_bitmap_hi),
            descriptor_block,
            bitmap_checksum: join_u32(raw.inode_bitmap_csum_lo, raw.inode_bitmap_csum_hi),
        })
    }

    /// The offset of the inode at `index` in the table.
    #[inline]
    pub fn inode_offset(&self, superblock: &Superblock, index: u32) -> u64 {
        superblock.geometry.offset_of(self.table_block)
            + u64::from(index) * superblock.inode_len as u64
    }

    /// Reads and verifies the bitmap of inodes in use.
    pub fn read_bitmap<S: Source>(
        &self,
        source: &S,
        superblock: &Superblock,
    ) -> Result<Bitmap<S::Bytes>, Error<S::Error>> {
        let (geometry, block) = (superblock.geometry, self.bitmap_block);
        Fault::require(
            geometry.holds(block, 1),
            "bg_inode_bitmap",
            block,
            "a block within the filesystem",
        )
        .map_err(|fault| self.damage(fault))?;
        let inodes = superblock.inodes_per_group as usize;
        let bytes = FullRead::fetch(source, geometry.offset_of(block), inodes.div_ceil(8))?;
        if let Some(seed) = superblock.seed_to_verify() {
            let stored_bits = if superblock.descriptor_len > 32 { u32::MAX } else { 0xFFFF };
            Fault::compare_sums(
                self.bitmap_checksum,
                seed.sum(part(bytes.get(), ..inodes / 8)) & stored_bits,
            )
            .map_err(|fault| {
                Damage::new(Structure::InodeBitmap { group: self.number }, block, fault)
            })?;
        }
        Ok(Bitmap(bytes))
    }

    /// Damage that this group's descriptor is to blame for.
    pub fn damage(&self, fault: Fault) -> Damage {
        Damage::new(Structure::Descriptor { group: self.number }, self.descriptor_block, fault)
    }
}

/// Which of a group's inodes are in use.
#[derive(Clone)]
pub(crate) struct Bitmap<B>(FullRead<B>);

impl<B: AsRef<[u8]>> Bitmap<B> {
    #[inline]
    pub fn has(&self, index: u32) -> bool {
        self.0.get().get(index as usize / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1)
    }
}

/// The sum that a descriptor should hold, if this filesystem's have one.
fn checksum(bytes: &[u8], superblock: &Superblock, number: u32) -> Option<u16> {
    let (before, after) = (part(bytes, ..CHECKSUM_OFFSET), part(bytes, CHECKSUM_OFFSET + 2..));
    let number = number.to_le_bytes();
    match superblock.seed {
        Some(seed) => {
            Some([before, &[0; 2], after].into_iter().fold(seed.sum(&number), crc32c) as u16)
        }
        None => superblock
            .features
            .has(Feature::UNINIT_BG)
            .then(|| crc16(&[&superblock.uuid, &number, before, after])),
    }
}

/// Where the `index`-th block of descriptors lies.
fn descriptor_block(superblock: &Superblock, index: u32) -> u64 {
    // Group 0 may begin below the superblock (1 KiB blocks with bigalloc), so the first block of
    // descriptors is always found from the superblock, also under `meta_bg`.
    if index == 0
        || index < superblock.first_meta_group
        || !superblock.features.has(Feature::META_BG)
    {
        return superblock.geometry.first_usable_block() + u64::from(index);
    }
    let group = index * superblock.descriptors_per_block();
    let first_block = u64::from(superblock.first_data_block)
        + u64::from(group) * u64::from(superblock.blocks_per_group);
    first_block + u64::from(has_backup_superblock(superblock, group))
}

/// For a group after the first.
fn has_backup_superblock(superblock: &Superblock, group: u32) -> bool {
    if superblock.features.has(Feature::SPARSE_SUPER2) {
        return superblock.backup_groups.contains(&group);
    }
    let is_power_of = |base: u32| base.pow(group.ilog(base)) == group;
    !superblock.features.has(Feature::SPARSE_SUPER) || [3, 5, 7].into_iter().any(is_power_of)
}
