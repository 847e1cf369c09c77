//! Rules 3 to 6 as one branch-free pass in 32-bit lanes, which says only "all fine" or "not".

use zerocopy::little_endian::U32;

use super::{Entries, Place};
use crate::geometry::Geometry;

type Record = [U32; 3];

#[derive(Clone, Copy)]
struct Limits {
    lowest: u32,
    highest_high: u32,
    highest_low: u32,
}

#[inline]
pub(super) fn passes(entries: Entries<'_>, place: &Place, geometry: Geometry) -> bool {
    #[cfg(feature = "std")]
    if !place.is_root {
        return fearless_simd::dispatch!(fearless_simd::Level::new(), _simd => portable(entries, place, geometry));
    }
    portable(entries, place, geometry)
}

#[inline(always)]
fn portable(entries: Entries<'_>, place: &Place, geometry: Geometry) -> bool {
    let highest = geometry.block_count() - 1;
    let limits = Limits {
        lowest: geometry.first_usable_block() as u32,
        highest_high: (highest >> 32) as u32,
        highest_low: highest as u32,
    };
    match entries {
        Entries::Leaf(leaves) => all::<true>(
            zerocopy::transmute_ref!(leaves),
            place.start,
            place.end.min(u32::MAX.into()),
            limits,
        ),
        Entries::Index(indexes) => {
            all::<false>(zerocopy::transmute_ref!(indexes), place.start, place.end, limits)
        }
    }
}

#[inline(always)]
fn all<const LEAF: bool>(records: &[Record], start: u64, end: u64, limits: Limits) -> bool {
    let (Some(first), Some(last)) = (records.first(), records.last()) else { return true };
    let room = end.saturating_sub(last[0].get().into()).min(u32::MAX.into()) as u32;
    let mut bad = u32::from(u64::from(first[0].get()) < start) | is_bad::<LEAF>(last, room, limits);
    for (record, next) in records.iter().zip(&records[1..]) {
        bad |= is_bad::<LEAF>(record, next[0].get().saturating_sub(record[0].get()), limits);
    }
    bad == 0
}

#[inline(always)]
fn is_bad<const LEAF: bool>(record: &Record, room: u32, limits: Limits) -> u32 {
    let (second, third) = (record[1].get(), record[2].get());
    let (stored, high, low) =
        if LEAF { (second & 0xFFFF, second >> 16, third) } else { (1, third & 0xFFFF, second) };
    let extra = stored.wrapping_sub(1) & 0x7FFF;
    let last_low = low.wrapping_add(extra);
    let last_high = high + u32::from(last_low < low);
    u32::from(
        (stored == 0)
            | (room <= extra)
            | ((high == 0) & (low < limits.lowest))
            | (last_high + u32::from(last_low > limits.highest_low) > limits.highest_high),
    )
}
