//! An adapter for sources that accept only aligned reads.

use alloc::vec::Vec;

use super::alignment::{AlignedRead, Alignment};
use super::{Source, copy_prefix, fetch_new, fill};
use crate::debug::debug_fields;

/// The maximum number of bytes that are copied at once through the bounce buffer: the temporary aligned
/// buffer that serves an unaligned read.
const BOUNCE_LIMIT: usize = 1 << 20;

/// An adapter that aligns the offset, length and buffer address of every read from another source. A
/// file opened with `O_DIRECT` requires aligned reads, and so does a raw device on Windows or macOS.
///
/// Where your own buffer is aligned, a file's contents go into it without a copy. To read a
/// partition, put the [`Window`](crate::Window) around this adapter, not inside it.
///
/// ```
/// # #[cfg(feature = "std")] {
/// use ext4_extents::{Aligned, Filesystem};
///
/// let device = std::fs::File::open("examples/demo.img")?;
/// let fs = Filesystem::open(Aligned::new(device, 4096))?;
/// assert_eq!(fs.file("/sparse")?.size(), 100_009);
/// # }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy)]
pub struct Aligned<S> {
    source: S,
    alignment: Alignment,
}

debug_fields!(Aligned<S>, |aligned| { sector_size: aligned.alignment.sector });

impl<S> Aligned<S> {
    /// Aligns the reads of `source` to `sector_size` bytes, rounded up to a power of two. 4096
    /// suits nearly every device.
    pub const fn new(source: S, sector_size: u32) -> Self {
        let size = match sector_size.checked_next_power_of_two() {
            Some(size) => size as usize,
            None => 1 << 31,
        };
        Self { source, alignment: Alignment { sector: size, memory: size } }
    }

    /// Returns the wrapped source.
    pub fn into_inner(self) -> S {
        self.source
    }
}

impl<S: Source> Source for Aligned<S> {
    type Bytes = Vec<u8>;
    type Error = S::Error;

    fn fetch(&self, offset: u64, length: usize) -> Result<Vec<u8>, S::Error> {
        fetch_new(self, offset, length)
    }

    fn is_synthesized(&self, offset: u64) -> bool {
        self.source.is_synthesized(offset)
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, S::Error> {
        let read = |offset, sectors: &mut [u8]| self.source.fetch_into(offset, sectors);
        let mut bounce = Vec::new();
        fill(offset, buffer, |offset, rest| match self.alignment.first_piece(offset, rest) {
            AlignedRead::Direct(length) => read(offset, &mut rest[..length]),
            AlignedRead::Bounced(length) => {
                let length = length.min(BOUNCE_LIMIT);
                bounce.resize(self.alignment.room_for(offset, length), 0);
                let found = self.alignment.read_around(offset, length, &mut bounce, read)?;
                Ok(copy_prefix(&bounce[found], rest))
            }
        })
    }
}
