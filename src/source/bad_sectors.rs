//! A source that does not try what it knows to be unreadable.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::{DerefMut, Range};

use super::{Memo, SECTOR_LEN, Source, WindowBytes};
use crate::debug::debug_fields;
use crate::ranges::joined;

/// How often the same sectors must fail, with no success between, to count as bad.
const TRIES: u8 = 3;

/// Fails each read of a known bad range without touching the device, on which one try can take
/// seconds and do more harm.
///
/// Needs the feature `alloc`.
///
/// It knows the ranges that you give it, such as those that GNU ddrescue could not copy. It also learns:
/// once a read of the same sectors has failed three times, any read that covers them all is refused. A
/// smaller read within them is still tried, so no readable sector is lost. Memory goes with the number of
/// ranges that were given or have failed.
///
/// Put it directly around the device, inside any [`Window`](crate::Window) or [`Cached`](crate::Cached).
/// It also wraps an [`AsyncSource`](crate::remote::AsyncSource). With the feature `std` it is `Sync` if
/// the source is.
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
    /// In order, and apart.
    given: Vec<Range<u64>>,
    #[cfg(feature = "std")]
    failures: std::sync::Mutex<Failures>,
    #[cfg(not(feature = "std"))]
    failures: core::cell::RefCell<Failures>,
}

/// By the start and end of a read, in whole sectors, how often it has failed.
type Failures = BTreeMap<(u64, u64), u8>;

debug_fields!(BadSectors<S>, |source| { given: source.given.len(), failed: source.failures().len() });

/// Why [`BadSectors`] could not read.
///
/// Needs the feature `alloc`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum BadSectorError<E> {
    /// The device was tried, and failed with this error.
    #[error("the device failed")]
    Device(#[source] E),
    /// The device was not tried.
    #[error("bytes {} to {} of the device are known to be unreadable, in whole or in part", .bytes.start, .bytes.end - 1)]
    #[non_exhaustive]
    Known {
        /// The range that was given, or that has failed before.
        bytes: Range<u64>,
    },
}

impl<S> BadSectors<S> {
    /// Wraps `source`, in which the byte ranges `unreadable` are bad. They may be in any order.
    pub fn new(source: S, unreadable: impl IntoIterator<Item = Range<u64>>) -> Self {
        let mut given: Vec<_> = unreadable.into_iter().filter(|bytes| !bytes.is_empty()).collect();
        given.sort_unstable_by_key(|bytes| bytes.start);
        Self { source, given: joined(given, 0).collect(), failures: Default::default() }
    }

    /// Gives the source back.
    pub fn into_inner(self) -> S {
        self.source
    }

    fn failures(&self) -> impl DerefMut<Target = Failures> {
        #[cfg(feature = "std")]
        return self.failures.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        #[cfg(not(feature = "std"))]
        return self.failures.borrow_mut();
    }

    /// Fails if a read of these bytes is known to.
    pub(crate) fn allow<E>(&self, offset: u64, length: usize) -> Result<(), BadSectorError<E>> {
        let next = self.given.get(self.given.partition_point(|bad| bad.end <= offset));
        let given =
            next.filter(|bad| length > 0 && bad.start < offset.saturating_add(length as u64));
        let (start, end) = sectors_of(offset, length);
        let learnt = || {
            let failures = self.failures();
            let mut within = failures.range((start, 0)..(end, 0));
            within
                .find(|&(bad, &count)| bad.1 <= end && count >= TRIES)
                .map(|(bad, _)| bad.0..bad.1)
        };
        given.cloned().or_else(learnt).map_or(Ok(()), |bytes| Err(BadSectorError::Known { bytes }))
    }

    /// Takes note of how a read of these bytes has ended.
    pub(crate) fn learn<T, E>(
        &self,
        offset: u64,
        length: usize,
        outcome: Result<T, E>,
    ) -> Result<T, BadSectorError<E>> {
        let ((start, end), mut failures) = (sectors_of(offset, length), self.failures());
        if outcome.is_err() {
            let count = failures.entry((start, end)).or_default();
            *count = count.saturating_add(1);
        } else {
            let within = failures.range((start, 0)..(end, 0)).map(|(bad, _)| *bad);
            for readable in Vec::from_iter(within.filter(|bad| bad.1 <= end)) {
                failures.remove(&readable);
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
    /// The source may give more than was asked for, and the surplus may be in a bad range.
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
