//! A fast check of rules 3 to 6, which says only whether all of a node's entries are valid.
//!
//! It accepts exactly the entries in which [`rules`](super::rules) finds no flaw. That module is
//! slower, and runs only to name the fault in a node that this one has refused.

#[cfg(any(test, fuzzing))]
mod cross_check;
#[cfg(all(feature = "std", target_endian = "little"))]
mod vector;

use zerocopy::IntoBytes;

use super::{Entries, Place};
use crate::geometry::Geometry;
use crate::raw::{Index, Leaf};

/// Whether no entry has a flaw.
#[inline]
pub(super) fn passes(entries: Entries<'_>, place: &Place, geometry: Geometry) -> bool {
    #[cfg(fuzzing)]
    cross_check::assert_all_levels_agree(entries, place, geometry);
    match entries {
        Entries::Index(indexes) => all_pass(indexes, place, geometry, widest_pass),
        Entries::Leaf(leaves) => all_pass(leaves, place, geometry, widest_pass),
    }
}

/// As [`passes`], and gives the checksum of `bytes` if they do. `None` if the two cannot be worked
/// out side by side.
#[cfg(all(feature = "std", target_arch = "x86_64"))]
#[inline]
pub(super) fn passes_summing(
    entries: Entries<'_>,
    place: &Place,
    geometry: Geometry,
    seed: u32,
    bytes: &[u8],
) -> Option<(bool, u32)> {
    let (mut sum, rest) = crate::checksum::Stepwise::new(seed, bytes)?;
    let passes = match entries {
        Entries::Index(all) => all_pass(all, place, geometry, |all, geometry| {
            vector::pass_summing(all, geometry, &mut sum)
        }),
        Entries::Leaf(all) => all_pass(all, place, geometry, |all, geometry| {
            vector::pass_summing(all, geometry, &mut sum)
        }),
    };
    Some((passes, crate::checksum::crc32c(sum.finish(), rest)))
}

/// An index entry or an extent. Both tie a range of logical blocks to physical ones.
trait Entry: IntoBytes + zerocopy::Immutable + Sized {
    #[allow(dead_code, reason = "only the vector pass, which some builds lack, needs it")]
    const IS_LEAF: bool;
    /// The logical block that no entry may reach.
    const LOGICAL_LIMIT: u64;

    /// The first logical block, the first physical block, and the length.
    fn span(&self) -> (u64, u64, u64);
}

impl Entry for Index {
    const IS_LEAF: bool = false;
    const LOGICAL_LIMIT: u64 = 1 << 32;

    #[inline]
    fn span(&self) -> (u64, u64, u64) {
        (self.logical().into(), self.child(), 1)
    }
}

impl Entry for Leaf {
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
fn all_pass<T: Entry>(
    entries: &[T],
    place: &Place,
    geometry: Geometry,
    bulk: impl FnOnce(&[T], Geometry) -> Option<&[T]>,
) -> bool {
    let Some(rest) = bulk(entries, geometry) else { return false };
    let mut is_fine = entries.first().is_none_or(|first| first.span().0 >= place.start);
    let mut free_from = 0;
    for (logical, physical, length) in rest.iter().map(T::span) {
        is_fine &= (length > 0) & (logical >= free_from) & geometry.holds(physical, length);
        free_from = logical + length;
    }
    is_fine & (free_from <= place.end.min(T::LOGICAL_LIMIT))
}

#[inline]
fn widest_pass<T: Entry>(entries: &[T], geometry: Geometry) -> Option<&[T]> {
    // A root is too short to fill a vector.
    #[cfg(all(feature = "std", target_endian = "little"))]
    if entries.len() > 4 {
        return vector::pass(fearless_simd::Level::new(), entries, geometry);
    }
    let _ = geometry;
    Some(entries)
}
