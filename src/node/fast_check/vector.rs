//! Checks an extent node's entries in 32-bit SIMD lanes, using the widest vectors that the CPU
//! supports.

use fearless_simd::{Level, dispatch, prelude::*};

use super::CheckedRecord;
use crate::geometry::Geometry;
use crate::raw::{MAX_WRITTEN_LENGTH, RECORD_LEN};

/// Checks every entry but the last, each against the next, and returns the last for the caller to
/// check. Returns all entries unchecked if they are too few to fill a vector, and `None` on a flaw.
#[inline(never)]
pub(super) fn pass<T: CheckedRecord>(
    level: Level,
    entries: &[T],
    geometry: Geometry,
) -> Option<&[T]> {
    dispatch!(level, simd => pass_with(simd, entries, geometry))
}

#[inline(always)]
fn pass_with<S: Simd, T: CheckedRecord>(
    simd: S,
    entries: &[T],
    geometry: Geometry,
) -> Option<&[T]> {
    let Some(last) = entries.get(S::u32s::LEN..).and_then(|rest| rest.rchunks(1).next()) else {
        return Some(entries);
    };
    // In a filesystem this small, no extent that starts in range can reach block 2^32, so the low
    // and high halves of its physical block number can be checked separately.
    let is_fine = if geometry.block_count() <= (1 << 32) - u64::from(MAX_WRITTEN_LENGTH) {
        extremes::<S, T, false>(simd, entries, geometry).are_fine(geometry)
    } else {
        extremes::<S, T, true>(simd, entries, geometry).are_fine(geometry)
    };
    is_fine.then_some(last)
}

/// The minimum or maximum of each checked quantity, per SIMD lane. Comparing these with the limits
/// once, at the end, takes fewer instructions than comparing every entry.
struct Extremes<S: Simd> {
    /// Becomes 0 if any entry has zero length or overlaps the next entry.
    least_slack: S::u32s,
    /// The lowest physical start block of any entry. With `IS_WIDE`, a block from 2^32 up is
    /// represented by an arbitrary value of at least 2^16.
    lowest: S::u32s,
    /// The maximum of the low 32 bits of the entries' physical blocks. Not used with `IS_WIDE`.
    highest_low: S::u32s,
    /// The maximum of the high 16 bits of the entries' physical blocks. With `IS_WIDE`, 1 is added
    /// where the low 32 bits exceed those of the filesystem's last block, so that one comparison
    /// covers all 48 bits.
    highest_high: S::u32s,
}

#[inline(always)]
fn extremes<S: Simd, T: CheckedRecord, const IS_WIDE: bool>(
    simd: S,
    entries: &[T],
    geometry: Geometry,
) -> Extremes<S> {
    let (lanes, zero) = (S::u32s::LEN, S::u32s::splat(simd, 0));
    let mut extremes =
        Extremes { least_slack: !zero, lowest: !zero, highest_low: zero, highest_high: zero };
    let mut rest = entries;
    while rest.len() > lanes + 1 {
        extremes.add::<T, IS_WIDE>(simd, &rest[..=lanes], geometry);
        rest = &rest[lanes..];
    }
    // The final batch may overlap the previous one, so that no remainder is left for a scalar loop.
    extremes.add::<T, IS_WIDE>(simd, &entries[entries.len() - lanes - 1..], geometry);
    extremes
}

impl<S: Simd> Extremes<S> {
    /// Updates the minima and maxima with one entry per lane. `batch` holds one extra entry, to
    /// compare the last lane's entry with.
    #[inline(always)]
    fn add<T: CheckedRecord, const IS_WIDE: bool>(
        &mut self,
        simd: S,
        batch: &[T],
        geometry: Geometry,
    ) {
        let ([logical, second, third], next_logical) =
            deinterleave(simd, zerocopy::IntoBytes::as_bytes(batch));
        let (stored_length, high, low) = if T::IS_LEAF {
            (second & 0xFFFF, second >> 16, third)
        } else {
            (S::u32s::splat(simd, 1), third & 0xFFFF, second)
        };
        // The entry's length minus one, for written and unwritten extents alike.
        let extra = (stored_length - 1) & 0x7FFF;
        let slack = next_logical.saturating_sub(logical).saturating_sub(extra);
        self.least_slack = self.least_slack.min(slack.min(stored_length));

        let last_low = low + extra;
        if IS_WIDE {
            let last_high = last_low.simd_lt(low).select(high + 1, high);
            let is_above = last_low.simd_gt((geometry.block_count() - 1) as u32);
            self.highest_high = self.highest_high.max(is_above.select(last_high + 1, last_high));
            self.lowest = self.lowest.min(low | high << 16);
        } else {
            self.highest_high = self.highest_high.max(high);
            self.highest_low = self.highest_low.max(low.max(last_low));
            self.lowest = self.lowest.min(low);
        }
    }

    #[inline(always)]
    fn are_fine(&self, geometry: Geometry) -> bool {
        let highest = geometry.block_count() - 1;
        let is_bad = self.least_slack.simd_eq(0)
            | self.lowest.simd_lt(geometry.first_usable_block() as u32)
            | self.highest_low.simd_gt(highest as u32)
            | self.highest_high.simd_gt((highest >> 32) as u32);
        is_bad.all_false()
    }
}

/// Splits 12-byte entries into three vectors, one for each 32-bit word of an entry. Also returns a
/// vector that holds, for each entry, the first word of the entry after it.
///
/// Word `w` of entry `e` loads into lane `(3 * e + w) % lanes`. As 3 and `lanes` share no factor,
/// no two entries have the same word in the same lane, so blends pick a word out without a
/// shuffle, and a rotation by `w` lines it up. This leaves the entries out of order across the
/// lanes. That does no harm, because each entry is checked on its own.
#[inline(always)]
fn deinterleave<S: Simd>(simd: S, bytes: &[u8]) -> ([S::u32s; 3], S::u32s) {
    let lanes = S::u32s::LEN;
    let load = |vector: usize| {
        S::u8s::from_slice(simd, &bytes[4 * lanes * vector..][..4 * lanes]).bitcast::<S::u32s>()
    };
    let [a, b, c] = [load(0), load(1), load(2)];
    let [first, second, third] =
        [blend(simd, [a, b, c], 0), blend(simd, [a, b, c], 1), blend(simd, [a, b, c], 2)];

    let beyond =
        bytes[RECORD_LEN * lanes..].first_chunk().map_or(0, |word| u32::from_le_bytes(*word));
    let next_first = S::u32s::from_fn(simd, |lane| lane as u32)
        .simd_eq(0)
        .select(S::u32s::splat(simd, beyond), first);
    (
        [first, second.rotate_elements_left::<1>(), third.rotate_elements_left::<2>()],
        next_first.rotate_elements_left::<3>(),
    )
}

#[inline(always)]
fn blend<S: Simd>(simd: S, [a, b, c]: [S::u32s; 3], word: u32) -> S::u32s {
    let words_in_a = S::u32s::from_fn(simd, |lane| (lane % 3) as u32);
    let words_in_b = S::u32s::from_fn(simd, |lane| ((S::u32s::LEN + lane) % 3) as u32);
    words_in_a.simd_eq(word).select(a, words_in_b.simd_eq(word).select(b, c))
}
