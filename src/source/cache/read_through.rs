//! Reading a source through a set of pages, and how far to read ahead at a miss.

use core::ops::Range;

use super::pages::Store;
use super::{CachedBytes, Page};
use crate::source::{Source, fetch_new, fill};

pub(super) const PAGE_LEN: u64 = 4096;
/// Where reading ahead does not pay, this is all that is read for a lone inode or descriptor.
const SECTOR_LEN: u64 = 512;
/// A page's key is its offset. These are added for a sector, and for the empty page that marks a
/// stretch in which a read has failed.
const SECTOR_TAG: u64 = 1;
const FAILURE_TAG: u64 = 2;
/// The most that one miss reads, unless more is asked for.
const READ_AHEAD: u64 = 64 << 10;
const LONGEST_READ: u64 = 1 << 20;

/// A source that borrows another source, and the pages that cache it.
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
}

impl<S: Source, P: Store> ReadThrough<'_, S, P> {
    /// What to read for `wanted`, whose first page is missing: a sector, or whole pages.
    fn bytes_to_read(&self, wanted: &Range<u64>) -> Range<u64> {
        let (pages, page) = (self.store.lock(), round_down(wanted.start, PAGE_LEN));
        let whole_in = |keys| pages.keys_in(keys).filter(|(key, _)| key.is_multiple_of(PAGE_LEN));
        let (start, ahead) =
            if pages.does_reading_ahead_pay() && pages.limit() as u64 >= 2 * READ_AHEAD {
                let chunk = round_down(page, READ_AHEAD);
                (
                    whole_in(chunk..page).next_back().map_or(chunk, |(key, _)| key + PAGE_LEN),
                    chunk + READ_AHEAD - page,
                )
            } else {
                // Read ahead only if the pages just before this one were read, as in a scan.
                let before = whole_in(page.saturating_sub(4 * PAGE_LEN)..page).rev();
                let trail = before
                    .zip(1..)
                    .take_while(|&((key, was_read), at)| was_read && key + at * PAGE_LEN == page)
                    .count() as u64;
                let sector = round_down(wanted.start, SECTOR_LEN);
                if trail == 0
                    && wanted.end <= sector + SECTOR_LEN
                    && pages.keys_in(page..page + PAGE_LEN).next().is_none()
                {
                    return sector..sector + SECTOR_LEN;
                }
                (page, (trail * trail * PAGE_LEN).min(pages.limit() as u64 / 8))
            };
        let end =
            wanted.end.min(page + LONGEST_READ).max(page + ahead.max(1)).next_multiple_of(PAGE_LEN);
        start..whole_in(page + PAGE_LEN..end).next().map_or(end, |(key, _)| key)
    }

    /// As much from `offset` on as one page or one read has.
    #[inline]
    fn first_part(&self, offset: u64, length: usize) -> Result<CachedBytes, S::Error> {
        let found = self.find::<PAGE_LEN>(offset, length, 0);
        found.map_or_else(|| self.load(offset, length), Ok)
    }

    /// The bytes from `offset` on, in a page or a sector that is here.
    #[inline(always)]
    fn find<const LEN: u64>(&self, offset: u64, length: usize, tag: u64) -> Option<CachedBytes> {
        let page = self.store.get(round_down(offset, LEN) + tag, part_at(offset))?;
        // An offset past the end of a short page is a miss, not the source's end: a replayed
        // journal can supply blocks that a truncated image lacks.
        (offset % LEN < page.bytes.len() as u64)
            .then(|| CachedBytes::new(page, offset % LEN, length))
    }

    /// The bytes from `offset` on, whose page is missing. Reads and keeps those around them too.
    #[inline(never)]
    fn load(&self, offset: u64, length: usize) -> Result<CachedBytes, S::Error> {
        if length as u64 <= SECTOR_LEN - offset % SECTOR_LEN
            && let Some(sector) = self.find::<SECTOR_LEN>(offset, length, SECTOR_TAG)
        {
            return Ok(sector);
        }
        let length = length.min(LONGEST_READ as usize);
        let exactly =
            || fetch_new(self.source, offset, length).map(|bytes| CachedBytes::owning(&bytes));
        let failure_key = |offset| round_down(offset, READ_AHEAD) + FAILURE_TAG;
        // No device is as long as half of all offsets, so no sum below can overflow.
        if offset > u64::MAX / 2 || self.store.lock().get(failure_key(offset), 0).is_some() {
            return exactly();
        }
        let wanted = offset..offset + length as u64;
        let Range { start, end } = self.bytes_to_read(&wanted);
        let mut bytes = alloc::vec![0; (end - start) as usize];
        let Ok(filled) = fill(start, &mut bytes, |at, rest| self.source.fetch_into(at, rest))
        else {
            for offset in [offset, end - 1] {
                self.store.insert(failure_key(offset), Page::new(&[]), Some(0));
            }
            return exactly();
        };
        if start + filled as u64 <= offset {
            return exactly();
        }
        bytes.truncate(filled);
        let (tag, mut answer) = (if end - start == SECTOR_LEN { SECTOR_TAG } else { 0 }, None);
        for (key, bytes) in
            (start..).step_by(PAGE_LEN as usize).zip(bytes.chunks(PAGE_LEN as usize))
        {
            let (page, is_wanted) = (Page::new(bytes), key < wanted.end && offset < key + PAGE_LEN);
            if key <= offset && wanted.end <= key + PAGE_LEN {
                answer = Some(CachedBytes::new(page.clone(), offset - key, length));
            }
            self.store.insert(key + tag, page, is_wanted.then(|| part_at(offset.max(key))));
        }
        let rest = &bytes[(offset - start) as usize..];
        Ok(answer.unwrap_or_else(|| CachedBytes::owning(rest.get(..length).unwrap_or(rest))))
    }

    /// Joins the parts of a fetch that goes on behind its `first`.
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

/// Which 32nd of its page an offset lies in.
const fn part_at(offset: u64) -> u32 {
    (offset % PAGE_LEN / (PAGE_LEN / 32)) as u32
}

const fn round_down(offset: u64, unit: u64) -> u64 {
    offset - offset % unit
}
