//! Ranges of blocks or bytes.

use core::ops::{Bound, Range, RangeBounds};

/// Converts any kind of range to `start..end`, clamped to `limit`. A reversed range becomes empty.
pub(crate) fn half_open<T: Copy + Into<u64>>(
    range: &impl RangeBounds<T>,
    limit: u64,
) -> Range<u64> {
    let end = match range.end_bound() {
        Bound::Included(&last) => last.into().saturating_add(1),
        Bound::Excluded(&end) => end.into(),
        Bound::Unbounded => limit,
    }
    .min(limit);
    let start = match range.start_bound() {
        Bound::Included(&start) => start.into(),
        Bound::Excluded(&before) => before.into().saturating_add(1),
        Bound::Unbounded => 0,
    };
    start.min(end)..end
}

/// The range that holds only `block`.
pub(crate) const fn alone(block: u64) -> Range<u64> {
    block..block.saturating_add(1)
}

/// Merges ranges that overlap or are at most `gap` apart. The input must be sorted by start.
pub(crate) fn joined(
    ranges: impl IntoIterator<Item = Range<u64>>,
    gap: u64,
) -> impl Iterator<Item = Range<u64>> {
    let mut ranges = ranges.into_iter().peekable();
    core::iter::from_fn(move || {
        let mut whole = ranges.next()?;
        while let Some(next) = ranges.next_if(|next| next.start.saturating_sub(whole.end) <= gap) {
            whole.end = whole.end.max(next.end);
        }
        Some(whole)
    })
}

/// Returns the union of `ranges`, which may be in any order, as sorted ranges that are not empty and
/// neither overlap nor touch.
#[cfg(feature = "alloc")]
pub(crate) fn union(ranges: impl IntoIterator<Item = Range<u64>>) -> alloc::vec::Vec<Range<u64>> {
    let mut ranges: alloc::vec::Vec<_> = ranges.into_iter().filter(|it| !it.is_empty()).collect();
    ranges.sort_unstable_by_key(|range| range.start);
    joined(ranges, 0).collect()
}

/// Splits a range into consecutive ranges of `length`, which must be nonzero and fit in a `usize`. The
/// last may be shorter.
pub(crate) fn chunks(
    Range { start, end }: Range<u64>,
    length: u64,
) -> impl Iterator<Item = Range<u64>> {
    let starts = (start..end).step_by(length as usize);
    starts.map(move |start| start..end.min(start.saturating_add(length)))
}
