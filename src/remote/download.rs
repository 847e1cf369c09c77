//! Runs blocking code against a cache, downloads the ranges that it missed, and repeats until there are
//! no misses.

use alloc::vec::Vec;
use core::cell::RefCell;
use core::ops::Range;

use futures_util::{StreamExt, stream};

use super::AsyncSource;
use super::cache::{Attempt, Cache, Kept, Miss, Missing};
use super::devices::Devices;
use crate::error::{Error, Unsupported};
use crate::ranges::{chunks, joined};

/// The maximum length of a request. Longer ranges are split, so that the server can send the parts in
/// parallel.
const LONGEST_REQUEST: u64 = 8 << 20;
/// Two ranges to download are merged into one request if at most this many blocks separate them.
const WIDEST_GAP: u64 = 3;
/// The maximum number of downloaded bytes that one call may hold. Reaching it takes an extent tree with
/// 40 million extents, or the indirect blocks of a 512 GiB file.
const MOST_HELD: u64 = 512 << 20;

/// Downloads and caches the bytes that one async call needs.
pub(super) struct Downloader<'a, A> {
    pub devices: &'a Devices<A>,
    /// The alignment of each request's start and end, in bytes.
    pub block_size: u64,
    pub cache: Cache<'a>,
    pub kept: Option<&'a Kept>,
}

impl<A: AsyncSource> Downloader<'_, A> {
    /// Runs `work`, downloads the ranges that it missed, and repeats until it misses none. Each
    /// repetition costs a round trip, so `work` should record every range that it knows it will need,
    /// and not stop at its first miss.
    pub async fn run<T>(
        &mut self,
        mut work: impl FnMut(&Attempt<'_>) -> Result<T, Error<Miss>>,
    ) -> Result<T, Error<A::Error>> {
        loop {
            let missing = match self.attempt(&mut work) {
                Ok(outcome) => return outcome,
                Err(missing) => missing,
            };
            self.download(missing).await?;
        }
    }

    /// Runs `work` once against the cache. Returns its result, or the missing ranges if there was a
    /// miss.
    pub fn attempt<T>(
        &self,
        work: impl FnOnce(&Attempt<'_>) -> Result<T, Error<Miss>>,
    ) -> Result<Result<T, Error<A::Error>>, Missing> {
        let notes = RefCell::default();
        let outcome = work(&Attempt::new(&self.cache, &notes)).map_err(Error::without_source);
        match (outcome, notes.take()) {
            (Ok(value), missing) if missing.is_empty() => Ok(Ok(value)),
            (Err(Ok(error)), missing) if missing.is_empty() => Ok(Err(error)),
            (_, missing) => Err(missing),
        }
    }

    /// Downloads the `missing` ranges in one round of requests, except those cached by earlier calls.
    ///
    /// A failed request is recorded in the cache but is not an error, because the blocking code may not
    /// need its bytes. The source's error cannot be stored for later, since it may not be `Send`. So if
    /// the blocking code needs a range that failed, and nothing else is missing, that range is requested
    /// once more, and the error of that retry is returned.
    pub async fn download(&mut self, missing: Missing) -> Result<(), Error<A::Error>> {
        if let Some(failed) = missing.failed.clone().filter(|_| missing.is_empty()) {
            for gap in Vec::from_iter(self.cache.gaps(failed.clone())) {
                let bytes = self.devices.fetch(gap.clone()).await?;
                self.cache.insert(gap, bytes);
            }
            self.cache.failed.remove(&(failed.start, failed.end));
            return Ok(());
        }
        let requests = self.plan_requests(missing);
        let length: u64 = requests.iter().map(|(request, _)| request.end - request.start).sum();
        if self.cache.held + length > MOST_HELD {
            return Err(Unsupported::TooMuchMetadata { limit: MOST_HELD }.into());
        }
        let mut fetches = Vec::new();
        for (request, is_exact) in requests {
            fetches.push(self.devices.try_fetch(request, is_exact));
        }
        let mut answers = stream::iter(fetches).buffer_unordered(self.devices.max_in_flight);
        while let Some((request, is_exact, bytes)) = answers.next().await {
            match bytes {
                Some(bytes) => {
                    self.kept
                        .filter(|_| !is_exact)
                        .inspect(|kept| kept.keep(request.start, &bytes));
                    self.cache.insert(request, bytes);
                }
                None if is_exact => _ = self.cache.failed.insert((request.start, request.end)),
                None => _ = self.cache.suspect.insert(request.start, request.end),
            }
        }
        Ok(())
    }

    /// Returns the requests that will download the `missing` ranges, each with whether it covers exactly
    /// the needed sectors. Blocks that are in `kept` are copied into `cache` instead of being requested.
    fn plan_requests(&mut self, missing: Missing) -> Vec<(Range<u64>, bool)> {
        let Missing { mut ranges, mut exact, .. } = missing;
        if let Some(kept) = self.kept {
            ranges = self.lacking(ranges, 0);
            ranges.iter().for_each(|range| kept.copy_into(range.clone(), &mut self.cache));
        }
        // Remove the cached blocks first. Otherwise a merge could download unneeded blocks only to reach
        // a block that is already cached.
        let merged = self.lacking(self.lacking(ranges, 0), WIDEST_GAP);
        let merged = merged.into_iter().flat_map(|range| chunks(range, LONGEST_REQUEST));
        // Cached ranges must not overlap, so if two `exact` ranges do, drop the later one. The next run
        // of the blocking code records it again if it is still needed.
        exact.sort_unstable_by_key(|range| (range.start, range.end));
        exact.dedup_by(|next, kept| next.start < kept.end);
        let exact = exact.into_iter().map(|range| (range, true));
        merged.map(|range| (range, false)).chain(exact).collect()
    }

    /// Returns the uncached parts of `ranges`, sorted and rounded out to whole blocks, excluding suspect
    /// ranges (where a request has failed). Ranges at most `gap` blocks apart are merged first.
    fn lacking(&self, mut ranges: Vec<Range<u64>>, gap: u64) -> Vec<Range<u64>> {
        let block = self.block_size;
        ranges.sort_unstable_by_key(|range| range.start);
        let in_blocks = ranges.into_iter().map(|Range { start, end }| {
            start - start % block..end.checked_next_multiple_of(block).unwrap_or(u64::MAX)
        });
        let gaps = joined(in_blocks, gap * block).flat_map(|range| self.cache.gaps(range));
        let parts = gaps.flat_map(|gap| self.cache.by_suspicion(gap));
        parts.filter_map(|(part, is_suspect)| (!is_suspect).then_some(part)).collect()
    }
}
