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
    // An extent has at most 32768 blocks. If the filesystem ends at least that far below block 2^32,
    // an extent that starts inside it cannot carry into the high half of the block number. The two
    // halves can then be checked separately, which is the cheaper case: `IS_WIDE` = false.
    let is_fine = if geometry.block_count() <= (1 << 32) - u64::from(MAX_WRITTEN_LENGTH) {
        extremes::<S, T, false>(simd, entries, geometry).are_fine(geometry)
    } else {
        extremes::<S, T, true>(simd, entries, geometry).are_fine(geometry)
    };
    is_fine.then_some(last)
}

/// The minimum or maximum of each checked quantity over a node's entries, per SIMD lane. Comparing
/// these with the limits once, at the end, takes fewer instructions than comparing every entry.
///
/// `IS_WIDE` is the parameter of [`Extremes::add`] that is set when the filesystem is so large that
/// an extent that starts inside it could reach physical block 2^32.
struct Extremes<S: Simd> {
    /// The minimum of each entry's raw length and of the distance from its last logical block to the
    /// next entry's first. It is 0 if any entry is empty or does not end before the next one starts.
    least_slack: S::u32s,
    /// The lowest physical start block of any entry, in 32 bits. With `IS_WIDE`, the block number's
    /// high 16 bits are ORed into bits 16 to 31, so that a block from 2^32 up never looks too low.
    lowest: S::u32s,
    /// The maximum of the low 32 bits of each entry's first and last physical block. Stays 0 with
    /// `IS_WIDE` (a filesystem of about 2^32 blocks or more), where `highest_high` covers these bits
    /// too.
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
    // Take the final batch from the very end of `entries`, so that no remainder is left for a scalar
    // loop. It may overlap the previous batch, but adding an entry twice changes no minimum or
    // maximum.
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
/// The entries are loaded as three consecutive vectors, which puts word `w` of entry `e` in lane
/// `(3 * e + w) % lanes` of one of them. As 3 and `lanes` share no factor, word `w` of each entry is
/// in a different lane. So [`blend`] can gather them by choosing one of the three vectors per lane,
/// with no shuffle. Rotating the result by `w` lanes then puts all words of an entry in the same
/// lane. The entries end up out of order across the lanes, which does no harm, because each lane is
/// checked on its own.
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
