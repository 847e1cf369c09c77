//! Reading many small ranges with a few large reads, in disk order.

use alloc::collections::VecDeque;
use core::ops::Range;

use super::Source;
use crate::ranges::joined;

/// A longer read is no faster on any device, and costs more if it fails.
pub(crate) const LONGEST_MERGED_READ: u64 = 1 << 20;

/// A store for bytes that will be needed soon. It is only a cache: what a failed read leaves out is read
/// later by itself, and only that read's error is reported.
pub(crate) trait Prefetch {
    /// The merged reads that have not been tried yet, in disk order.
    fn pending_reads(&mut self) -> &mut VecDeque<Range<u64>>;

    /// Reads the byte range `read` and keeps what is needed of it. Successive calls must go through the
    /// pending reads in order. They may cut one at multiples of 64 KiB from its start, which splits no inode.
    fn load<S: Source>(&mut self, source: &S, read: Range<u64>);
}

/// Covers the `needed` ranges, which are sorted by their starts, with reads of up to `longest` bytes.
/// A read passes over gaps of up to `widest_gap` bytes, but does not start or end in one.
pub(crate) fn merge_reads(
    needed: impl IntoIterator<Item = Range<u64>>,
    widest_gap: u64,
    longest: u64,
) -> VecDeque<Range<u64>> {
    let mut reads = VecDeque::<Range<u64>>::new();
    for Range { mut start, end } in joined(needed, 0) {
        if let Some(last) = reads.back_mut()
            && start - last.end <= widest_gap
            && start - last.start < longest
        {
            last.end = end.min(last.start.saturating_add(longest));
            start = last.end;
        }
        let starts = (start..end).step_by(longest as usize);
        reads.extend(starts.map(|start| start..end.min(start.saturating_add(longest))));
    }
    reads
}
