//! The bytes that one call has downloaded, as a source that notes what it lacks.

use alloc::borrow::Cow;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::ops::Range;

use crate::error::Error;
use crate::source::Source;

pub(super) struct Cache<'a> {
    /// The start of the image, which outlives the call.
    head: &'a [u8],
    /// By offset. They do not overlap each other or the head.
    segments: BTreeMap<u64, Vec<u8>>,
    held: u64,
    /// The image has no bytes from here on.
    end: u64,
}

impl<'a> Cache<'a> {
    pub fn new(head: &'a [u8], end: u64) -> Self {
        Self { head, segments: BTreeMap::new(), held: 0, end }
    }

    /// Keeps the answer to a request, which is short only if the image ends there.
    pub fn insert(&mut self, request: Range<u64>, bytes: Vec<u8>) {
        let end = request.start + bytes.len() as u64;
        if end < request.end {
            self.end = self.end.min(end);
        }
        self.held += bytes.len() as u64;
        self.segments.insert(request.start, bytes);
    }

    pub fn clear(&mut self) {
        (self.segments, self.held) = (BTreeMap::new(), 0);
    }

    /// How many bytes have been downloaded since the last [`clear`](Self::clear).
    pub fn held(&self) -> u64 {
        self.held
    }

    /// The bytes from `offset` to the end of the segment that holds it; none if none does.
    fn segment_from(&self, offset: u64) -> &[u8] {
        let last = self.segments.range(..=offset).next_back();
        let (start, bytes) = last.map_or((0, self.head), |(&start, bytes)| (start, bytes));
        usize::try_from(offset - start).ok().and_then(|at| bytes.get(at..)).unwrap_or_default()
    }

    /// The parts of `range` that the image may have and the cache does not.
    pub fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (mut offset, end) = (range.start, range.end.min(self.end));
        core::iter::from_fn(move || {
            while offset < end {
                let held = self.segment_from(offset).len() as u64;
                if held == 0 {
                    let next = self.segments.range(offset + 1..).next();
                    let gap = offset..next.map_or(end, |(&start, _)| end.min(start));
                    offset = gap.end;
                    return Some(gap);
                }
                offset += held;
            }
            None
        })
    }
}

/// The error of a read that has not been downloaded yet.
pub(super) struct Miss;

impl Miss {
    /// The same error for the caller's source, unless it is a miss.
    pub fn rule_out<E>(error: Error<Self>) -> Result<Error<E>, Self> {
        Ok(match error {
            Error::Source { source, .. } => return Err(source),
            Error::Truncated { offset, length, available } => {
                Error::Truncated { offset, length, available }
            }
            Error::Damaged(damage) => damage.into(),
            Error::Unsupported(unsupported) => unsupported.into(),
            Error::Request(request) => request.into(),
        })
    }
}

/// The source that blocking code reads for one attempt. It is dropped before the next `await`.
pub(super) struct Attempt<'a> {
    cache: &'a Cache<'a>,
    missing: RefCell<Vec<Range<u64>>>,
    missing_len: Cell<u64>,
}

impl<'a> Attempt<'a> {
    pub fn new(cache: &'a Cache<'a>) -> Self {
        Self { cache, missing: RefCell::default(), missing_len: Cell::new(0) }
    }

    /// Notes what is lacking of `range`, for the next round to download.
    pub fn want(&self, range: Range<u64>) {
        for gap in self.cache.gaps(range) {
            self.missing_len.set(self.missing_len.get().saturating_add(gap.end - gap.start));
            self.missing.borrow_mut().push(gap);
        }
    }

    /// How many bytes have been noted as missing.
    pub fn missing_len(&self) -> u64 {
        self.missing_len.get()
    }

    pub fn into_missing(self) -> Vec<Range<u64>> {
        self.missing.into_inner()
    }
}

impl<'a> Source for Attempt<'a> {
    type Bytes = Cow<'a, [u8]>;
    type Error = Miss;

    fn fetch(&self, offset: u64, length: usize) -> Result<Cow<'a, [u8]>, Miss> {
        if let Some(bytes) = self.cache.segment_from(offset).get(..length) {
            return Ok(Cow::Borrowed(bytes));
        }
        let mut bytes = alloc::vec![0; length];
        let filled = self.fetch_into(offset, &mut bytes)?;
        bytes.truncate(filled);
        Ok(Cow::Owned(bytes))
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Miss> {
        let mut filled = 0;
        while filled < buffer.len() {
            let (start, rest) = (offset.saturating_add(filled as u64), &mut buffer[filled..]);
            let bytes = self.cache.segment_from(start);
            if bytes.is_empty() && start >= self.cache.end {
                break;
            } else if bytes.is_empty() {
                self.want(start..start.saturating_add(rest.len() as u64));
                return Err(Miss);
            }
            let length = bytes.len().min(rest.len());
            rest[..length].copy_from_slice(&bytes[..length]);
            filled += length;
        }
        Ok(filled)
    }
}
