//! The two filesystem parameters that an extent tree depends on: block size and block count.

use crate::error::RequestError;

/// The byte offset of the primary superblock, which is the same for every block size.
pub(crate) const SUPERBLOCK_OFFSET: u64 = 1024;

/// A filesystem's block size and block count.
///
/// ```
/// use ext4_extents::Geometry;
///
/// assert_eq!(Geometry::new(4096, 262_144)?.block_size(), 4096);
/// assert!(Geometry::new(512, 262_144).is_err());
/// # Ok::<(), ext4_extents::RequestError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Geometry {
    block_size: u32,
    block_count: u64,
}

impl Geometry {
    /// Describes a filesystem of `block_count` blocks of `block_size` bytes. An extent tree that
    /// points beyond `block_count` is treated as corrupt; pass `1 << 48` if you do not know the
    /// count.
    ///
    /// # Errors
    ///
    /// [`RequestError::BlockSize`] unless the size is a power of two from 1024 to 65536, and
    /// [`RequestError::BlockCount`] unless the count includes at least one block after the
    /// superblock and is at most 2<sup>48</sup>.
    pub const fn new(block_size: u32, block_count: u64) -> Result<Self, RequestError> {
        if !block_size.is_power_of_two() || block_size < 1024 || block_size > 65536 {
            return Err(RequestError::BlockSize { found: block_size });
        }
        let geometry = Self { block_size, block_count };
        if block_count <= geometry.first_usable_block() || block_count > 1 << 48 {
            return Err(RequestError::BlockCount { found: block_count });
        }
        Ok(geometry)
    }

    /// The size of a block in bytes.
    #[inline]
    #[must_use]
    pub const fn block_size(&self) -> u32 {
        self.block_size
    }

    /// The number of blocks in the filesystem.
    #[inline]
    #[must_use]
    pub const fn block_count(&self) -> u64 {
        self.block_count
    }

    #[inline]
    pub(crate) const fn block_len(&self) -> usize {
        self.block_size as usize
    }

    /// The first block after the primary superblock: the lowest block that a file may point to.
    #[inline]
    pub(crate) const fn first_usable_block(&self) -> u64 {
        if self.block_size as u64 == SUPERBLOCK_OFFSET { 2 } else { 1 }
    }

    /// Whether the `length` blocks starting at `first` are all after the primary superblock and
    /// within the filesystem.
    #[inline]
    pub(crate) const fn holds(&self, first: u64, length: u64) -> bool {
        first >= self.first_usable_block() && first.saturating_add(length) <= self.block_count
    }

    /// The byte offset of `block`. Saturates at `u64::MAX`, which is past the end of any source.
    #[inline]
    pub(crate) const fn offset_of(&self, block: u64) -> u64 {
        block.saturating_mul(self.block_size as u64)
    }

    /// The block that holds the byte at `offset`.
    #[inline]
    pub(crate) const fn block_at(&self, offset: u64) -> u64 {
        offset >> self.block_size.trailing_zeros()
    }

    /// The number of blocks needed to hold `bytes` bytes, rounded up.
    #[inline]
    pub(crate) const fn blocks_for(&self, bytes: u64) -> u64 {
        self.block_at(bytes.saturating_add(self.block_size as u64 - 1))
    }
}
