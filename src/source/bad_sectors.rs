//! A source that avoids reading sectors that are known to be bad.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::{DerefMut, Range};

use super::{Memo, SECTOR_LEN, Source, WindowBytes};
use crate::debug::debug_fields;
use crate::ranges::union;

/// The number of consecutive times that a read of the same sectors must fail before they count as bad.
const TRIES: u8 = 3;

/// A source that fails reads of known bad ranges without touching the device. On a failing disk, one
/// attempt can take seconds and cause more damage.
///
/// You supply the initial bad ranges, such as those that GNU ddrescue could not copy. More are learned:
/// once a read of the same 512-byte sectors has failed three times, any read that covers them all is
/// refused. A smaller read within them is still tried, so no readable sector is lost. Memory use is
/// proportional to the number of ranges that were supplied or have failed.
///
/// If no other read succeeded between those failures, the whole device may have been offline. The
/// sectors are then retried after the next successful read, and until then on the 1st, 4th, 16th...
/// later request.
///
/// Wrap `BadSectors` directly around the device, inside any [`Window`](crate::Window) or
/// [`Cached`](crate::Cached). It can also wrap an [`AsyncSource`](crate::remote::AsyncSource). With the
/// `std` feature it is `Sync` if the source is.
///
/// ```
/// use ext4_extents::{BadSectorError, BadSectors, Error, Filesystem};
///
/// let image = std::fs::read("examples/demo.img")?;
/// let fs = Filesystem::open(BadSectors::new(&image[..], [39 * 1024..40 * 1024]))?;
/// let mut reader = fs.file("/sparse")?.reader()?;
/// let read = reader.read_at(0, &mut [0; 5]);
/// assert!(matches!(read, Err(Error::Source { source: BadSectorError::Known { .. }, .. })));
/// assert_eq!(reader.read_at(100_000, &mut [0; 5]), Ok(5));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[doc(alias("ddrescue", "mapfile", "badblocks"))]
pub struct BadSectors<S> {
    pub(crate) source: S,
    /// The bad byte ranges that the user supplied, sorted and disjoint.
    given: Vec<Range<u64>>,
    #[cfg(feature = "std")]
    failures: std::sync::Mutex<Failures>,
    #[cfg(not(feature = "std"))]
    failures: core::cell::RefCell<Failures>,
}

#[derive(Default)]
struct Failures {
    /// The failed reads, keyed by their start and end offsets, rounded out to sector boundaries.
    reads: BTreeMap<(u64, u64), FailedRead>,
    /// How many reads have succeeded.
    successes: u64,
}

#[derive(Default)]
struct FailedRead {
    count: u8,
    /// The device's count of successful reads at the time when this read last failed.
    successes: u64,
    /// Whether another read succeeded between two failures of this one, which shows that these sectors
    /// are bad and the device is not just offline.
    is_local: bool,
    /// The number of requests for these sectors since they failed [`TRIES`] times. While the whole
    /// device may be offline, only the 1st, 4th, 16th... of them are tried.
    requests: u64,
}

impl FailedRead {
    /// Returns whether a new request for these sectors may go to the device. After [`TRIES`] failures it
    /// may not, unless the whole device may have been offline. In that case it allows the 1st, 4th,
    /// 16th... request, and a last one once `successes`, the device's count of successful reads, has
    /// risen.
    fn allow(&mut self, successes: u64) -> bool {
        if self.count < TRIES || self.is_local {
            return self.count < TRIES;
        }
        self.requests += 1;
        self.is_local = successes > self.successes;
        self.is_local || self.requests == 4_u64.pow(self.requests.ilog(4))
    }
}

debug_fields!(BadSectors<S>, |source| { given: source.given.len(), failed: source.failures().reads.len() });

/// An error from reading a [`BadSectors`] source.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum BadSectorError<E> {
    /// The device was tried, and failed with this error.
    #[error("the device failed")]
    Device(#[source] E),
    /// The read overlaps a range that was given as unreadable. The device was not tried.
    #[error("bytes {} to {} of the device are known to be unreadable", .bytes.start, .bytes.end - 1)]
    #[non_exhaustive]
    Known {
        /// The unreadable byte range that the read overlaps.
        bytes: Range<u64>,
    },
    /// The read covers sectors that have failed repeatedly. The device was not tried.
    #[error("bytes {} to {} of the device have failed too often to try again", .bytes.start, .bytes.end - 1)]
    #[non_exhaustive]
    GivenUp {
        /// The byte range of the sectors that failed repeatedly. At least one of them is bad.
        bytes: Range<u64>,
    },
}

impl<S> BadSectors<S> {
    /// Wraps `source`, in which the byte ranges `unreadable` are bad. They may be in any order.
    pub fn new(source: S, unreadable: impl IntoIterator<Item = Range<u64>>) -> Self {
        Self { source, given: union(unreadable), failures: Default::default() }
    }

    /// Returns the wrapped source.
    pub fn into_inner(self) -> S {
        self.source
    }

    fn failures(&self) -> impl DerefMut<Target = Failures> {
        #[cfg(feature = "std")]
        return self.failures.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        #[cfg(not(feature = "std"))]
        return self.failures.borrow_mut();
    }

    /// Returns an error if the read overlaps a supplied bad range, or covers sectors that failed too
    /// often.
    pub(crate) fn allow<E>(&self, offset: u64, length: usize) -> Result<(), BadSectorError<E>> {
        let next = self.given.get(self.given.partition_point(|bad| bad.end <= offset));
        if let Some(bad) =
            next.filter(|bad| length > 0 && bad.start < offset.saturating_add(length as u64))
        {
            return Err(BadSectorError::Known { bytes: bad.clone() });
        }
        let (start, end) = sectors_of(offset, length);
        let Failures { reads, successes } = &mut *self.failures();
        for (bad, read) in reads.range_mut((start, 0)..(end, 0)) {
            if bad.1 <= end && !read.allow(*successes) {
                return Err(BadSectorError::GivenUp { bytes: bad.0..bad.1 });
            }
        }
        Ok(())
    }

    /// Records whether a read of `length` bytes at `offset` succeeded, and passes its outcome on.
    pub(crate) fn learn<T, E>(
        &self,
        offset: u64,
        length: usize,
        outcome: Result<T, E>,
    ) -> Result<T, BadSectorError<E>> {
        let (start, end) = sectors_of(offset, length);
        let Failures { reads, successes } = &mut *self.failures();
        if outcome.is_err() {
            let read = reads.entry((start, end)).or_default();
            read.is_local |= read.count > 0 && *successes > read.successes;
            (read.count, read.successes) = (read.count.saturating_add(1), *successes);
        } else {
            *successes += 1;
            let within = reads.range((start, 0)..(end, 0)).map(|(bad, _)| *bad);
            for readable in Vec::from_iter(within.filter(|bad| bad.1 <= end)) {
                reads.remove(&readable);
            }
        }
        outcome.map_err(BadSectorError::Device)
    }
}

fn sectors_of(offset: u64, length: usize) -> (u64, u64) {
    let end = offset.saturating_add(length as u64).checked_next_multiple_of(SECTOR_LEN);
    (offset - offset % SECTOR_LEN, end.unwrap_or(u64::MAX))
}

impl<S: Source> Source for BadSectors<S> {
    /// Cut to the requested length, because any excess from the wrapped source may be in a bad range.
    type Bytes = WindowBytes<S::Bytes>;
    type Error = BadSectorError<S::Error>;

    fn fetch(&self, offset: u64, length: usize) -> Result<Self::Bytes, Self::Error> {
        self.allow(offset, length)?;
        self.learn(offset, length, self.source.fetch(offset, length))
            .map(|bytes| WindowBytes { bytes, length })
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Self::Error> {
        self.allow(offset, buffer.len())?;
        self.learn(offset, buffer.len(), self.source.fetch_into(offset, buffer))
    }

    fn is_synthesized(&self, offset: u64) -> bool {
        self.source.is_synthesized(offset)
    }

    fn is_in_memory(&self) -> bool {
        self.source.is_in_memory()
    }

    fn memo<'a>(&self, bytes: &'a Self::Bytes) -> Memo<'a> {
        self.source.memo(&bytes.bytes)
    }
}
