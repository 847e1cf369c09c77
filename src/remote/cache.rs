//! The two caches of downloaded bytes. `Cache` lasts for one async call. The crate's blocking code reads
//! it through `Attempt`, a source that records the ranges it lacks so that they can be downloaded.
//! `Kept` lasts between calls.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::cell::RefCell;
use core::ops::{DerefMut, Range};

use crate::layout::copy_prefix;
use crate::source::{Page, Pages, SECTOR_LEN, Source, fetch_new, fill};

/// The number of bytes at the start of the image that stay in memory, a multiple of every block size.
/// With 4 KiB blocks, they hold the group descriptors of a 120 GiB filesystem.
pub(super) const HEAD_LEN: u64 = 64 << 10;
/// The offset at which an external journal device is mapped, so that it can share one address space with
/// the image.
pub(super) const JOURNAL_START: u64 = 1 << 63;
/// An upper bound on the length of any device, in bytes.
const LONGEST_DEVICE: u64 = 1 << 62;

pub(super) struct Cache<'a> {
    /// The first [`HEAD_LEN`] bytes of the image, borrowed from the open filesystem, which keeps them
    /// between calls. Empty if they could not be read.
    head: &'a [u8],
    /// The downloaded byte ranges, keyed by offset. They do not overlap each other or `head`.
    segments: BTreeMap<u64, Vec<u8>>,
    /// The number of bytes downloaded since the cache was last cleared.
    pub held: u64,
    /// The offsets at which the image and the external journal end, as far as is known.
    ends: [u64; 2],
    /// The start and end of each *suspect* range: a failed request that may have covered more than was
    /// needed, so its bad sector may be one that no read needs. Within these ranges, which do not
    /// overlap, only the exact sectors that a read needs are requested.
    pub suspect: BTreeMap<u64, u64>,
    /// The start and end of each request that failed even though it covered only the needed sectors.
    pub failed: BTreeSet<(u64, u64)>,
}

impl<'a> Cache<'a> {
    /// Creates a cache that holds only `head`, the start of the image, or nothing if that was unreadable
    /// (`None`). A `head` shorter than [`HEAD_LEN`] is taken to be the whole image.
    pub fn new(head: Option<&'a [u8]>) -> Self {
        let length = head.map(|head| head.len() as u64).filter(|&length| length < HEAD_LEN);
        let ends = [length.unwrap_or(LONGEST_DEVICE), JOURNAL_START + LONGEST_DEVICE];
        let (segments, suspect, failed) = Default::default();
        Self { head: head.unwrap_or_default(), segments, held: 0, ends, suspect, failed }
    }

    /// Stores the response to a request. A short response means that the device ends there.
    pub fn insert(&mut self, request: Range<u64>, bytes: Vec<u8>) {
        let end = request.start + bytes.len() as u64;
        if end < request.end {
            self.ends[usize::from(end >= JOURNAL_START)] = self.end_near(end).min(end);
        }
        self.held += bytes.len() as u64;
        self.segments.insert(request.start, bytes);
    }

    /// The offset at which the device that contains `offset` (the image or the external journal) ends,
    /// as far as is known.
    fn end_near(&self, offset: u64) -> u64 {
        self.ends[usize::from(offset >= JOURNAL_START)]
    }

    /// Drops what has been downloaded, if that is more than `limit` bytes.
    pub fn clear_above(&mut self, limit: u64) {
        if self.held > limit {
            (self.segments, self.held) = (BTreeMap::new(), 0);
        }
    }

    /// The cached bytes from `offset` to the end of the downloaded range, or `head`, that contains it.
    /// Empty if `offset` is not cached.
    fn segment_from(&self, offset: u64) -> &[u8] {
        let last = self.segments.range(..=offset).next_back();
        let (start, bytes) = last.map_or((0, self.head), |(&start, bytes)| (start, bytes));
        usize::try_from(offset - start).ok().and_then(|at| bytes.get(at..)).unwrap_or_default()
    }

    /// The parts of `range` that are not cached, up to the known end of the device.
    pub fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (mut offset, end) = (range.start, range.end.min(self.end_near(range.start)));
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

    /// Splits `range` at the boundaries of the [suspect](Self::suspect) ranges, which are those of
    /// failed requests. Yields each part, with `true` if it is inside such a range.
    pub fn by_suspicion(&self, mut range: Range<u64>) -> impl Iterator<Item = (Range<u64>, bool)> {
        core::iter::from_fn(move || {
            let start = Some(range.start).filter(|&start| start < range.end)?;
            let around = self.suspect.range(..=start).next_back().filter(|(_, end)| **end > start);
            let next = || self.suspect.range(start..).next().map_or(u64::MAX, |(&next, _)| next);
            range.start = around.map_or_else(next, |(_, &end)| end).min(range.end);
            Some((start..range.start, around.is_some()))
        })
    }
}

/// The error of a read that has not been downloaded yet, or whose download has failed.
#[derive(Clone)]
pub(super) struct Miss;

/// The byte ranges that one run of the crate's blocking code needed, or asked to prefetch, but did not
/// find in the download cache. They are downloaded before the code runs again.
#[derive(Default)]
pub(super) struct Missing {
    /// Ranges to download, which may be merged with nearby ranges.
    pub ranges: Vec<Range<u64>>,
    /// The sectors that a read needs within a [suspect](Cache::suspect) range, where a larger request
    /// has failed. They are requested alone, without rounding to blocks or merging, so that a bad sector
    /// nearby that the read does not need cannot fail the request again.
    pub exact: Vec<Range<u64>>,
    /// The total length of `ranges` and `exact`, in bytes.
    length: u64,
    /// The first range of sectors that a read needed, but that had already failed to download even when
    /// requested alone.
    pub failed: Option<Range<u64>>,
}

impl Missing {
    /// Whether there is nothing left to download.
    pub fn is_empty(&self) -> bool {
        self.length == 0
    }
}

/// A source that lets the crate's blocking code run on downloaded bytes. A read of uncached bytes fails
/// with [`Miss`] and is recorded, so that the caller can download them and run the code again. An
/// `Attempt` lasts for one such run, and is dropped before the next `await`.
#[derive(Clone, Copy)]
pub(super) struct Attempt<'a> {
    cache: &'a Cache<'a>,
    notes: &'a RefCell<Missing>,
    /// The cache offset of the device being read: 0 for the image, or `JOURNAL_START` for an external
    /// journal.
    start: u64,
}

impl<'a> Attempt<'a> {
    pub const fn new(cache: &'a Cache<'a>, notes: &'a RefCell<Missing>) -> Self {
        Self { cache, notes, start: 0 }
    }

    /// Returns a source that reads the external journal device, with the same cache and record of
    /// misses.
    pub const fn journal(self) -> Self {
        Self { start: JOURNAL_START, ..self }
    }

    fn place_of(&self, offset: u64) -> u64 {
        self.start + offset.min(LONGEST_DEVICE)
    }

    /// Marks the uncached parts of `range` for download in the next round. The range is only a prefetch
    /// hint, so parts where a request has already failed are left out.
    pub fn want(&self, range: Range<u64>) {
        self.note(self.place_of(range.start)..self.place_of(range.end), false);
    }

    /// Marks the uncached sectors of `range`, which a read requires, for download. If the download of
    /// some of those sectors has already failed, records that failure instead.
    fn need(&self, range: Range<u64>) {
        let (start, end) = (self.place_of(range.start), self.place_of(range.end));
        let (start, end) = (start - start % SECTOR_LEN, end.next_multiple_of(SECTOR_LEN));
        match self.cache.failed.range((start, 0)..(end, 0)).find(|failed| failed.1 <= end) {
            Some(&(start, end)) => _ = self.notes.borrow_mut().failed.get_or_insert(start..end),
            None => self.note(start..end, true),
        }
    }

    fn note(&self, range: Range<u64>, is_needed: bool) {
        let Missing { ranges, exact, length, .. } = &mut *self.notes.borrow_mut();
        let parts = self.cache.gaps(range).flat_map(|gap| self.cache.by_suspicion(gap));
        for (part, is_suspect) in parts.filter(|&(_, is_suspect)| is_needed || !is_suspect) {
            *length = length.saturating_add(part.end - part.start);
            if is_suspect { exact.push(part) } else { ranges.push(part) }
        }
    }

    pub fn has_failed_requests(&self) -> bool {
        !self.cache.suspect.is_empty()
    }

    /// The number of bytes that have been marked for download.
    pub fn missing_len(&self) -> u64 {
        self.notes.borrow().length
    }
}

impl Source for Attempt<'_> {
    /// An owned copy, not a borrow of the cache, so that an iterator that holds a block can be kept
    /// while more is downloaded, and resumed in the next attempt.
    type Bytes = Vec<u8>;
    type Error = Miss;

    fn fetch(&self, offset: u64, length: usize) -> Result<Vec<u8>, Miss> {
        fetch_new(self, offset, length)
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Miss> {
        fill(offset, buffer, |start, rest| {
            let bytes = self.cache.segment_from(self.place_of(start));
            if bytes.is_empty() && self.place_of(start) < self.cache.end_near(self.start) {
                self.need(start..start.saturating_add(rest.len() as u64));
                return Err(Miss);
            }
            Ok(copy_prefix(bytes, rest))
        })
    }
}

/// The block cache that lasts between calls. Without `std` there is no lock with which concurrent calls
/// could share it, so it stores nothing.
pub(super) struct Kept {
    /// The cached blocks. The lock is never held across an `await`.
    #[cfg(feature = "std")]
    pages: std::sync::Mutex<Pages>,
    limit: usize,
    block_len: usize,
}

impl Kept {
    pub fn new(limit: usize, block_len: usize) -> Self {
        Self {
            #[cfg(feature = "std")]
            pages: Pages::new(limit).into(),
            limit,
            block_len,
        }
    }

    fn pages(&self) -> Option<impl DerefMut<Target = Pages>> {
        #[cfg(feature = "std")]
        return self.pages.lock().ok();
        #[cfg(not(feature = "std"))]
        return None::<&mut Pages>;
    }

    /// Copies any cached blocks in the range `bytes`, which must start at a block boundary, into the
    /// `cache` of one call.
    pub fn copy_into(&self, bytes: Range<u64>, cache: &mut Cache<'_>) {
        let Some(mut pages) = self.pages() else { return };
        for start in bytes.step_by(self.block_len) {
            if let Some((page, _)) = pages.get(start / self.block_len as u64, 0) {
                cache.insert(start..start + self.block_len as u64, page.bytes.to_vec());
            }
        }
    }

    /// Caches the whole blocks of a response that starts at `offset`. A response larger than an eighth
    /// of the cache limit is assumed to be bulk data, and is not cached.
    pub fn keep(&self, offset: u64, bytes: &[u8]) {
        let Some(mut pages) = self.pages() else { return };
        if bytes.len() <= self.limit / 8 {
            for (number, block) in
                (offset / self.block_len as u64..).zip(bytes.chunks_exact(self.block_len))
            {
                pages.insert(number, Page::new(block), Some(0), |_| ());
            }
        }
    }
}
