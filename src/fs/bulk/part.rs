//! A range of a file, and where its bytes are.

use alloc::boxed::Box;
use core::ops::Range;

use crate::error::Error;

/// The most that a batch needs to keep track of one part, in bytes.
const BOOKKEEPING: u64 = 256;

pub(crate) struct Part<E> {
    /// Offsets in the file.
    pub range: Range<u64>,
    pub(super) location: Location<E>,
    /// Whether it ends its file.
    pub is_last: bool,
    /// The lowest offset in the source at which a later part of its batch starts.
    pub(super) lowest_later: u64,
}

pub(super) enum Location<E> {
    /// In the source, from this byte offset on.
    Device(u64),
    /// Inline data, or the result of a direct read.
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

    /// Whether it is lost because a read has failed.
    pub fn is_unreadable(&self) -> bool {
        matches!(&self.location, Location::Lost(cause) if cause.is_from_source())
    }

    /// The memory that it takes in a batch.
    pub(super) fn cost(&self, block_size: u64) -> u64 {
        BOOKKEEPING
            + match self.location {
                Location::Device(_) => self.len().next_multiple_of(block_size),
                Location::Memory(_) => self.len(),
                Location::Zeros | Location::Lost(_) => 0,
            }
    }

    /// Cuts a part on the device after `length` bytes, and returns the rest if there is any.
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

    /// The same part with another error type. If it is [unreadable](Self::is_unreadable), this fails
    /// with its cause, which has the old type.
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
