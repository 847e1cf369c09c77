//! A part: a byte range of a file, and the location of its data.

use alloc::boxed::Box;
use core::ops::Range;

use crate::error::Error;

/// An upper bound on the bytes of memory that a batch uses to track one part, not counting the part's
/// data.
const BOOKKEEPING: u64 = 256;

pub(crate) struct Part<E> {
    /// The part's byte range in the file.
    pub range: Range<u64>,
    pub(super) location: Location<E>,
    /// Whether this is the last part of its file.
    pub is_last: bool,
    /// The lowest source offset of any later part in the same batch. Those parts need no buffered data
    /// below this offset, which tells the batch when it can reuse its buffer.
    pub(super) lowest_later: u64,
}

pub(super) enum Location<E> {
    /// The data is in the source, starting at this byte offset.
    Device(u64),
    /// The data is in memory: inline data, or bytes that were read separately after the batch's larger
    /// read of them failed.
    Memory(Box<[u8]>),
    Zeros,
    Lost(Box<Error<E>>),
}

impl<E> Part<E> {
    pub(super) fn new(range: Range<u64>, location: Location<E>, is_last: bool) -> Self {
        Self { range, location, is_last, lowest_later: 0 }
    }

    pub fn lost(range: Range<u64>, cause: Error<E>, is_last: bool) -> Self {
        Self::new(range, Location::Lost(cause.into()), is_last)
    }

    pub(super) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Whether the part's data is lost because of an I/O error from the source, as opposed to
    /// corruption.
    pub fn is_unreadable(&self) -> bool {
        matches!(&self.location, Location::Lost(cause) if cause.is_from_source())
    }

    /// The memory that this part takes in a batch, in bytes.
    pub(super) fn cost(&self, block_size: u64) -> u64 {
        BOOKKEEPING
            + match self.location {
                Location::Device(_) => self.len().next_multiple_of(block_size),
                Location::Memory(_) => self.len(),
                Location::Zeros | Location::Lost(_) => 0,
            }
    }

    /// Shortens the part to `length` bytes, and returns the remainder if there is one. Only a part whose
    /// location is `Device` can be split.
    pub(super) fn split_off(&mut self, length: u64) -> Option<Self> {
        let Location::Device(offset) = self.location else { return None };
        (length < self.len()).then(|| {
            let middle = self.range.start + length;
            Self {
                range: middle..core::mem::replace(&mut self.range.end, middle),
                location: Location::Device(offset.saturating_add(length)),
                is_last: core::mem::take(&mut self.is_last),
                lowest_later: self.lowest_later,
            }
        })
    }

    /// Converts the part to another source error type, `F`. That is impossible if the part holds an I/O
    /// error of type `E` (see [`is_unreadable`](Self::is_unreadable)), so that error is returned as
    /// `Err`.
    pub fn without_source<F>(self) -> Result<Part<F>, Error<E>> {
        let location = match self.location {
            Location::Device(offset) => Location::Device(offset),
            Location::Memory(bytes) => Location::Memory(bytes),
            Location::Zeros => Location::Zeros,
            Location::Lost(cause) => Location::Lost(cause.without_source()?.into()),
        };
        Ok(Part::new(self.range, location, self.is_last))
    }
}
