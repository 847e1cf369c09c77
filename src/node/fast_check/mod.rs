//! A fast pass/fail check of an extent node's entries: rules 3 to 6 of [`Node`](super::Node).
//!
//! The check accepts exactly the entries in which [`rules`](super::rules) finds no flaw. That
//! module is slower, and runs only to identify the fault in a node that the fast check has
//! rejected.

#[cfg(any(test, fuzzing))]
pub(super) mod cross_check;
#[cfg(all(feature = "hardware", target_endian = "little"))]
mod vector;

use zerocopy::IntoBytes;

use super::{Entries, Place};
use crate::geometry::Geometry;
use crate::raw::{Index, Leaf};

/// Whether the entries are non-empty, in order, and point into the filesystem (rules 3 to 5 of
/// [`Node`](super::Node)).
#[inline]
pub(super) fn are_valid(entries: Entries<'_>, geometry: Geometry) -> bool {
    match entries {
        Entries::Index(indexes) => all_pass(indexes, geometry, widest_pass),
        Entries::Leaf(leaves) => all_pass(leaves, geometry, widest_pass),
    }
}

/// Whether the entries are within the logical range of `place` (rule 6 of [`Node`](super::Node)).
/// Assumes that they are sorted, and so checks only the first and the last.
#[inline]
pub(super) fn are_within(entries: Entries<'_>, place: &Place) -> bool {
    fn ends_are_within<T: CheckedRecord>(entries: &[T], place: &Place) -> bool {
        let (first, last) = (entries.first().map(T::span), entries.last().map(T::span));
        first.is_none_or(|(logical, ..)| logical >= place.start)
            && last.is_none_or(|(logical, _, length)| logical + length <= place.end)
    }
    match entries {
        Entries::Index(indexes) => ends_are_within(indexes, place),
        Entries::Leaf(leaves) => ends_are_within(leaves, place),
    }
}

/// An index entry or an extent. So that one check serves both, an index entry is treated as an extent
/// of length 1 that maps its key to its child's block.
trait CheckedRecord: IntoBytes + zerocopy::Immutable + Sized {
    #[allow(dead_code, reason = "only the vector pass, which some builds lack, needs it")]
    const IS_LEAF: bool;
    /// The exclusive upper bound on the logical blocks that an entry may cover.
    const LOGICAL_LIMIT: u64;

    /// The first logical block, the first physical block, and the length.
    fn span(&self) -> (u64, u64, u64);
}

impl CheckedRecord for Index {
    const IS_LEAF: bool = false;
    const LOGICAL_LIMIT: u64 = 1 << 32;

    #[inline]
    fn span(&self) -> (u64, u64, u64) {
        (self.logical().into(), self.child(), 1)
    }
}

impl CheckedRecord for Leaf {
    const IS_LEAF: bool = true;
    const LOGICAL_LIMIT: u64 = u32::MAX as u64;

    #[inline]
    fn span(&self) -> (u64, u64, u64) {
        (self.logical().into(), self.physical(), self.length().into())
    }
}

/// Whether all `entries` are valid and in order. `bulk` is the SIMD pass, if there is one. It checks
/// as many leading entries as it can, each against the next, and returns the rest for the scalar loop
/// here, or `None` if it finds a flaw.
#[inline]
fn all_pass<T: CheckedRecord>(
    entries: &[T],
    geometry: Geometry,
    bulk: impl FnOnce(&[T], Geometry) -> Option<&[T]>,
) -> bool {
    let Some(rest) = bulk(entries, geometry) else { return false };
    let (mut is_fine, mut free_from) = (true, 0);
    for (logical, physical, length) in rest.iter().map(T::span) {
        is_fine &= (length > 0) & (logical >= free_from) & geometry.holds(physical, length);
        free_from = logical + length;
    }
    is_fine & (free_from <= T::LOGICAL_LIMIT)
}

#[inline]
fn widest_pass<T: CheckedRecord>(entries: &[T], geometry: Geometry) -> Option<&[T]> {
    // A root node has at most four entries, too few to fill a SIMD vector.
    #[cfg(all(feature = "hardware", target_endian = "little"))]
    if entries.len() > 4 {
        return vector::pass(fearless_simd::Level::new(), entries, geometry);
    }
    let _ = geometry;
    Some(entries)
}
