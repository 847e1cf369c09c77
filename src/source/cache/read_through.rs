//! Reads a source through a page cache, and decides how far to read ahead on a miss.

use core::ops::Range;

use super::pages::{Pages, Store};
use super::{CachedBytes, Page};
use crate::layout::copy_prefix;
use crate::source::{SECTOR_LEN, Source, fetch_new, fill};

pub(super) const PAGE_LEN: u64 = 4096;
/// Added to a sector's offset to form its cache key, so that the key differs from that of a whole page,
/// which is just the page's offset. Single sectors are cached when read-ahead is not useful: only one
/// sector is then read for an inode or a group descriptor.
const SECTOR_TAG: u64 = 1;
/// Failed reads are recorded in the cache itself, as empty marker pages. Adding these tags to the offset
/// of a `READ_AHEAD`-sized chunk gives the keys of the markers for its first and second failure. One
/// failure may be transient. After two, the chunk gets no read-ahead until a marker is evicted.
const FAILURE_TAGS: [u64; 2] = [2, 3];
/// The maximum number of bytes that a cache miss reads, unless the caller asks for more.
const READ_AHEAD: u64 = 64 << 10;
/// A cache of at least this size reads four times as far ahead, which avoids most of the seeks of a
/// directory walk.
const LARGE_CACHE: usize = 32 << 20;
const LONGEST_READ: u64 = 1 << 20;

/// A caching source, built from a borrowed source and a borrowed page store.
pub(crate) struct ReadThrough<'a, S, P> {
    pub source: &'a S,
    pub store: &'a P,
}

impl<S: Source, P: Store> Source for ReadThrough<'_, S, P> {
    type Bytes = CachedBytes;
    type Error = S::Error;

    #[inline]
    fn fetch(&self, offset: u64, length: usize) -> Result<CachedBytes, S::Error> {
        let first = self.first_part(offset, length)?;
        match first.as_ref() {
            bytes if (1..length).contains(&bytes.len()) => self.gather(bytes, offset, length),
            _ => Ok(first),
        }
    }

    #[inline]
    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, S::Error> {
        if buffer.len() as u64 >= PAGE_LEN {
            return self.source.fetch_into(offset, buffer);
        }
        Ok(copy_prefix(self.fetch(offset, buffer.len())?.as_ref(), buffer))
    }
}

impl<S: Source, P: Store> ReadThrough<'_, S, P> {
    /// Chooses the byte range to read when the first page of `wanted` is not cached: one sector, or
    /// whole pages.
    fn bytes_to_read(&self, wanted: &Range<u64>) -> Range<u64> {
        let (pages, page) = (self.store.lock(), round_down(wanted.start, PAGE_LEN));
        let suggested = if pages.does_reading_ahead_pay() && pages.limit() as u64 >= 2 * READ_AHEAD
        {
            chunk_around(page, &pages)
        } else {
            page..page + sequential_read_len(page, &pages)
        };
        let sector = round_down(wanted.start, SECTOR_LEN);
        if suggested.is_empty()
            && wanted.end <= sector + SECTOR_LEN
            && pages.keys_in(page..page + PAGE_LEN).next().is_none()
        {
            return sector..sector + SECTOR_LEN;
        }
        let needed_end = wanted.end.clamp(page + 1, page + LONGEST_READ);
        let end = needed_end.max(suggested.end).next_multiple_of(PAGE_LEN);
        // Stop before the next page that is already cached.
        suggested.start
            ..whole_pages(page + PAGE_LEN..end, &pages).next().map_or(end, |(key, _)| key)
    }

    /// Returns as much of the requested range as one cached page, or one read of the source, provides.
    #[inline]
    fn first_part(&self, offset: u64, length: usize) -> Result<CachedBytes, S::Error> {
        let found = self.find::<PAGE_LEN>(offset, length, 0);
        found.map_or_else(|| self.load(offset, length), Ok)
    }

    /// Looks up the bytes at `offset` in a cached page or sector of `LEN` bytes. `tag` is added to the
    /// cache key: 0 for a page, or `SECTOR_TAG` for a sector.
    #[inline(always)]
    fn find<const LEN: u64>(&self, offset: u64, length: usize, tag: u64) -> Option<CachedBytes> {
        let page = self.store.get(round_down(offset, LEN) + tag, part_at(offset))?;
        // A cached page is short if the image is truncated within it. An offset past the end of such a
        // page is a miss, not the source's end: a replayed journal can supply later blocks that the
        // image lacks.
        (offset % LEN < page.bytes.len() as u64)
            .then(|| CachedBytes::new(page, offset % LEN, length))
    }

    /// Handles a cache miss: reads the bytes at `offset`, and caches them along with any read-ahead.
    #[inline(never)]
    fn load(&self, offset: u64, length: usize) -> Result<CachedBytes, S::Error> {
        let length = length.min(LONGEST_READ as usize);
        let exactly =
            || fetch_new(self.source, offset, length).map(|bytes| CachedBytes::owning(&bytes));
        // No device reaches 2^63 bytes. Bypassing the cache there keeps the additions below from
        // overflowing.
        if offset > u64::MAX / 2 {
            return exactly();
        }
        let (wanted, is_failing) = (offset..offset + length as u64, self.failures_near(offset) > 1);
        let sectors =
            round_down(offset, SECTOR_LEN)..wanted.end.max(offset + 1).next_multiple_of(SECTOR_LEN);
        if (is_failing || sectors.end - sectors.start == SECTOR_LEN)
            && let Some(sector) = self.find::<SECTOR_LEN>(offset, length, SECTOR_TAG)
        {
            return Ok(sector);
        }
        let mut range = if is_failing { sectors.clone() } else { self.bytes_to_read(&wanted) };
        let (mut bytes, filled) = loop {
            let mut bytes = alloc::vec![0; (range.end - range.start) as usize];
            match fill(range.start, &mut bytes, |at, rest| self.source.fetch_into(at, rest)) {
                Ok(filled) => break (bytes, filled),
                Err(error) if range == (offset..wanted.end) => return Err(error),
                // Even the read of just the needed sectors failed. Try only the requested bytes, because
                // the source may have bad ranges that are smaller than a sector.
                Err(_) if range == sectors => return exactly(),
                Err(_) => self.count_failure(core::mem::replace(&mut range, sectors.clone())),
            }
        };
        let Range { start, end } = range;
        if start + filled as u64 <= offset {
            return exactly();
        }
        bytes.truncate(filled);
        let is_in_pages = start.is_multiple_of(PAGE_LEN) && end.is_multiple_of(PAGE_LEN);
        let (unit, tag) = if is_in_pages { (PAGE_LEN, 0) } else { (SECTOR_LEN, SECTOR_TAG) };
        let mut answer = None;
        for (key, bytes) in (start..).step_by(unit as usize).zip(bytes.chunks(unit as usize)) {
            let (page, is_wanted) = (Page::new(bytes), key < wanted.end && offset < key + unit);
            if key <= offset && wanted.end <= key + unit {
                answer = Some(CachedBytes::new(page.clone(), offset - key, length));
            }
            self.store.insert(key + tag, page, is_wanted.then(|| part_at(offset.max(key))));
        }
        let rest = &bytes[(offset - start) as usize..];
        Ok(answer.unwrap_or_else(|| CachedBytes::owning(rest.get(..length).unwrap_or(rest))))
    }

    fn failures_near(&self, offset: u64) -> usize {
        let [first, last] = FAILURE_TAGS.map(|tag| round_down(offset, READ_AHEAD) + tag);
        self.store.lock().keys_in(first..last + 1).count()
    }

    #[cold]
    fn count_failure(&self, bytes: Range<u64>) {
        for chunk in (round_down(bytes.start, READ_AHEAD)..bytes.end).step_by(READ_AHEAD as usize) {
            let tag = FAILURE_TAGS[self.failures_near(chunk).min(1)];
            self.store.insert(chunk + tag, Page::new(&[]), Some(0));
        }
    }

    /// Completes a fetch that spans several pages, by appending the remaining bytes to `first`.
    #[inline(never)]
    fn gather(&self, first: &[u8], offset: u64, length: usize) -> Result<CachedBytes, S::Error> {
        let mut bytes = first.to_vec();
        while bytes.len() < length {
            let Some(next) = offset.checked_add(bytes.len() as u64) else { break };
            match self.first_part(next, length - bytes.len())?.as_ref() {
                [] => break,
                more => bytes.extend(more),
            }
        }
        Ok(CachedBytes::owning(&bytes))
    }
}

/// Returns the usual read-ahead range: the aligned chunk that contains `page`, trimmed to start after the
/// last cached page before `page`.
fn chunk_around(page: u64, pages: &Pages) -> Range<u64> {
    let length = if pages.limit() < LARGE_CACHE { READ_AHEAD } else { 4 * READ_AHEAD };
    let start = round_down(page, length);
    whole_pages(start..page, pages).next_back().map_or(start, |(key, _)| key + PAGE_LEN)
        ..start + length
}

/// The number of bytes to read from `page` on, when the usual read-ahead ([`chunk_around`]) goes mostly
/// unused or is too large for the cache. It is 0 unless the pages just before `page` have been read, as in
/// a sequential scan.
fn sequential_read_len(page: u64, pages: &Pages) -> u64 {
    let before = whole_pages(page.saturating_sub(4 * PAGE_LEN)..page, pages).rev().zip(1..);
    let in_a_row =
        before.take_while(|&((key, was_read), at)| was_read && key + at * PAGE_LEN == page);
    ((in_a_row.count() as u64).pow(2) * PAGE_LEN).min(pages.limit() as u64 / 8)
}

/// Like [`Pages::keys_in`], but omits single sectors and failure markers.
fn whole_pages(keys: Range<u64>, pages: &Pages) -> impl DoubleEndedIterator<Item = (u64, bool)> {
    pages.keys_in(keys).filter(|(key, _)| key.is_multiple_of(PAGE_LEN))
}

/// The index of the 32nd of a page that contains `offset`, from 0 to 31.
const fn part_at(offset: u64) -> u32 {
    (offset % PAGE_LEN / (PAGE_LEN / 32)) as u32
}

const fn round_down(offset: u64, unit: u64) -> u64 {
    offset - offset % unit
}
