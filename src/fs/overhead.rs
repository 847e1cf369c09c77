//! Counts the clusters that group metadata occupies, as Linux does for `statfs`, with no heap.

use core::ops::Range;

use super::Filesystem;
use crate::error::Error;
use crate::ranges::alone;
use crate::source::Source;
use crate::volume::{Feature, Group, Superblock};

/// The limit on group descriptors that are reread to check whether a `bigalloc` cluster, which the
/// bitmaps and inode tables of several groups may share, has already been counted. Past the limit, a
/// shared cluster may be counted twice. Reaching it takes thousands of groups whose bitmaps and inode
/// tables are scattered.
const MOST_REREADS: u32 = 1 << 24;

/// A running count of the clusters that group metadata occupies. Under `bigalloc`, several bitmaps or
/// inode tables may share a cluster, which is counted once.
#[derive(Default)]
pub(super) struct Overhead {
    pub clusters: u64,
    /// The most recent contiguous range of counted clusters for each of block bitmaps, inode bitmaps and
    /// inode tables.
    recent: [Range<u64>; 3],
    /// A fixed-size summary of the counted bitmap and inode table clusters that are no longer in
    /// `recent`. The ranges cover all of those, but may cover uncounted clusters too, so a cluster
    /// inside them must be confirmed by rereading the earlier group descriptors.
    forgotten: [Range<u64>; 8],
    rereads: u32,
}

impl Overhead {
    /// Adds the metadata clusters of `group` to the count. Groups must be added in order.
    pub fn add<S: Source>(
        &mut self,
        fs: &Filesystem<S>,
        group: &Group,
    ) -> Result<(), Error<S::Error>> {
        let superblock = &fs.superblock;
        let head = head_of(group.number, superblock);
        if !superblock.features.has(Feature::BIGALLOC) {
            let copies = u64::from(superblock.has_superblock(group.number));
            let reserved = copies * u64::from(superblock.reserved_descriptor_blocks);
            self.clusters += head.end - head.start + reserved + 2 + superblock.inode_table_len();
            return Ok(());
        }
        // Under `bigalloc`, Linux does not count the reserved GDT blocks.
        self.clusters += head.end - head.start;
        for (kind, clusters) in tables_of(group, superblock).into_iter().enumerate() {
            if clusters.is_empty() {
                continue;
            }
            // Only the first and last clusters of a table can be shared with other metadata.
            let (first, last) = (clusters.start, clusters.end - 1);
            self.clusters += clusters.end - first - u64::from(self.is_counted(fs, first, group)?);
            self.clusters -= u64::from(last > first && self.is_counted(fs, last, group)?);
            let run = &mut self.recent[kind];
            if (run.start..=run.end).contains(&first) {
                run.end = run.end.max(clusters.end);
            } else {
                let run = core::mem::replace(run, clusters);
                self.forget(run);
            }
        }
        Ok(())
    }

    /// Adds `run`, a range of counted clusters, to `forgotten`. That array holds only eight ranges, so
    /// the two closest are merged into one that also covers the gap between them.
    fn forget(&mut self, run: Range<u64>) {
        let mut all: [_; 9] =
            core::array::from_fn(|at| self.forgotten.get(at).unwrap_or(&run).clone());
        all.sort_unstable_by_key(|range| range.start);
        let closest =
            (0..8).min_by_key(|&at| all[at + 1].start.saturating_sub(all[at].end)).unwrap_or(0);
        all[closest].end = all[closest].end.max(all[closest + 1].end);
        self.forgotten = core::array::from_fn(|at| all[at + usize::from(at > closest)].clone());
    }

    /// Whether `cluster` holds a superblock, group descriptors, or a bitmap or inode table that has
    /// already been counted. Bitmaps and inode tables are mostly stored in group order, so the ranges in
    /// `recent` and `forgotten` usually decide. Otherwise, the descriptors of the groups before
    /// `current` are reread.
    fn is_counted<S: Source>(
        &mut self,
        fs: &Filesystem<S>,
        cluster: u64,
        current: &Group,
    ) -> Result<bool, Error<S::Error>> {
        let superblock = &fs.superblock;
        let group = superblock.group_of(cluster.saturating_mul(superblock.blocks_per_cluster()));
        if group.is_some_and(|group| head_of(group, superblock).contains(&cluster))
            || self.recent.iter().any(|run| run.contains(&cluster))
        {
            return Ok(true);
        }
        let count = if self.forgotten.iter().any(|range| range.contains(&cluster)) {
            current.number
        } else {
            0
        };
        for number in (0..count).rev().take((MOST_REREADS - self.rereads) as usize) {
            self.rereads += 1;
            let tables = tables_of(&Group::read(&fs.source, superblock, number)?, superblock);
            if tables.iter().any(|clusters| clusters.contains(&cluster)) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// The clusters of a group's superblock and descriptors.
fn head_of(group: u32, superblock: &Superblock) -> Range<u64> {
    let [descriptors, _] = superblock.descriptor_areas(group);
    let length = u64::from(superblock.has_superblock(group)) + descriptors.end - descriptors.start;
    let first = superblock.group_blocks(group).start / superblock.blocks_per_cluster();
    first..first + length.div_ceil(superblock.blocks_per_cluster())
}

/// The clusters of a group's block bitmap, inode bitmap and inode table. As in Linux, an inode table is
/// omitted if it reaches the end of the group that it is stored in.
fn tables_of(group: &Group, superblock: &Superblock) -> [Range<u64>; 3] {
    let (table, per_cluster) = (group.inode_table(superblock), superblock.blocks_per_cluster());
    let group_of = |block: u64| {
        block.saturating_sub(superblock.first_data_block.into())
            / u64::from(superblock.blocks_per_group)
    };
    let is_cut = group_of(table.start) != group_of(table.end);
    let table =
        if is_cut { 0..0 } else { table.start / per_cluster..table.end.div_ceil(per_cluster) };
    let [blocks, inodes] =
        [group.block_bitmap, group.inode_bitmap].map(|at| alone(at.block / per_cluster));
    [blocks, inodes, table]
}
