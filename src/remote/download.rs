//! Runs blocking code against a cache, and downloads what it missed until it misses nothing.

use alloc::vec::Vec;
use core::ops::Range;

use super::AsyncSource;
use super::cache::{Attempt, Cache, Miss};
use super::join::try_join;
use crate::error::Error;

/// A longer range is split, so that a store can send its parts in parallel.
const LONGEST_REQUEST: u64 = 8 << 20;
/// Ranges with up to this many blocks between them become one request.
const WIDEST_GAP: u64 = 3;

/// Byte ranges of the image that the cache lacks.
type Missing = Vec<Range<u64>>;

/// The downloads of one call.
pub(super) struct Downloader<'a, A> {
    pub source: &'a A,
    pub max_in_flight: usize,
    /// Requests start and end at multiples of this.
    pub block_size: u64,
    pub cache: Cache<'a>,
}

impl<A: AsyncSource> Downloader<'_, A> {
    /// Repeats `work` until the cache has all that it asks for. Each repeat is a round trip, so
    /// `work` should note everything that it knows it will need, not stop at its first miss.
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

    /// The outcome of `work`, or else the ranges that it missed.
    pub fn attempt<T>(
        &self,
        work: impl FnOnce(&Attempt<'_>) -> Result<T, Error<Miss>>,
    ) -> Result<Result<T, Error<A::Error>>, Missing> {
        let attempt = Attempt::new(&self.cache);
        let outcome = work(&attempt).map_err(Miss::rule_out);
        match (outcome, attempt.into_missing()) {
            (Ok(value), missing) if missing.is_empty() => Ok(Ok(value)),
            (Err(Ok(error)), missing) if missing.is_empty() => Ok(Err(error)),
            (_, missing) => Err(missing),
        }
    }

    /// One round of requests.
    pub async fn download(&mut self, missing: Missing) -> Result<(), Error<A::Error>> {
        let mut fetches = Vec::new();
        for request in self.requests(missing) {
            fetches.push(fetch(self.source, request));
        }
        for (request, bytes) in try_join(fetches, self.max_in_flight).await? {
            self.cache.insert(request, bytes);
        }
        Ok(())
    }

    fn requests(&self, mut missing: Missing) -> Vec<Range<u64>> {
        missing.sort_unstable_by_key(|range| range.start);
        let (mut joined, block) = (Vec::<Range<u64>>::new(), self.block_size);
        for range in missing {
            let start = range.start - range.start % block;
            let end = range.end.checked_next_multiple_of(block).unwrap_or(u64::MAX);
            match joined.last_mut() {
                Some(last) if start.saturating_sub(last.end) <= WIDEST_GAP * block => {
                    last.end = last.end.max(end);
                }
                _ => joined.push(start..end),
            }
        }
        let needed = joined.into_iter().flat_map(|range| self.cache.gaps(range));
        let split = |Range { start, end }: Range<u64>| {
            let starts = (start..end).step_by(LONGEST_REQUEST as usize);
            starts.map(move |start| start..end.min(start.saturating_add(LONGEST_REQUEST)))
        };
        needed.flat_map(split).collect()
    }
}

pub(super) async fn fetch<A: AsyncSource>(
    source: &A,
    request: Range<u64>,
) -> Result<(Range<u64>, Vec<u8>), Error<A::Error>> {
    let (offset, length) = (request.start, (request.end - request.start) as usize);
    let fetched = source.fetch(offset, length).await;
    let fetched = fetched.map_err(|source| Error::Source { offset, length, source })?;
    let bytes = fetched.as_ref();
    Ok((request, bytes.get(..length).unwrap_or(bytes).to_vec()))
}
