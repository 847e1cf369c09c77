//! Merges many small reads into a few large ones, in disk order.

use alloc::collections::VecDeque;
use core::ops::Range;

use super::Source;
use crate::ranges::{chunks, joined};

/// The maximum length of a merged read. A longer read is no faster on any device, and costs more if it
/// fails.
pub(crate) const LONGEST_MERGED_READ: u64 = 1 << 20;

/// A buffer for byte ranges that will be needed soon, which is filled by *merged reads*: large reads
/// that each cover several nearby ranges. Prefetching is best effort: if a merged read fails, each range
/// in it is read separately when it is needed, and only that read's error is reported.
pub(crate) trait Prefetch {
    /// The byte ranges of the planned reads that have not been tried yet, in disk order. Each may cover
    /// several needed ranges and the gaps between them.
    fn pending_reads(&mut self) -> &mut VecDeque<Range<u64>>;

    /// Reads the byte range `read` and keeps the parts that are needed. Successive calls must follow the
    /// order of the pending reads. A caller may split a pending read at multiples of 64 KiB from its
    /// start, since that never splits an inode.
    fn load<S: Source>(&mut self, source: &S, read: Range<u64>);
}

/// Plans reads of up to `longest` bytes that cover the `needed` ranges, which must be sorted by start. A
/// read may span gaps of up to `widest_gap` bytes, but never starts or ends in a gap.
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
        reads.extend(chunks(start..end, longest));
    }
    reads
}
