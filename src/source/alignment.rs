//! Turns unaligned reads into reads of whole sectors.

use core::ops::Range;

/// The alignment that a device requires of each read. Both fields are powers of two.
#[derive(Clone, Copy, Debug)]
pub(super) struct Alignment {
    /// The sector size. A read's offset and length must be multiples of it.
    pub sector: usize,
    /// The required alignment of the buffer's memory address.
    pub memory: usize,
}

/// How to read the first piece of a byte range from a device that requires aligned reads. The rest of
/// the range is planned after that piece has been read.
pub(super) enum AlignedRead {
    /// The number of bytes, in whole sectors, that the device can read directly into the caller's
    /// buffer.
    Direct(usize),
    /// The number of bytes that must be read into a temporary aligned buffer (a bounce buffer), and
    /// copied from there to the caller's buffer.
    Bounced(usize),
}

impl Alignment {
    /// The position of byte `offset` within its sector.
    fn head(self, offset: u64) -> usize {
        offset as usize & (self.sector - 1)
    }

    fn whole_sectors(self, length: usize) -> usize {
        length & !(self.sector - 1)
    }

    /// How many bytes of `buffer` come before the first aligned address.
    fn padding(self, buffer: &[u8]) -> usize {
        buffer.as_ptr().addr().wrapping_neg() & (self.memory - 1)
    }

    /// The buffer length needed for all sectors that cover `length` bytes at `offset`, plus the padding
    /// to align the buffer's address.
    pub fn room_for(self, offset: u64, length: usize) -> usize {
        (self.head(offset) + length).next_multiple_of(self.sector) + self.memory - 1
    }

    /// The part of `buffer` that starts at an aligned address and holds whole sectors. The range is
    /// empty if no sector fits.
    pub fn usable(self, buffer: &[u8]) -> Range<usize> {
        let start = self.padding(buffer).min(buffer.len());
        start..start + self.whole_sectors(buffer.len() - start)
    }

    /// Decides whether the first piece of `target`, which is to be filled from `offset`, is read
    /// directly or copied through an aligned buffer, and how long the piece is. Copies as little as
    /// possible.
    pub fn first_piece(self, offset: u64, target: &[u8]) -> AlignedRead {
        let to_boundary = self.head(offset.wrapping_neg());
        match target.get(to_boundary..) {
            Some(rest) if rest.len() >= self.sector && self.padding(rest) == 0 => {
                if to_boundary == 0 {
                    AlignedRead::Direct(self.whole_sectors(rest.len()))
                } else {
                    AlignedRead::Bounced(to_boundary)
                }
            }
            _ => AlignedRead::Bounced(target.len()),
        }
    }

    /// Reads the sectors that cover `length` bytes at `offset` into `buffer`, or as many as fit. Returns
    /// the range of `buffer` that holds the requested bytes. `read` must return the number of bytes it
    /// read.
    pub fn read_around<E>(
        self,
        offset: u64,
        length: usize,
        buffer: &mut [u8],
        read: impl FnOnce(u64, &mut [u8]) -> Result<usize, E>,
    ) -> Result<Range<usize>, E> {
        if length == 0 {
            return Ok(0..0);
        }
        let (head, usable) = (self.head(offset), self.usable(buffer));
        let wanted = head.saturating_add(length).min(usable.len());
        let sectors = &mut buffer[usable.start..][..self.whole_sectors(wanted + self.sector - 1)];
        let end = read(offset - head as u64, sectors)?.min(wanted);
        Ok(usable.start + head.min(end)..usable.start + end)
    }
}
