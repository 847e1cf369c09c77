//! What a scan of the inodes reports when it cannot have some.

use core::ops::{Range, RangeInclusive};

use crate::error::{Error, wraps_a_cause};

/// An error met by [`Inodes`](crate::Inodes), and the inodes that it bears on.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("the scan of inodes {} to {} met an error", .first, .last)]
pub struct ScanError<E> {
    first: u32,
    last: u32,
    #[source]
    cause: Error<E>,
}

wraps_a_cause!(ScanError);

impl<E> ScanError<E> {
    #[cold]
    pub(crate) fn new(inodes: Range<u64>, cause: Error<E>) -> Self {
        Self { first: inodes.start as u32, last: (inodes.end - 1) as u32, cause }
    }

    /// The inodes that were passed over. If only their bitmap failed, those that have a link still
    /// follow.
    #[must_use]
    pub fn inodes(&self) -> RangeInclusive<u32> {
        self.first..=self.last
    }
}
