//! Validation of the superblock's fields, by the same rules that Linux applies at mount time.

use super::features::{Feature, Features};
use super::raw::RawSuperblock;
use super::superblock::{BASE_INODE_LEN, FIRST_ORDINARY_INODE, Superblock};
use crate::error::Fault;
use crate::geometry::Geometry;
use crate::layout::join_u64;

impl Superblock {
    pub(super) fn check_record_sizes(&self) -> Result<(), Fault> {
        let (inode, descriptor) = (self.inode_len, self.descriptor_len);
        let fits = inode.is_power_of_two()
            && (BASE_INODE_LEN..=self.geometry.block_len()).contains(&inode);
        Fault::require(
            fits,
            "s_inode_size",
            inode as u64,
            "a power of two from 128 to the block size",
        )?;
        let fits = !self.features.has(Feature::WIDE)
            || descriptor.is_power_of_two() && (64..=1024).contains(&descriptor);
        Fault::require(
            fits,
            "s_desc_size",
            descriptor as u64,
            "a power of two from 64 to 1024 with the 64bit feature",
        )
    }

    pub(super) fn check_groups(&self) -> Result<(), Fault> {
        let (block_size, block_count) = (self.geometry.block_size(), self.geometry.block_count());
        let (first, per_group) = (self.first_data_block, self.blocks_per_group);
        Fault::require(
            u64::from(first) < block_count,
            "s_first_data_block",
            first,
            "below s_blocks_count",
        )?;
        let is_after_superblock = first > 0 || self.cluster_size > 1024;
        Fault::require(
            is_after_superblock,
            "s_first_data_block",
            first,
            "1 with 1 KiB blocks and no bigalloc",
        )?;
        // Each bitmap is one block, with a bit for each cluster or inode.
        let fits = (1..=8 * self.cluster_size).contains(&per_group.into());
        Fault::require(
            fits,
            "s_blocks_per_group",
            per_group,
            "from 1 to what one bitmap block covers",
        )?;
        let inodes = self.inodes_per_group;
        let fits = (block_size / self.inode_len as u32..=8 * block_size).contains(&inodes);
        Fault::require(
            fits,
            "s_inodes_per_group",
            inodes,
            "from one block's worth to what one bitmap block covers",
        )?;

        let groups = (block_count - u64::from(first)).div_ceil(per_group.into());
        let agrees = groups.checked_mul(inodes.into()) == Some(self.inode_count.into());
        Fault::require(
            agrees,
            "s_inodes_count",
            self.inode_count,
            "s_inodes_per_group times the group count (from s_blocks_count and s_blocks_per_group)",
        )?;
        let first_inode = self.first_ordinary_inode;
        let fits = (FIRST_ORDINARY_INODE..=self.inode_count).contains(&first_inode);
        Fault::require(fits, "s_first_ino", first_inode, "from 11 to s_inodes_count")?;
        let descriptor_blocks = groups.div_ceil(self.descriptors_per_block().into());
        let fits = !self.features.has(Feature::META_BG)
            || u64::from(self.first_meta_group) <= descriptor_blocks;
        Fault::require(
            fits,
            "s_first_meta_bg",
            self.first_meta_group,
            "at most the number of group descriptor blocks",
        )
    }
}

pub(super) fn verify_checksum(raw: &RawSuperblock) -> Result<(), Fault> {
    let kind = raw.checksum_type;
    let is_known = kind == RawSuperblock::CHECKSUM_CRC32C;
    Fault::require(is_known, "s_checksum_type", kind, "1 (CRC32c)")?;
    Fault::compare_checksums(raw.checksum.get(), raw.compute_checksum())
}

pub(super) fn parse_geometry(raw: &RawSuperblock, features: Features) -> Result<Geometry, Fault> {
    let log_size = raw.log_block_size.get();
    Fault::require(
        log_size <= 6,
        "s_log_block_size",
        log_size,
        "at most 6 (a block size of 64 KiB)",
    )?;
    let count = if features.has(Feature::WIDE) {
        join_u64(raw.blocks_count_lo, raw.blocks_count_hi)
    } else {
        raw.blocks_count_lo.get().into()
    };
    Geometry::new(1024 << log_size, count).map_err(|_| Fault::Field {
        field: "s_blocks_count",
        found: count,
        expected: "enough to reach past the superblock, and at most 2^48",
    })
}

pub(super) fn parse_cluster_size(
    raw: &RawSuperblock,
    features: Features,
    geometry: Geometry,
) -> Result<u64, Fault> {
    let (log_size, log_block_size) =
        (raw.log_cluster_size.get(), geometry.block_size().ilog2() - 10);
    let (largest, expected) = if features.has(Feature::BIGALLOC) {
        (20, "from s_log_block_size to 20")
    } else {
        (log_block_size, "equal to s_log_block_size without bigalloc")
    };
    Fault::require(
        (log_block_size..=largest).contains(&log_size),
        "s_log_cluster_size",
        log_size,
        expected,
    )?;
    Ok(1024 << log_size)
}
