//! Runs blocking code against a cache, and downloads what it missed until it misses nothing.

use alloc::vec::Vec;
use core::cell::RefCell;
use core::ops::Range;

use futures_util::{StreamExt, stream};

use super::AsyncSource;
use super::cache::{Attempt, Cache, Kept, Miss, Missing};
use super::devices::Devices;
use crate::error::{Error, Unsupported};
use crate::ranges::joined;

/// A longer range is split, so that a store can send its parts in parallel.
const LONGEST_REQUEST: u64 = 8 << 20;
/// Ranges with up to this many blocks between them become one request.
const WIDEST_GAP: u64 = 3;
/// The most that one call holds. It takes a tree of 40 million extents, or the indirect map of a
/// file of 512 GiB.
const MOST_HELD: u64 = 512 << 20;

/// The downloads of one call.
pub(super) struct Downloader<'a, A> {
    pub devices: &'a Devices<A>,
    /// Requests start and end at multiples of this.
    pub block_size: u64,
    pub cache: Cache<'a>,
    pub kept: Option<&'a Kept>,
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

    /// The outcome of `work`, or else what it missed.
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

    /// One round of requests, for what earlier calls have not kept.
    ///
    /// A request that fails is only recorded, since the work may do without it. An error of the
    /// caller's type cannot be kept for later, because it may not be `Send`. So if the work has ended
    /// at a failed download, that is tried once more, and only then is the error returned.
    pub async fn download(&mut self, missing: Missing) -> Result<(), Error<A::Error>> {
        if let Some(failed) = missing.failed.clone().filter(|_| missing.is_empty()) {
            for gap in Vec::from_iter(self.cache.gaps(failed.clone())) {
                let bytes = self.devices.fetch(gap.clone()).await?;
                self.cache.insert(gap, bytes);
            }
            self.cache.failed.remove(&(failed.start, failed.end));
            return Ok(());
        }
        let Missing { ranges, mut exact, .. } = missing;
        let wanted = self.lacking(ranges, 0);
        if let Some(kept) = self.kept {
            wanted.iter().for_each(|range| kept.lend(range.clone(), &mut self.cache));
        }
        let batches = self.lacking(self.lacking(wanted, 0), WIDEST_GAP).into_iter().flat_map(split);
        // Of exact requests that overlap, the later ones wait for the next round.
        exact.sort_unstable_by_key(|range| (range.start, range.end));
        exact.dedup_by(|next, kept| next.start < kept.end);
        let exact = exact.into_iter().map(|range| (range, true));
        let requests = Vec::from_iter(batches.map(|range| (range, false)).chain(exact));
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

    /// What the cache lacks of `ranges`, in whole blocks and in order, less what is suspect. Ranges that
    /// are at most `gap` blocks apart are joined first.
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

fn split(Range { start, end }: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = (start..end).step_by(LONGEST_REQUEST as usize);
    starts.map(move |start| start..end.min(start.saturating_add(LONGEST_REQUEST)))
}
