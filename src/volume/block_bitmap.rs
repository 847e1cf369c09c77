//! Which blocks of a group are in use.

use core::ops::Range;

use super::placement::GroupClusters;
use super::{Group, StoredBitmap, Superblock};
use crate::debug::debug_fields;
use crate::error::Error;
use crate::source::Source;

/// Which blocks of one block group are marked in use, from
/// [`Filesystem::block_bitmap`](crate::Filesystem::block_bitmap).
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let mut free = 0;
/// for group in 0..fs.group_count() {
///     free += fs.block_bitmap(group)?.free_ranges().flatten().count();
/// }
/// assert_eq!(free, 48);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct BlockBitmap<S: Source> {
    clusters: GroupClusters,
    /// `None` if the group's bitmap was never written.
    stored: Option<StoredBitmap<S::Bytes>>,
    /// The clusters that are in use whatever is stored. Linux works these out from the group's
    /// own tables when it writes a bitmap for the first time.
    implied: [Range<u32>; 4],
}

debug_fields!(BlockBitmap<S: Source>, |bitmap| { blocks: bitmap.blocks() });

impl<S: Source> BlockBitmap<S> {
    pub(crate) fn read(
        source: &S,
        superblock: &Superblock,
        group: &Group,
    ) -> Result<Self, Error<S::Error>> {
        // The bitmap may have been written since a backup descriptor was. If not, reading its junk
        // can only mark too much.
        let is_read = group.block_bitmap.is_written || group.is_stale;
        let mut bitmap = Self {
            clusters: superblock.clusters_in(group.number),
            stored: is_read.then(|| group.read_block_bitmap(source, superblock)).transpose()?,
            implied: Default::default(),
        };
        if !group.block_bitmap.is_written {
            let [_, reserved] = superblock.descriptor_areas(group.number);
            let alone = |block: u64| block..block.saturating_add(1);
            let tables = [
                bitmap.blocks().start..reserved.end,
                alone(group.block_bitmap.block),
                alone(group.inode_bitmap.block),
                group.inode_table(superblock),
            ];
            bitmap.implied = tables.map(|blocks| bitmap.clusters.covering(blocks));
        }
        Ok(bitmap)
    }

    /// The blocks of the group.
    #[must_use]
    pub fn blocks(&self) -> Range<u64> {
        self.clusters.blocks.clone()
    }

    /// Whether a block is marked in use; `None` if it lies outside the group. Under `bigalloc`, the
    /// blocks of a cluster are marked together.
    #[must_use]
    pub fn is_in_use(&self, block: u64) -> Option<bool> {
        self.clusters.blocks.contains(&block).then(|| {
            let cluster = self.clusters.covering(block..block + 1).start;
            self.stored.as_ref().is_some_and(|stored| stored.has(cluster))
                || self.implied.iter().any(|implied| implied.contains(&cluster))
        })
    }

    /// The group's free blocks, in order, as ranges that are as long as they can be.
    pub fn free_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let mut rest = self.clusters.covering(self.blocks());
        core::iter::from_fn(move || {
            let start = self.first_free(rest.clone())?;
            rest.start = self.first_in_use(start..rest.end).unwrap_or(rest.end);
            Some(self.clusters.first_block_of(start)..self.clusters.first_block_of(rest.start))
        })
    }

    fn first_free(&self, mut clusters: Range<u32>) -> Option<u32> {
        loop {
            let cluster = match &self.stored {
                Some(stored) => stored.find(false, clusters.clone())?,
                None => clusters.next()?,
            };
            match self.implied.iter().find(|implied| implied.contains(&cluster)) {
                Some(implied) => clusters.start = implied.end,
                None => return Some(cluster),
            }
        }
    }

    /// The first of `clusters` must be free.
    fn first_in_use(&self, clusters: Range<u32>) -> Option<u32> {
        let stored = self.stored.as_ref().and_then(|stored| stored.find(true, clusters.clone()));
        let implied = self.implied.iter().filter(|implied| !implied.is_empty());
        let starts = implied.map(|implied| implied.start).filter(|start| clusters.contains(start));
        starts.chain(stored).min()
    }
}
