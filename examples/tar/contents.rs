//! A file's data, with the map of a sparse one.
//!
//! The header gives the length before any data is read, so the tree is walked once for that, once
//! for the map, and once for the data. No list of ranges is kept.

use std::error::Error;
use std::io::{self, Read, Write};
use std::ops::Range;

use ext4_extents::{Inode, RunKind, SalvageReader};

use crate::common::{Device, Outcome};
use crate::pax::{BLOCK, pad};
use crate::relay::Relay;

pub struct Contents<'a> {
    inode: Inode<&'a Device>,
    reader: SalvageReader<&'a Device>,
    totals: Totals,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Totals {
    ranges: u64,
    /// Of the lines of the map that give those ranges.
    map_len: u64,
    data_len: u64,
}

impl Totals {
    fn add(&mut self, range: &Range<u64>) {
        self.ranges += 1;
        self.map_len += line_len(range.start) + line_len(range.end - range.start);
        self.data_len += range.end - range.start;
    }
}

impl<'a> Contents<'a> {
    pub fn new(inode: &Inode<&'a Device>) -> Outcome<Self> {
        let (reader, mut totals) = (inode.salvage_reader()?, Totals::default());
        stored_ranges(inode).for_each(|range| totals.add(&range));
        Ok(Self { inode: *inode, reader, totals })
    }

    pub fn is_sparse(&self) -> bool {
        self.totals.data_len < self.inode.size()
    }

    pub fn stored_len(&self) -> u64 {
        let map_len = if self.is_sparse() { self.map_len() } else { 0 };
        map_len.next_multiple_of(BLOCK) + self.totals.data_len
    }

    fn map_len(&self) -> u64 {
        line_len(self.totals.ranges) + self.totals.map_len
    }

    /// `report` is told of each range that is lost.
    pub fn write(
        &mut self,
        out: &mut Relay,
        mut report: impl FnMut(Range<u64>, &(dyn Error + 'static)),
    ) -> io::Result<()> {
        let mut is_unchanged = !self.is_sparse() || self.write_map(out)? == self.totals;
        let (mut stored, mut written) = (None, 0);
        while let Some((bytes, piece)) = self.reader.next_piece(out.room()?) {
            let length = bytes.end - bytes.start;
            if let Err(cause) = piece {
                // What a damaged tree has lost is a hole in the map. Unreadable data is not.
                let stored = stored.get_or_insert_with(|| stored_ranges(&self.inode).peekable());
                while stored.next_if(|range| range.end <= bytes.start).is_some() {}
                if stored.peek().is_some_and(|range| range.contains(&bytes.start)) {
                    written += io::copy(&mut io::repeat(0).take(length), out)?;
                }
                report(bytes, &cause);
            } else {
                out.advance(length as usize);
                written += length;
            }
        }
        is_unchanged &= written == self.totals.data_len;
        if !is_unchanged {
            return Err(io::Error::other(
                "the archive is cut short: the image reads differently each time",
            ));
        }
        pad(out, written)
    }

    fn write_map(&self, out: &mut impl Write) -> io::Result<Totals> {
        let mut totals = Totals::default();
        writeln!(out, "{}", self.totals.ranges)?;
        for range in stored_ranges(&self.inode) {
            totals.add(&range);
            writeln!(out, "{}\n{}", range.start, range.end - range.start)?;
        }
        pad(out, self.map_len()).map(|()| totals)
    }
}

/// The data that the tree still leads to. An empty range at the end gives a last hole its length.
fn stored_ranges<'a>(inode: &Inode<&'a Device>) -> impl Iterator<Item = Range<u64>> + use<'a> {
    let (size, tree) = (inode.size(), inode.tree().ok());
    let inline = tree.is_none().then(|| inode.data_ranges().flatten()).into_iter().flatten();
    let runs = tree.into_iter().flat_map(move |tree| {
        let block_size = u64::from(tree.root().geometry().block_size());
        let runs = tree.runs_in(..size.div_ceil(block_size)).salvage().flatten();
        runs.filter(|run| matches!(run.kind(), RunKind::Written { .. }))
            .map(move |run| u64::from(run.logical()) * block_size..size.min(run.end() * block_size))
    });
    let mut ranges = inline.chain(runs).chain(std::iter::once(size..size)).peekable();
    std::iter::from_fn(move || {
        let mut range = ranges.next()?;
        while let Some(next) = ranges.next_if(|next| next.start == range.end) {
            range.end = next.end;
        }
        Some(range)
    })
}

fn line_len(number: u64) -> u64 {
    u64::from(number.max(1).ilog10()) + 2
}
