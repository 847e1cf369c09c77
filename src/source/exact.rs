//! Internal read helpers, which add the offset and length to a source's error and diagnose short reads.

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

/// Fetches up to `length` bytes, and fails if fewer than `least` are returned. The error is `ShortRead`
/// if the source has more data after the returned bytes, and `Truncated` otherwise.
#[inline]
pub(crate) fn fetch_at_least<S: Source>(
    source: &S,
    offset: u64,
    length: usize,
    least: usize,
) -> Result<S::Bytes, Error<S::Error>> {
    let available = match fetch_some(source, offset, length)? {
        bytes if bytes.as_ref().len() >= least => return Ok(bytes),
        // Drop the bytes before the next fetch, because they may occupy the source's only buffer.
        bytes => bytes.as_ref().len(),
    };
    let next = offset.saturating_add(available as u64);
    if available > 0 && source.fetch(next, 1).is_ok_and(|bytes| !bytes.as_ref().is_empty()) {
        return Err(Unsupported::ShortRead { offset, length, available }.into());
    }
    Err(Error::Truncated { offset, length, available })
}

/// The result of a complete read: exactly the requested bytes, even if the source returned more.
#[derive(Clone)]
pub(crate) struct FullRead<B>(WindowBytes<B>);

impl<B: AsRef<[u8]>> FullRead<B> {
    /// Wraps `bytes`, the result of reading `length` bytes at `offset`. Fails if `bytes` is too short.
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

/// Fills all of `buffer` from `offset`. Fails if the source fails or ends early.
pub(crate) fn fill_exact<S: Source>(
    source: &S,
    offset: u64,
    buffer: &mut [u8],
) -> Result<(), Error<S::Error>> {
    let length = buffer.len();
    // A user's `fetch_into` may return a short count, as `read` may, so only 0 means end of source.
    match fill(offset, buffer, |offset, rest| source.fetch_into(offset, rest)) {
        Ok(available) if available < length => Err(Error::Truncated { offset, length, available }),
        Ok(_) => Ok(()),
        Err(source) => Err(Error::Source { offset, length, source }),
    }
}

/// The size of a sector, the smallest unit of a disk that can fail independently.
pub(crate) const SECTOR_LEN: u64 = 512;

/// Retries a failed large read in small pieces, whose size the caller chooses, so that a bad sector does
/// not make the rest of the range unreadable. `failed_end` is the offset at which the last failed large
/// read ended; reads that start before it are kept small.
#[derive(Clone, Copy, Default)]
pub(crate) struct Narrowing {
    failed_end: u64,
}

impl Narrowing {
    /// Calls `read` for all of `wanted`. If that fails, or `wanted` starts in a range that has already
    /// failed, reads only up to the next multiple of `unit`. Returns the range that was last tried, and
    /// the result. Successive calls must not move backwards.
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
