//! The buffer for one batch of file data. Nearby ranges of the source are fetched with one *merged
//! read*, in disk order, and the unneeded bytes between them are then dropped.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Range;

use crate::layout::part;
use crate::ranges::union;
use crate::source::{Prefetch, Source, fill, merge_reads};

#[derive(Default)]
pub(crate) struct BatchBuffer {
    /// The ranges of the source that the batch needs, sorted and disjoint.
    needed: Vec<Range<u64>>,
    pending_reads: VecDeque<Range<u64>>,
    /// The needed ranges of the source that have been read, sorted and disjoint, each with the index in
    /// `bytes` at which its data starts.
    loaded: Vec<(Range<u64>, usize)>,
    bytes: Vec<u8>,
    filled: usize,
    /// The length that `bytes` needs: all the needed data, plus room for the unneeded bytes that one
    /// merged read spans. `load` removes those bytes after each read.
    required_len: usize,
}

impl BatchBuffer {
    /// Discards the previous batch, and plans merged reads for the `needed` ranges, which may overlap.
    pub(super) fn plan(&mut self, needed: Vec<Range<u64>>, widest_gap: u64, longest_read: u64) {
        self.needed = union(needed);
        self.pending_reads = merge_reads(self.needed.iter().cloned(), widest_gap, longest_read);
        let length = |range: &Range<u64>| range.end - range.start;
        let data_len: u64 = self.needed.iter().map(length).sum();
        let read_len: u64 = self.pending_reads.iter().map(length).sum();
        self.required_len = read_len.min(data_len + longest_read) as usize;
        self.forget_loaded();
    }

    pub(super) fn forget_loaded(&mut self) {
        self.loaded.clear();
        self.filled = 0;
    }

    /// Removes and returns the next planned read, unless it starts after source offset `offset`.
    pub(super) fn take_read_up_to(&mut self, offset: u64) -> Option<Range<u64>> {
        self.pending_reads.front().filter(|read| read.start <= offset)?;
        self.pending_reads.pop_front()
    }

    /// The first loaded range that ends after `offset`.
    fn loaded_from(&self, offset: u64) -> Option<&(Range<u64>, usize)> {
        self.loaded.get(self.loaded.partition_point(|(range, _)| range.end <= offset))
    }

    /// Counts the bytes from source offset `offset` up to the next range that is loaded or in a pending
    /// read. The caller must read those bytes separately. Returns `u64::MAX` if no such range follows.
    pub(super) fn missing_len_at(&self, offset: u64) -> u64 {
        let next = self.loaded_from(offset).map(|(range, _)| range).or(self.pending_reads.front());
        next.map_or(u64::MAX, |range| range.start.saturating_sub(offset))
    }

    /// Returns up to `length` contiguous bytes from source offset `offset` on, or an empty slice if that
    /// offset is not loaded.
    pub(super) fn bytes_at(&self, offset: u64, length: u64) -> &[u8] {
        let loaded = self.loaded_from(offset).filter(|(range, _)| range.contains(&offset));
        loaded.map_or(&[], |(range, position)| {
            let start = position + (offset - range.start) as usize;
            part(&self.bytes, start..start + length.min(range.end - offset) as usize)
        })
    }
}

impl Prefetch for BatchBuffer {
    fn pending_reads(&mut self) -> &mut VecDeque<Range<u64>> {
        &mut self.pending_reads
    }

    /// Performs one merged read into the free end of `bytes`, and then moves the needed ranges down over
    /// the unneeded bytes between them. If the read fails, nothing is loaded.
    fn load<S: Source>(&mut self, source: &S, read: Range<u64>) {
        if self.bytes.len() < self.required_len {
            // The old buffer is freed first, so that the two are never held together.
            self.bytes = Vec::new();
            self.bytes = alloc::vec![0; self.required_len];
        }
        let base = self.filled;
        let target = &mut self.bytes[base..][..(read.end - read.start) as usize];
        let count = fill(read.start, target, |offset, rest| source.fetch_into(offset, rest));
        let end = read.start + count.unwrap_or(0) as u64;
        let later = &self.needed[self.needed.partition_point(|range| range.end <= read.start)..];
        let kept = later.iter().map(|range| range.start.max(read.start)..range.end.min(end));
        for range in kept.take_while(|range| !range.is_empty()) {
            let start = base + (range.start - read.start) as usize;
            let length = (range.end - range.start) as usize;
            if start != self.filled {
                self.bytes.copy_within(start..start + length, self.filled);
            }
            match self.loaded.last_mut() {
                Some((last, _)) if last.end == range.start => last.end = range.end,
                _ => self.loaded.push((range, self.filled)),
            }
            self.filled += length;
        }
    }
}
