//! Counts the clusters that the groups' tables take, as Linux does for `statfs`, with no heap.

use core::ops::Range;

use super::Filesystem;
use crate::error::Error;
use crate::ranges::alone;
use crate::source::Source;
use crate::volume::{Feature, Group, Superblock};

/// The most descriptors that are read a second time. After that, a shared cluster may count twice. That takes
/// thousands of groups whose tables are scattered.
const MOST_REREADS: u32 = 1 << 24;

/// Under `bigalloc`, several tables may share a cluster, which counts once.
#[derive(Default)]
pub(super) struct Overhead {
    pub clusters: u64,
    /// For block bitmaps, inode bitmaps and inode tables: the latest clusters that they fill without a gap.
    recent: [Range<u64>; 3],
    /// Ranges that cover all earlier clusters of such tables, and the gaps between some of them.
    forgotten: [Range<u64>; 8],
    rereads: u32,
}

impl Overhead {
    /// Counts the tables of the next group.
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
        // Here Linux leaves out the reserved descriptors.
        self.clusters += head.end - head.start;
        for (kind, clusters) in tables_of(group, superblock).into_iter().enumerate() {
            if clusters.is_empty() {
                continue;
            }
            // Only the first and the last cluster of a table can hold another.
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

    /// Adds `run` to the forgotten ranges, and joins the two closest to keep their number.
    fn forget(&mut self, run: Range<u64>) {
        let mut all: [_; 9] =
            core::array::from_fn(|at| self.forgotten.get(at).unwrap_or(&run).clone());
        all.sort_unstable_by_key(|range| range.start);
        let closest =
            (0..8).min_by_key(|&at| all[at + 1].start.saturating_sub(all[at].end)).unwrap_or(0);
        all[closest].end = all[closest].end.max(all[closest + 1].end);
        self.forgotten = core::array::from_fn(|at| all[at + usize::from(at > closest)].clone());
    }

    /// Whether `cluster` holds a superblock, descriptors, or a table that has been added. Tables are mostly
    /// in the order of their groups, so the earlier descriptors are rarely needed.
    fn is_counted<S: Source>(
        &mut self,
        fs: &Filesystem<S>,
        cluster: u64,
        current: &Group,
    ) -> Result<bool, Error<S::Error>> {
        let superblock = &fs.superblock;
        let holder = superblock.group_of(cluster.saturating_mul(superblock.blocks_per_cluster()));
        if holder.is_some_and(|holder| head_of(holder, superblock).contains(&cluster))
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

/// The clusters of a group's bitmaps and inode table. Linux leaves out a table that reaches the end of
/// the group that it is in.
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
