//! Reading and verifying a group's two bitmaps.

use core::ops::Range;

use super::group::{BitmapPlace, Group};
use super::superblock::Superblock;
use crate::error::{Damage, Error, Fault, Structure};
use crate::layout::{part, read_padded};
use crate::source::{FullRead, Source};

/// One bit for each of a group's inodes or clusters, which is set if that one is in use.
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

    /// The smallest part of `range` that holds all of its set bits, if it has any.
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

impl BitmapPlace {
    /// The bitmap's block, if it lies within the filesystem. `field` is for the error to name.
    fn checked_block(&self, superblock: &Superblock, field: &'static str) -> Result<u64, Fault> {
        let is_inside = superblock.geometry.holds(self.block, 1);
        Fault::require(is_inside, field, self.block, "a block within the filesystem")?;
        Ok(self.block)
    }
}

impl Group {
    pub fn inode_bitmap_block(&self, superblock: &Superblock) -> Result<u64, Damage> {
        let block = self.inode_bitmap.checked_block(superblock, "bg_inode_bitmap");
        block.map_err(|fault| self.damage(fault))
    }

    pub fn block_bitmap_block(&self, superblock: &Superblock) -> Result<u64, Damage> {
        let block = self.block_bitmap.checked_block(superblock, "bg_block_bitmap");
        block.map_err(|fault| self.damage(fault))
    }

    /// Reads and verifies the bitmap of inodes in use.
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

    /// Reads and verifies the bitmap of clusters in use.
    pub fn read_block_bitmap<S: Source>(
        &self,
        source: &S,
        superblock: &Superblock,
    ) -> Result<StoredBitmap<S::Bytes>, Error<S::Error>> {
        self.block_bitmap_block(superblock)?;
        let structure = Structure::BlockBitmap { group: self.number };
        let bits = superblock.clusters_per_group();
        self.read_bitmap(source, superblock, self.block_bitmap, bits as usize, structure)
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
            // A descriptor of 32 bytes has room for only half of the checksum.
            let stored_bits = if superblock.descriptor_len > 32 { u32::MAX } else { 0xFFFF };
            let computed = seed.sum(part(bytes.get(), ..bits / 8)) & stored_bits;
            Fault::compare_sums(place.checksum, computed)
                .map_err(|fault| Damage::new(structure, place.block, fault))?;
        }
        Ok(Bitmap(bytes))
    }
}
