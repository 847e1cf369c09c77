//! Chooses which bytes of a file the archive stores, and writes the map of GNU's sparse format 1.0.
//!
//! Some readers, such as busybox, do not support that format, and unpack a sparse file under another
//! name. So the format is used only where it saves a lot of space.

use std::io::{self, Write};
use std::ops::Range;

use crate::pax::{BLOCK, pad};

/// The shortest hole that is kept as a hole. Shorter ones are stored as zeros.
const SHORTEST_HOLE: u64 = 32 << 10;
/// A file is stored as sparse only if that saves more than this many bytes, and at least an eighth of
/// its size. The threshold keeps executables out of the sparse format: the padding between their
/// segments can be nearly this long.
pub const LEAST_SAVING: u64 = 2 << 20;
/// The longest sparse map, in bytes, accepted by Go's tar reader, which Docker uses.
const LONGEST_MAP: u64 = 1 << 20;
/// The most bytes of holes that may be stored as zeros, so that the sparse map has fewer ranges and
/// fits in [`LONGEST_MAP`].
const MOST_FILLING: u64 = 16 << 30;

/// The byte ranges of a file that the archive stores. An empty range at the end marks where a trailing
/// hole ends.
pub struct SparseMap(Vec<Range<u64>>);

impl SparseMap {
    /// The map for a file with these ranges of `data`, or `None` if it should be stored whole.
    pub fn choose(mut data: Vec<Range<u64>>, size: u64) -> Option<Self> {
        data.push(size..size);
        let map = Self(data).filled(|(length, _)| length < SHORTEST_HOLE).shortened();
        let saving = size - map.data_len();
        (saving > LEAST_SAVING && saving >= size / 8).then_some(map)
    }

    /// Returns a map in which each hole for which `is_filled((length, start))` is true is stored as
    /// zeros, by merging the ranges on either side of it.
    fn filled(&self, is_filled: impl Fn((u64, u64)) -> bool) -> Self {
        let mut ranges = self.0.clone();
        ranges.dedup_by(|next, kept| {
            let is_joined = is_filled((next.start - kept.end, kept.end));
            kept.end = if is_joined { next.end } else { kept.end };
            is_joined
        });
        Self(ranges)
    }

    /// Stores holes as zeros, shortest first, until the map's text fits in [`LONGEST_MAP`]. Leaves the
    /// map unchanged if that would store more than [`MOST_FILLING`] zeros.
    fn shortened(self) -> Self {
        if self.is_portable() {
            return self;
        }
        let holes = self.0.windows(2).map(|pair| (pair[1].start - pair[0].end, pair[0].end));
        let mut holes = Vec::from_iter(holes);
        holes.sort_unstable();
        let count = holes.partition_point(|&last| !self.filled(|hole| hole <= last).is_portable());
        let short = self.filled(|hole| holes.get(count).is_none_or(|&last| hole <= last));
        if short.data_len() - self.data_len() <= MOST_FILLING { short } else { self }
    }

    pub fn is_portable(&self) -> bool {
        self.text_len() <= LONGEST_MAP
    }

    /// The bytes that the file takes in the archive: the map's text, padded to a tar block, and the
    /// data.
    pub fn stored_len(&self) -> u64 {
        self.text_len().next_multiple_of(BLOCK) + self.data_len()
    }

    fn data_len(&self) -> u64 {
        self.0.iter().map(|bytes| bytes.end - bytes.start).sum()
    }

    /// The numbers in the sparse map, one for each line: the range count, then each offset and length.
    fn numbers(&self) -> impl Iterator<Item = u64> {
        let ranges = self.0.iter().flat_map(|bytes| [bytes.start, bytes.end - bytes.start]);
        [self.0.len() as u64].into_iter().chain(ranges)
    }

    fn text_len(&self) -> u64 {
        self.numbers().map(|number| u64::from(number.max(1).ilog10()) + 2).sum()
    }

    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        self.numbers().try_for_each(|number| writeln!(out, "{number}"))?;
        pad(out, self.text_len())
    }

    /// The number of bytes within the file range `bytes` that the archive stores.
    pub fn stored_within(&self, bytes: &Range<u64>) -> u64 {
        let later = self.0[self.0.partition_point(|range| range.end <= bytes.start)..].iter();
        let overlapping = later.take_while(|range| range.start < bytes.end);
        overlapping.map(|range| range.end.min(bytes.end) - range.start.max(bytes.start)).sum()
    }
}
