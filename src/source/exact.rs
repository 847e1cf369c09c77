//! The crate's own reads: they add the offset and length to an error, and say why an answer is short.

use core::ops::Range;

use super::{Memo, Source, WindowBytes, fill};
use crate::error::{Error, Unsupported};
use crate::geometry::Geometry;

/// Fetches up to `length` bytes, adding the offset and length to an error.
#[inline]
pub(crate) fn fetch_some<S: Source>(
    source: &S,
    offset: u64,
    length: usize,
) -> Result<S::Bytes, Error<S::Error>> {
    source.fetch(offset, length).map_err(|source| Error::Source { offset, length, source })
}

/// Fetches up to `length` bytes, and fails if that gives fewer than `least`. The image then ends
/// there, unless the source has a byte after them.
#[inline]
pub(crate) fn fetch_at_least<S: Source>(
    source: &S,
    offset: u64,
    length: usize,
    least: usize,
) -> Result<S::Bytes, Error<S::Error>> {
    let available = match fetch_some(source, offset, length)? {
        bytes if bytes.as_ref().len() >= least => return Ok(bytes),
        // These bytes are dropped before the next fetch, since they may hold the only buffer.
        bytes => bytes.as_ref().len(),
    };
    let next = offset.saturating_add(available as u64);
    if available > 0 && source.fetch(next, 1).is_ok_and(|bytes| !bytes.as_ref().is_empty()) {
        return Err(Unsupported::ShortRead { offset, length, available }.into());
    }
    Err(Error::Truncated { offset, length, available })
}

/// The result of a read that came back complete: exactly the bytes that were asked for, even if
/// the source gave more.
#[derive(Clone)]
pub(crate) struct FullRead<B>(WindowBytes<B>);

impl<B: AsRef<[u8]>> FullRead<B> {
    /// Takes `bytes` as the answer to a read of `length` bytes at `offset`.
    #[inline]
    pub fn new<E>(bytes: B, offset: u64, length: usize) -> Result<Self, Error<E>> {
        Error::expect_bytes(bytes.as_ref(), offset, length)?;
        Ok(Self(WindowBytes { bytes, length }))
    }

    #[inline]
    pub fn fetch<S: Source<Bytes = B>>(
        source: &S,
        offset: u64,
        length: usize,
    ) -> Result<Self, Error<S::Error>> {
        Ok(Self(WindowBytes { bytes: fetch_at_least(source, offset, length, length)?, length }))
    }

    #[inline]
    pub fn fetch_block<S: Source<Bytes = B>>(
        source: &S,
        geometry: Geometry,
        block: u64,
    ) -> Result<Self, Error<S::Error>> {
        Self::fetch(source, geometry.offset_of(block), geometry.block_len())
    }

    #[inline]
    pub fn memo<S: Source<Bytes = B>>(&self, source: &S) -> Memo<'_> {
        source.memo(&self.0.bytes)
    }
}

impl<B: AsRef<[u8]>> AsRef<[u8]> for FullRead<B> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self.0.as_ref()
    }
}

/// Fills all of `buffer`, or says why not.
pub(crate) fn fill_exact<S: Source>(
    source: &S,
    offset: u64,
    buffer: &mut [u8],
) -> Result<(), Error<S::Error>> {
    let length = buffer.len();
    // A hand-written `fetch_into` may stop early as `read` does, so only 0 counts as the end.
    match fill(offset, buffer, |offset, rest| source.fetch_into(offset, rest)) {
        Ok(available) if available < length => Err(Error::Truncated { offset, length, available }),
        Ok(_) => Ok(()),
        Err(source) => Err(Error::Source { offset, length, source }),
    }
}

/// The smallest part of a disk that can fail alone.
pub(crate) const SECTOR_LEN: u64 = 512;

/// Keeps a bad sector from costing the rest of a large read. After that read has failed, its range is
/// read one unit at a time.
#[derive(Clone, Copy, Default)]
pub(crate) struct Narrowing {
    failed_end: u64,
}

impl Narrowing {
    /// Calls `read` for all of `wanted`, or else for the part before the next multiple of `unit`.
    /// Returns the range that the result is for. Later calls must not start earlier.
    #[inline]
    pub fn read<T, E>(
        &mut self,
        wanted: Range<u64>,
        unit: u64,
        mut read: impl FnMut(Range<u64>) -> Result<T, Error<E>>,
    ) -> (Range<u64>, Result<T, Error<E>>) {
        let first = wanted.start..wanted.end.min((wanted.start / unit + 1).saturating_mul(unit));
        let mut range = if wanted.start < self.failed_end { first.clone() } else { wanted };
        loop {
            match read(range.clone()) {
                Err(Error::Source { .. }) if range != first => self.failed_end = range.end,
                outcome => return (range, outcome),
            }
            range = first.clone();
        }
    }
}
