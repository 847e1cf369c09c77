//! Runs blocking code against a cache, and downloads what it missed until it misses nothing.

use alloc::vec::Vec;
use core::ops::Range;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::AsyncSource;
use super::cache::{Attempt, Cache, JOURNAL_START, Kept, Miss, Notes};
use crate::error::{Error, Unsupported};
use crate::ranges::joined;

/// A longer range is split, so that a store can send its parts in parallel.
const LONGEST_REQUEST: u64 = 8 << 20;
/// Ranges with up to this many blocks between them become one request.
const WIDEST_GAP: u64 = 3;
/// The most that one call holds. It takes a tree of 40 million extents, or the indirect map of a
/// file of 512 GiB.
const MOST_HELD: u64 = 512 << 20;

/// Byte ranges that the cache lacks.
pub(super) type Missing = Vec<Range<u64>>;

/// The image, and behind it from [`JOURNAL_START`] any external journal.
pub(super) struct Devices<A> {
    pub image: A,
    pub journal: Option<A>,
    pub max_in_flight: usize,
}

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

    /// The outcome of `work`, or else the ranges that it missed.
    pub fn attempt<T>(
        &self,
        work: impl FnOnce(&Attempt<'_>) -> Result<T, Error<Miss>>,
    ) -> Result<Result<T, Error<A::Error>>, Missing> {
        let notes = Notes::default();
        let outcome = work(&Attempt::new(&self.cache, &notes)).map_err(Error::without_source);
        match (outcome, notes.missing.take()) {
            (Ok(value), missing) if missing.is_empty() => Ok(Ok(value)),
            (Err(Ok(error)), missing) if missing.is_empty() => Ok(Err(error)),
            (_, missing) => Err(missing),
        }
    }

    /// One round of requests, for what earlier calls have not kept.
    pub async fn download(&mut self, missing: Missing) -> Result<(), Error<A::Error>> {
        let wanted = self.lacking(missing, 0);
        if let Some(kept) = self.kept {
            wanted.iter().for_each(|range| kept.lend(range.clone(), &mut self.cache));
        }
        let requests = Vec::from_iter(
            self.lacking(self.lacking(wanted, 0), WIDEST_GAP).into_iter().flat_map(split),
        );
        let length: u64 = requests.iter().map(|request| request.end - request.start).sum();
        if self.cache.held + length > MOST_HELD {
            return Err(Unsupported::TooMuchMetadata { limit: MOST_HELD }.into());
        }
        let mut fetches = Vec::new();
        for request in requests {
            fetches.push(self.devices.fetch(request));
        }
        let mut answers = stream::iter(fetches).buffer_unordered(self.devices.max_in_flight);
        while let Some((request, bytes)) = answers.try_next().await? {
            self.kept.inspect(|kept| kept.keep(request.start, &bytes));
            self.cache.insert(request, bytes);
        }
        Ok(())
    }

    /// What the cache lacks of `ranges`, in whole blocks and in order. Ranges that are at most `gap`
    /// blocks apart are joined first.
    fn lacking(&self, mut ranges: Missing, gap: u64) -> Missing {
        let block = self.block_size;
        ranges.sort_unstable_by_key(|range| range.start);
        let in_blocks = ranges.into_iter().map(|Range { start, end }| {
            start - start % block..end.checked_next_multiple_of(block).unwrap_or(u64::MAX)
        });
        joined(in_blocks, gap * block).flat_map(|range| self.cache.gaps(range)).collect()
    }
}

fn split(Range { start, end }: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = (start..end).step_by(LONGEST_REQUEST as usize);
    starts.map(move |start| start..end.min(start.saturating_add(LONGEST_REQUEST)))
}

impl<A: AsyncSource> Devices<A> {
    /// All of `request` that there is. Only an empty answer counts as the device's end.
    pub async fn fetch(
        &self,
        request: Range<u64>,
    ) -> Result<(Range<u64>, Vec<u8>), Error<A::Error>> {
        let device =
            if request.start < JOURNAL_START { Some(&self.image) } else { self.journal.as_ref() };
        let (wanted, mut bytes) = ((request.end - request.start) as usize, Vec::new());
        while let Some(device) = device.filter(|_| bytes.len() < wanted) {
            let (offset, length) =
                (request.start % JOURNAL_START + bytes.len() as u64, wanted - bytes.len());
            let fetched = device.fetch(offset, length).await;
            match fetched.map_err(|source| Error::Source { offset, length, source })?.as_ref() {
                [] => break,
                more => bytes.extend_from_slice(more.get(..length).unwrap_or(more)),
            }
        }
        Ok((request, bytes))
    }
}
