//! A source wrapper that returns filler bytes in place of unreadable sectors. A search then skips such
//! a sector as it would a corrupt one, instead of failing.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::cell::RefCell;

use super::gaps::MOST_ERRORS;
use crate::error::Error;
use crate::source::{Memo, SECTOR_LEN, Source, fetch_new, fill, fill_exact};

/// The byte returned for unreadable sectors. No on-disk structure is valid when filled with it, and
/// in a bitmap it marks everything as in use.
const FILLER: u8 = 0xFF;

pub(super) struct Filling<'a, S: Source> {
    source: &'a S,
    /// Whether a failed read returns [`FILLER`] bytes for its unreadable sectors. If false, reads and
    /// errors pass through unchanged.
    skips_failures: bool,
    /// The byte ranges that have failed to read, as a map from start to end. They are not retried,
    /// so that all passes of a search see the same bytes.
    unreadable: RefCell<BTreeMap<u64, u64>>,
    /// The read error for each of the first [`MOST_ERRORS`] `unreadable` ranges.
    errors: RefCell<Vec<Error<S::Error>>>,
}

pub(super) enum FillingBytes<B> {
    Read(B),
    Filled(Vec<u8>),
}

impl<'a, S: Source> Filling<'a, S> {
    pub fn new(source: &'a S, skips_failures: bool) -> Self {
        Self { source, skips_failures, unreadable: RefCell::default(), errors: RefCell::default() }
    }

    /// Takes the recorded read errors, and extends each to cover its whole range of unreadable
    /// sectors.
    pub fn take_errors(&self) -> Vec<Error<S::Error>> {
        let mut errors = self.errors.take();
        for error in &mut errors {
            if let Error::Source { offset, length, .. } = error {
                let end = self.unreadable.borrow().get(offset).copied().unwrap_or(*offset);
                *length = usize::try_from(end - *offset).unwrap_or(usize::MAX);
            }
        }
        errors
    }

    /// Whether any of the `length` bytes at `offset` is known to be unreadable.
    pub fn has_failed(&self, offset: u64, length: u64) -> bool {
        let unreadable = self.unreadable.borrow();
        let last = unreadable.range(..offset.saturating_add(length)).next_back();
        last.is_some_and(|(_, &end)| end > offset)
    }

    fn record(&self, offset: u64, mut error: Error<S::Error>) {
        let (start, mut unreadable) = (offset - offset % SECTOR_LEN, self.unreadable.borrow_mut());
        match unreadable.range_mut(..start).next_back() {
            Some((_, end)) if *end == start => *end = start.saturating_add(SECTOR_LEN),
            _ => {
                unreadable.insert(start, start.saturating_add(SECTOR_LEN));
                if let Error::Source { offset, .. } = &mut error {
                    *offset = start;
                }
                self.errors.borrow_mut().extend((unreadable.len() <= MOST_ERRORS).then_some(error));
            }
        }
    }

    /// Reads from `offset` up to the next sector boundary into `buffer`, or writes [`FILLER`] if that
    /// fails, and returns the byte count. Used to split up a larger read that has failed, or that
    /// covers a sector known to be unreadable.
    fn read_sector(&self, offset: u64, buffer: &mut [u8]) -> usize {
        let length = buffer.len().min((SECTOR_LEN - offset % SECTOR_LEN) as usize);
        let sector = &mut buffer[..length];
        if !self.has_failed(offset, 1) {
            match fill_exact(self.source, offset, sector) {
                Ok(()) => return length,
                Err(Error::Truncated { available, .. }) => return available,
                Err(error) => self.record(offset, error),
            }
        }
        sector.fill(FILLER);
        length
    }
}

impl<S: Source> Source for Filling<'_, S> {
    type Bytes = FillingBytes<S::Bytes>;
    type Error = S::Error;

    #[inline]
    fn fetch(&self, offset: u64, length: usize) -> Result<Self::Bytes, S::Error> {
        match (!self.has_failed(offset, length as u64)).then(|| self.source.fetch(offset, length)) {
            Some(Ok(bytes)) => Ok(FillingBytes::Read(bytes)),
            Some(Err(error)) if !self.skips_failures => Err(error),
            _ => fetch_new(self, offset, length).map(FillingBytes::Filled),
        }
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, S::Error> {
        let is_worth_trying = !self.has_failed(offset, buffer.len() as u64);
        match is_worth_trying.then(|| self.source.fetch_into(offset, buffer)) {
            Some(outcome) if outcome.is_ok() || !self.skips_failures => outcome,
            _ => fill(offset, buffer, |offset, rest| Ok(self.read_sector(offset, rest))),
        }
    }

    fn is_synthesized(&self, offset: u64) -> bool {
        self.source.is_synthesized(offset)
    }

    fn memo<'a>(&self, bytes: &'a Self::Bytes) -> Memo<'a> {
        if let FillingBytes::Read(bytes) = bytes { self.source.memo(bytes) } else { Memo::NONE }
    }
}

impl<B: AsRef<[u8]>> AsRef<[u8]> for FillingBytes<B> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Read(bytes) => bytes.as_ref(),
            Self::Filled(bytes) => bytes,
        }
    }
}
