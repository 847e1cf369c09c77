//! Computes the block and inode counts that `statfs` reports.

use super::Filesystem;
use super::overhead::Overhead;
use crate::error::Error;
use crate::layout::join_u64;
use crate::source::Source;
use crate::volume::{Feature, Group};

/// How full a filesystem is, from [`Filesystem::usage`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Usage {
    blocks: u64,
    free_blocks: u64,
    available_blocks: u64,
    inodes: u64,
    free_inodes: u64,
}

impl Usage {
    /// `f_blocks`: the number of blocks usable for files, which excludes group metadata and the journal.
    #[must_use]
    pub const fn blocks(&self) -> u64 {
        self.blocks
    }

    /// `f_bfree`: the number of free blocks, including reserved ones.
    #[must_use]
    pub const fn free_blocks(&self) -> u64 {
        self.free_blocks
    }

    /// `f_bavail`: the free blocks that are not reserved for root or for Linux itself.
    #[must_use]
    pub const fn available_blocks(&self) -> u64 {
        self.available_blocks
    }

    /// `f_files`: the total number of inodes.
    #[must_use]
    pub const fn inodes(&self) -> u64 {
        self.inodes
    }

    /// `f_ffree`: the number of free inodes.
    #[must_use]
    pub const fn free_inodes(&self) -> u64 {
        self.free_inodes
    }
}

impl<S: Source> Filesystem<S> {
    /// Returns the total and free counts of blocks and inodes, as `statfs` does. Reads every group
    /// descriptor, as Linux does when mounting, because the superblock's own counts may be out of date.
    ///
    /// Space that mounting would free still counts as used: orphan inodes, and blocks released by fast
    /// commits. A backup group descriptor has the counts from the time when it was written.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let usage = fs.usage()?;
    /// assert_eq!((usage.blocks(), usage.free_inodes()), (439, 1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a descriptor or the journal's inode is damaged or cannot be read.
    #[doc(alias("statfs", "statvfs", "df"))]
    pub fn usage(&self) -> Result<Usage, Error<S::Error>> {
        let (superblock, count) = (&self.superblock, self.geometry().block_count());
        let (raw, per_cluster) =
            (superblock.read_all_fields(&self.source)?, superblock.blocks_per_cluster());
        let stored = u64::from(raw.overhead_clusters.get());
        let uses_stored =
            superblock.features.has(Feature::BIGALLOC) && (1..=count).contains(&stored);
        let (mut free_clusters, mut free_inodes, mut overhead) = (0_u64, 0, Overhead::default());
        for number in 0..self.group_count() {
            let group = Group::read(&self.source, superblock, number)?;
            free_clusters += u64::from(group.free_clusters);
            free_inodes += u64::from(group.free_inodes);
            if !uses_stored {
                overhead.add(self, &group)?;
            }
        }
        let overhead = if uses_stored {
            stored
        } else {
            let journal = match superblock.journal_inode() {
                0 => 0,
                inode => self.geometry().block_at(self.inode(inode)?.size()),
            };
            u64::from(superblock.first_data_block) / per_cluster
                + overhead.clusters
                + journal.div_ceil(per_cluster)
        };

        let is_wide = superblock.features.has(Feature::WIDE);
        let for_root =
            join_u64(raw.r_blocks_count_lo, u32::from(is_wide) * raw.r_blocks_count_hi.get());
        // Linux reserves 2% of the clusters, up to 4096, for splitting extents.
        let has_extents = superblock.features.has(Feature::EXTENTS);
        let for_linux = u64::from(has_extents) * (count / per_cluster / 50).min(4096) * per_cluster;
        let free_blocks = free_clusters.saturating_mul(per_cluster);
        Ok(Usage {
            blocks: count.saturating_sub(overhead.saturating_mul(per_cluster)),
            free_blocks,
            available_blocks: free_blocks.saturating_sub(for_root).saturating_sub(for_linux),
            inodes: superblock.inode_count.into(),
            free_inodes,
        })
    }
}
