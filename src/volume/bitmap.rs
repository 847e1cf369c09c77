//! A block group's inode bitmap and block bitmap, which record what is in use.

use core::ops::Range;

use super::group::{BitmapPlace, Group};
use super::placement::GroupClusters;
use super::superblock::Superblock;
use crate::debug::debug_fields;
use crate::error::{Damage, Error, Fault, Structure};
use crate::layout::{part, read_padded};
use crate::ranges::alone;
use crate::source::{FullRead, Source};

/// An allocation bitmap, with one bit per inode or cluster of a block group. A set bit means in use.
#[derive(Clone)]
pub(crate) struct Bitmap<B>(pub B);

/// A bitmap as it was read from the source.
pub(crate) type StoredBitmap<B> = Bitmap<FullRead<B>>;

impl<B: AsRef<[u8]>> Bitmap<B> {
    #[inline]
    pub fn has(&self, index: u32) -> bool {
        self.0.as_ref().get(index as usize / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1)
    }

    /// The first index in `range` whose bit is `wanted`.
    pub fn find(&self, wanted: bool, range: Range<u32>) -> Option<u32> {
        let mut index = range.start;
        while index < range.end {
            let word = u64::from_le_bytes(read_padded(part(self.0.as_ref(), index as usize / 8..)));
            let matches = if wanted { word } else { !word } >> (index % 8);
            if matches != 0 {
                return Some(index + matches.trailing_zeros()).filter(|&found| found < range.end);
            }
            index += 64 - index % 8;
        }
        None
    }

    /// The smallest subrange of `range` that contains all of its set bits, or `None` if no bit is
    /// set.
    pub fn marked_span(&self, range: Range<u32>) -> Option<Range<u32>> {
        let first = self.find(true, range.clone())?;
        let last = (first..range.end).rfind(|&index| self.has(index))?;
        Some(first..last + 1)
    }
}

#[cfg(feature = "alloc")]
impl Bitmap<alloc::vec::Vec<u8>> {
    pub fn set(&mut self, indexes: Range<u32>, is_in_use: bool) {
        for index in indexes {
            let byte = &mut self.0[index as usize / 8];
            *byte = *byte & !(1 << (index % 8)) | u8::from(is_in_use) << (index % 8);
        }
    }
}

impl Group {
    pub fn inode_bitmap_block(&self, superblock: &Superblock) -> Result<u64, Damage> {
        self.checked(self.inode_bitmap.block, "bg_inode_bitmap", superblock)
    }

    pub fn block_bitmap_block(&self, superblock: &Superblock) -> Result<u64, Damage> {
        self.checked(self.block_bitmap.block, "bg_block_bitmap", superblock)
    }

    fn checked(&self, block: u64, field: &'static str, fs: &Superblock) -> Result<u64, Damage> {
        Fault::require(fs.geometry.holds(block, 1), field, block, "a block within the filesystem")
            .map(|()| block)
            .map_err(|fault| self.damage(fault))
    }

    /// Reads the group's inode bitmap. Verifies its checksum, unless checksums are off or the descriptor
    /// is a backup.
    pub fn read_inode_bitmap<S: Source>(
        &self,
        source: &S,
        superblock: &Superblock,
    ) -> Result<StoredBitmap<S::Bytes>, Error<S::Error>> {
        self.inode_bitmap_block(superblock)?;
        let structure = Structure::InodeBitmap { group: self.number };
        let bits = superblock.inodes_per_group as usize;
        self.read_bitmap(source, superblock, self.inode_bitmap, bits, structure)
    }

    fn read_bitmap<S: Source>(
        &self,
        source: &S,
        superblock: &Superblock,
        place: BitmapPlace,
        bits: usize,
        structure: Structure,
    ) -> Result<StoredBitmap<S::Bytes>, Error<S::Error>> {
        let offset = superblock.geometry.offset_of(place.block);
        let bytes = FullRead::fetch(source, offset, bits.div_ceil(8))?;
        if let Some(seed) = superblock.seed_to_verify().filter(|_| !self.is_stale) {
            // A 32-byte group descriptor stores only the low 16 bits of the bitmap's checksum.
            let stored_bits = if superblock.descriptor_len > 32 { u32::MAX } else { 0xFFFF };
            let computed = seed.checksum(part(bytes.as_ref(), ..bits / 8)) & stored_bits;
            Fault::compare_checksums(place.checksum, computed)
                .map_err(|fault| Damage::new(structure, place.block, fault))?;
        }
        Ok(Bitmap(bytes))
    }
}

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
    /// The on-disk bitmap, or `None` if it is uninitialised (`BLOCK_UNINIT`).
    stored: Option<StoredBitmap<S::Bytes>>,
    /// Under `BLOCK_UNINIT`, the clusters that hold the group's own metadata: its superblock copy
    /// with the descriptor blocks, its two bitmaps, and its inode table. They count as in use
    /// whatever is on disk, because Linux marks them when it initialises the bitmap. Otherwise all
    /// four are empty.
    implied: [Range<u32>; 4],
}

debug_fields!(BlockBitmap<S: Source>, |bitmap| { blocks: bitmap.blocks() });

impl<S: Source> BlockBitmap<S> {
    pub(crate) fn read(
        source: &S,
        superblock: &Superblock,
        group: &Group,
    ) -> Result<Self, Error<S::Error>> {
        // A backup descriptor's `BLOCK_UNINIT` flag may be out of date, so read the bitmap anyway. If
        // it really is uninitialised, its garbage can only mark too many blocks as in use.
        let is_read = group.block_bitmap.is_written || group.is_stale;
        let read = || {
            group.block_bitmap_block(superblock)?;
            let structure = Structure::BlockBitmap { group: group.number };
            let bits = superblock.clusters_per_group() as usize;
            group.read_bitmap(source, superblock, group.block_bitmap, bits, structure)
        };
        let mut bitmap = Self {
            clusters: superblock.clusters_in(group.number),
            stored: is_read.then(read).transpose()?,
            implied: Default::default(),
        };
        if !group.block_bitmap.is_written {
            let [_, reserved] = superblock.descriptor_areas(group.number);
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

    /// The range of physical blocks in this block group.
    #[must_use]
    pub fn blocks(&self) -> Range<u64> {
        self.clusters.blocks.clone()
    }

    /// Whether a block is marked in use; `None` if it is outside the group. Under `bigalloc`, all
    /// blocks of a cluster share one bit.
    #[must_use]
    pub fn is_in_use(&self, block: u64) -> Option<bool> {
        self.clusters.blocks.contains(&block).then(|| {
            let cluster = self.clusters.covering(block..block + 1).start;
            self.stored.as_ref().is_some_and(|stored| stored.has(cluster))
                || self.implied.iter().any(|implied| implied.contains(&cluster))
        })
    }

    /// The group's free blocks in ascending order, with adjacent blocks merged into one range.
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

    /// Finds the first cluster in use within `clusters`. The range must start at a free cluster.
    fn first_in_use(&self, clusters: Range<u32>) -> Option<u32> {
        let stored = self.stored.as_ref().and_then(|stored| stored.find(true, clusters.clone()));
        let implied = self.implied.iter().filter(|implied| !implied.is_empty());
        let starts = implied.map(|implied| implied.start).filter(|start| clusters.contains(start));
        starts.chain(stored).min()
    }
}
