//! A source for firmware, built from a function that reads whole sectors and a few buffers.

use core::cell::{RefCell, RefMut};
use core::ops::Range;

use super::alignment::{AlignedRead, Alignment};
use super::{Source, copy_prefix, fill};
use crate::debug::debug_fields;
use crate::layout::part;

/// A source that needs no heap, built from a function that reads whole sectors and buffers that you
/// provide. [`Source`] is implemented for `&Sectors`. It is single-threaded.
///
/// Metadata is read into the buffers. File contents go straight into your memory, with one call for each
/// contiguous run; only partial sectors are copied through a buffer.
///
/// Each buffer must be as large as a filesystem block or a sector, whichever is larger. For a tree
/// with `n` levels below its inode, reading a file takes `n + 1` buffers, and searching a directory
/// `n + 2`. So five are enough for three levels, and seven for any tree.
///
/// ```
/// use ext4_extents::{Filesystem, Sectors};
///
/// # let disk = std::fs::read("examples/demo.img")?;
/// let mut buffers = [[0; 4096]; 5];
/// let source = Sectors::new(512, &mut buffers, |first_sector, target| {
///     let sectors = disk.get(first_sector as usize * 512..).and_then(|rest| rest.get(..target.len()));
///     sectors.map(|sectors| target.copy_from_slice(sectors)).ok_or(std::fmt::Error)
/// });
/// let mut hello = [0; 5];
/// Filesystem::open(&source)?.file("/sparse")?.reader()?.read_at(0, &mut hello)?;
/// assert_eq!(&hello, b"Hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Sectors<'buffers, F, const COUNT: usize> {
    read: RefCell<F>,
    alignment: Alignment,
    buffers: [RefCell<Buffer<'buffers>>; COUNT],
}

struct Buffer<'buffers> {
    memory: &'buffers mut [u8],
    /// The range of `memory` that holds the fetched bytes. Storing it here keeps a [`SectorBytes`] two
    /// words long, which matters because many of them are on the stack at once.
    fetched: Range<usize>,
}

/// An error from reading a [`Sectors`] source. Buffers that can hold a sector but not a filesystem block
/// are reported as [`Unsupported::ShortRead`](crate::Unsupported::ShortRead) instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum SectorError<E> {
    /// Your sector-reading function failed with this error.
    #[error("the device failed")]
    Device(#[source] E),
    /// Every buffer is in use.
    #[error("the source has too few buffers: all are in use; give it more, or drop other readers")]
    TooFewBuffers,
    /// A buffer cannot hold one sector at an aligned address.
    #[error("the source's buffers are too small: each must hold a sector and a filesystem block")]
    BuffersTooSmall,
    /// The sector size or the memory alignment is not a power of two.
    #[error("the source's sector size or memory alignment is not a power of two")]
    NotAPowerOfTwo,
}

impl<'buffers, F, E, const COUNT: usize> Sectors<'buffers, F, COUNT>
where
    F: FnMut(u64, &mut [u8]) -> Result<(), E>,
{
    /// Creates a source from `read`, which receives a sector number and must fill its slice with
    /// consecutive sectors from there. Sector 0 is the start of the filesystem. `sector_size` is in
    /// bytes, and must be a power of two.
    pub fn new<const SIZE: usize>(
        sector_size: u32,
        buffers: &'buffers mut [[u8; SIZE]; COUNT],
        read: F,
    ) -> Self {
        Self {
            read: RefCell::new(read),
            alignment: Alignment { sector: sector_size as usize, memory: 1 },
            buffers: buffers
                .each_mut()
                .map(|memory| RefCell::new(Buffer { memory, fetched: 0..0 })),
        }
    }

    /// Aligns the address of every slice passed to the read function to a multiple of `bytes`, as DMA or
    /// UEFI's `IoAlign` may require; 0 means no alignment. Either align the buffers too, or make them
    /// `bytes` longer.
    #[must_use]
    pub fn with_memory_alignment(mut self, bytes: u32) -> Self {
        self.alignment.memory = bytes.max(1) as usize;
        self
    }

    fn alignment(&self) -> Result<Alignment, SectorError<E>> {
        let Alignment { sector, memory } = self.alignment;
        let is_valid = sector.is_power_of_two() && memory.is_power_of_two();
        is_valid.then_some(self.alignment).ok_or(SectorError::NotAPowerOfTwo)
    }

    fn read_sectors(&self, offset: u64, target: &mut [u8]) -> Result<usize, SectorError<E>> {
        let first_sector = offset >> self.alignment.sector.trailing_zeros();
        self.read.borrow_mut()(first_sector, target).map_err(SectorError::Device)?;
        Ok(target.len())
    }
}

impl<'a, 'buffers, F, E, const COUNT: usize> Source for &'a Sectors<'buffers, F, COUNT>
where
    F: FnMut(u64, &mut [u8]) -> Result<(), E>,
{
    type Bytes = SectorBytes<'a, 'buffers>;
    type Error = SectorError<E>;

    fn fetch(&self, offset: u64, length: usize) -> Result<Self::Bytes, Self::Error> {
        let alignment = self.alignment()?;
        let free = self.buffers.iter().find_map(|buffer| buffer.try_borrow_mut().ok());
        let mut buffer = free.ok_or(SectorError::TooFewBuffers)?;
        if alignment.usable(buffer.memory).is_empty() {
            return Err(SectorError::BuffersTooSmall);
        }
        let read = |offset, sectors: &mut [u8]| self.read_sectors(offset, sectors);
        buffer.fetched = alignment.read_around(offset, length, buffer.memory, read)?;
        Ok(SectorBytes(buffer))
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Self::Error> {
        let alignment = self.alignment()?;
        fill(offset, buffer, |offset, rest| match alignment.first_piece(offset, rest) {
            AlignedRead::Direct(length) => self.read_sectors(offset, &mut rest[..length]),
            AlignedRead::Bounced(length) => {
                Ok(copy_prefix(self.fetch(offset, length)?.as_ref(), rest))
            }
        })
    }
}

debug_fields!(Sectors<'buffers, F; const COUNT>, |sectors| { sector_size: sectors.alignment.sector, buffers: COUNT });

/// The bytes that [`Sectors`] returns. They occupy one of its buffers until this value is dropped.
pub struct SectorBytes<'a, 'buffers>(RefMut<'a, Buffer<'buffers>>);

impl AsRef<[u8]> for SectorBytes<'_, '_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        part(self.0.memory, self.0.fetched.clone())
    }
}

debug_fields!(SectorBytes<'a, 'buffers>, |bytes| { length: bytes.as_ref().len() });
