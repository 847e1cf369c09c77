//! How to open a remote filesystem.

use core::num::NonZeroUsize;

use crate::journal::Tolerance;

/// Options for [`RemoteFilesystem::open_with`](super::RemoteFilesystem::open_with).
///
/// ```
/// use core::num::NonZeroUsize;
/// use ext4_extents::remote::Options;
///
/// let options = Options::new().with_max_in_flight(NonZeroUsize::new(16).unwrap());
/// assert_ne!(options, Options::default());
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[must_use]
pub struct Options {
    pub(super) max_in_flight: Option<NonZeroUsize>,
    cache_limit: Option<usize>,
    pub(super) tolerance: Tolerance,
    pub(super) skips_replay: bool,
}

impl Options {
    /// No limit on requests, a cache of 8 MiB, and the journal is replayed as Linux would.
    pub fn new() -> Self {
        Self::default()
    }

    /// Limits the requests that the opening, and each later call, has under way at once. Calls that
    /// run at the same time each have that many.
    pub fn with_max_in_flight(self, requests: NonZeroUsize) -> Self {
        Self { max_in_flight: Some(requests), ..self }
    }

    /// Keeps up to this many bytes of small downloads from call to call, as
    /// [`Cached`](crate::Cached) does. Without the feature `std`, none are kept.
    pub fn with_cache_limit(self, bytes: usize) -> Self {
        Self { cache_limit: Some(bytes), ..self }
    }

    /// As [`Replay::stopping_at_damage`](crate::journal::Replay::stopping_at_damage).
    pub fn stopping_at_damage(mut self) -> Self {
        self.tolerance.stops_at_damage = true;
        self
    }

    /// As [`Replay::skipping_bad_copies`](crate::journal::Replay::skipping_bad_copies).
    pub fn skipping_bad_copies(mut self) -> Self {
        self.tolerance.skips_bad_copies = true;
        self
    }

    /// Takes the image as it lies.
    pub fn skipping_replay(self) -> Self {
        Self { skips_replay: true, ..self }
    }

    pub(super) fn cache_limit(&self) -> usize {
        self.cache_limit.unwrap_or(8 << 20)
    }

    pub(super) fn max_in_flight(&self) -> usize {
        self.max_in_flight.map_or(usize::MAX, NonZeroUsize::get)
    }
}
