//! Locations of the block groups, and of the superblock and descriptor copies at their starts.
//!
//! These locations are computed from the superblock alone. Without `meta_bg`, every copy of the
//! superblock is followed by a copy of all group descriptors. With `meta_bg`, the groups that share
//! one descriptor block form a *meta group*, whose first, second and last group each hold a copy of
//! that block.

use core::ops::Range;

use super::features::Feature;
use super::superblock::Superblock;

impl Superblock {
    pub fn group_count(&self) -> u32 {
        self.inode_count / self.inodes_per_group
    }

    pub fn descriptors_per_block(&self) -> u32 {
        (self.geometry.block_len() / self.descriptor_len) as u32
    }

    /// The length in blocks of one group's inode table.
    pub fn inode_table_len(&self) -> u64 {
        self.geometry.blocks_for(u64::from(self.inodes_per_group) * self.inode_len as u64)
    }

    /// The number of blocks in a cluster, the unit of allocation. Always 1 without `bigalloc`.
    pub fn blocks_per_cluster(&self) -> u64 {
        self.geometry.block_at(self.cluster_size)
    }

    pub fn clusters_per_group(&self) -> u64 {
        u64::from(self.blocks_per_group).div_ceil(self.blocks_per_cluster())
    }

    fn group_start(&self, group: u32) -> u64 {
        u64::from(self.first_data_block) + u64::from(group) * u64::from(self.blocks_per_group)
    }

    /// The blocks of a group. The last group may have fewer than the others.
    pub fn group_blocks(&self, group: u32) -> Range<u64> {
        let start = self.group_start(group);
        start..(start + u64::from(self.blocks_per_group)).min(self.geometry.block_count())
    }

    /// Returns a converter between block numbers and the cluster indexes of `group`.
    pub fn clusters_in(&self, group: u32) -> GroupClusters {
        GroupClusters {
            blocks: self.group_blocks(group),
            blocks_per_cluster: self.blocks_per_cluster(),
        }
    }

    /// The block group that contains `block`. `None` for the boot block, and past the filesystem's
    /// end.
    pub fn group_of(&self, block: u64) -> Option<u32> {
        let group =
            block.checked_sub(self.first_data_block.into())? / u64::from(self.blocks_per_group);
        (block < self.geometry.block_count()).then_some(group as u32)
    }

    /// Whether a group starts with the superblock or a backup of it.
    pub fn has_superblock(&self, group: u32) -> bool {
        let is_power_of = |base: u32| base.pow(group.ilog(base)) == group;
        if group == 0 {
            true
        } else if self.features.has(Feature::SPARSE_SUPER2) {
            self.backup_groups.contains(&group)
        } else {
            !self.features.has(Feature::SPARSE_SUPER) || [3, 5, 7].into_iter().any(is_power_of)
        }
    }

    /// The first block after a group's superblock copy, or the group's first block if it has no copy.
    /// Any group descriptors start there.
    pub fn block_after_superblock(&self, group: u32) -> u64 {
        // With blocks of 1 KiB and bigalloc, group 0 starts one block before the superblock.
        if group == 0 {
            return self.geometry.first_usable_block();
        }
        self.group_start(group) + u64::from(self.has_superblock(group))
    }

    /// Whether the group's descriptor uses the `meta_bg` layout, which applies only from
    /// `s_first_meta_bg` on.
    fn is_in_meta_group(&self, group: u32) -> bool {
        self.features.has(Feature::META_BG)
            && group / self.descriptors_per_block() >= self.first_meta_group
    }

    /// The block that holds a group's primary descriptor.
    pub fn descriptor_block(&self, group: u32) -> u64 {
        let per_block = self.descriptors_per_block();
        if self.is_in_meta_group(group) {
            self.block_after_superblock(group - group % per_block)
        } else {
            self.block_after_superblock(0) + u64::from(group / per_block)
        }
    }

    /// The block that holds the backup of `group`'s descriptor, for use with this backup superblock.
    /// `None` if this is the primary superblock, or if the descriptor has no backup.
    pub fn backup_descriptor_block(&self, group: u32) -> Option<u64> {
        let (own_group, per_block) = (self.backup_group?.get(), self.descriptors_per_block());
        if !self.is_in_meta_group(group) {
            return (!self.is_in_meta_group(own_group))
                .then(|| self.block_after_superblock(own_group) + u64::from(group / per_block));
        }
        // The groups that share one descriptor block (a meta group) keep backups of it in their
        // second and last group. If this backup superblock came from beyond group 1, then group 1 may
        // be damaged like the primary superblock, so prefer the copy in the last group.
        let first = group - group % per_block;
        let last = first.saturating_add(per_block - 1);
        let backup_group =
            if own_group > 1 && last < self.group_count() { last } else { first + 1 };
        (per_block > 1 && backup_group < self.group_count())
            .then(|| self.block_after_superblock(backup_group))
    }

    /// Two block ranges in `group`: its group descriptor blocks, and the reserved GDT blocks after
    /// them.
    pub fn descriptor_areas(&self, group: u32) -> [Range<u64>; 2] {
        let per_block = self.descriptors_per_block();
        let (in_use, reserved) = if self.is_in_meta_group(group) {
            ([0, 1, per_block - 1].contains(&(group % per_block)).into(), 0)
        } else if !self.has_superblock(group) {
            (0, 0)
        } else if self.features.has(Feature::META_BG) {
            (self.first_meta_group, self.reserved_descriptor_blocks)
        } else {
            (self.group_count().div_ceil(per_block), self.reserved_descriptor_blocks)
        };
        let start = self.block_after_superblock(group);
        let middle = start + u64::from(in_use);
        [start..middle, middle..middle + u64::from(reserved)]
    }

    /// Whether a group holds primary descriptors, as opposed to copies or none.
    pub fn has_primary_descriptors(&self, group: u32) -> bool {
        group == 0
            || self.is_in_meta_group(group) && group.is_multiple_of(self.descriptors_per_block())
    }
}

/// Converts between blocks and one group's clusters, which are counted from the group's start.
pub(crate) struct GroupClusters {
    pub blocks: Range<u64>,
    blocks_per_cluster: u64,
}

impl GroupClusters {
    /// The indexes of this group's clusters that overlap `blocks`.
    pub fn covering(&self, blocks: Range<u64>) -> Range<u32> {
        let Range { start, end } = self.blocks;
        let [first, after] = [blocks.start, blocks.end].map(|at| at.max(start).min(end) - start);
        if first >= after {
            return 0..0;
        }
        (first / self.blocks_per_cluster) as u32..after.div_ceil(self.blocks_per_cluster) as u32
    }

    pub fn first_block_of(&self, cluster: u32) -> u64 {
        (self.blocks.start + u64::from(cluster) * self.blocks_per_cluster).min(self.blocks.end)
    }
}
