//! A fast check of rules 3 to 6, which says only whether all of a node's entries are valid.
//!
//! It accepts exactly the entries in which [`rules`](super::rules) finds no flaw. That module is
//! slower, and runs only to name the fault in a node that this one has refused.

#[cfg(any(test, fuzzing))]
pub(super) mod cross_check;
#[cfg(all(feature = "hardware", target_endian = "little"))]
mod vector;

use zerocopy::IntoBytes;

use super::{Entries, Place};
use crate::geometry::Geometry;
use crate::raw::{Index, Leaf};

/// Rules 3 to 5: whether the entries are in order, and point into the filesystem.
#[inline]
pub(super) fn are_valid(entries: Entries<'_>, geometry: Geometry) -> bool {
    match entries {
        Entries::Index(indexes) => all_pass(indexes, geometry, widest_pass),
        Entries::Leaf(leaves) => all_pass(leaves, geometry, widest_pass),
    }
}

/// Rule 6, for entries that are in order: whether the first and the last are within the place.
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

/// An index entry or an extent. Both tie a range of logical blocks to physical ones.
trait CheckedRecord: IntoBytes + zerocopy::Immutable + Sized {
    #[allow(dead_code, reason = "only the vector pass, which some builds lack, needs it")]
    const IS_LEAF: bool;
    /// The logical block that no entry may reach.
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

/// `bulk` checks as many of the leading entries as it can, each against the next, and returns the
/// rest for the loop here. It returns `None` if it finds a flaw.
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
    // A root is too short to fill a vector.
    #[cfg(all(feature = "hardware", target_endian = "little"))]
    if entries.len() > 4 {
        return vector::pass(fearless_simd::Level::new(), entries, geometry);
    }
    let _ = geometry;
    Some(entries)
}
