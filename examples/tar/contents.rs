//! A file's data, with the map of a sparse one.
//!
//! The header gives the length before any data is read, so the map is made first and kept. A failing
//! disk may answer differently when the data is read. The archive then still follows the map.

use std::error::Error;
use std::io::{self, Read, Write};
use std::ops::Range;

use ext4_extents::{Inode, Lost, RunKind, SalvageReader};

use crate::common::{Device, DeviceError, Outcome};
use crate::pax::{BLOCK, pad};
use crate::relay::Relay;

pub struct Contents<'a> {
    size: u64,
    reader: SalvageReader<&'a Device>,
    /// The bytes that the archive stores. An empty range at the end gives a last hole its length.
    stored: Vec<Range<u64>>,
    /// The bytes that the tree did not lead to, which the archive has as holes.
    unmapped: Vec<(Range<u64>, Lost<DeviceError>)>,
}

impl<'a> Contents<'a> {
    pub fn new(inode: &Inode<&'a Device>) -> Outcome<Self> {
        let (size, reader) = (inode.size(), inode.salvage_reader()?);
        let mut contents = Self { size, reader, stored: Vec::new(), unmapped: Vec::new() };
        if let Ok(tree) = inode.tree() {
            let block_size = u64::from(tree.root().geometry().block_size());
            let bytes_of =
                |blocks: Range<u64>| blocks.start * block_size..size.min(blocks.end * block_size);
            for run in tree.runs_in(..size.div_ceil(block_size)).salvage() {
                match run {
                    Ok(run) if matches!(run.kind(), RunKind::Written { .. }) => {
                        contents.store(bytes_of(run.logical().into()..run.end()));
                    }
                    Ok(_) => {}
                    Err(lost) => contents.unmapped.push((bytes_of(lost.logical_range()), lost)),
                }
            }
        } else {
            inode.data_ranges().try_for_each(|bytes| bytes.map(|bytes| contents.store(bytes)))?;
        }
        contents.store(size..size);
        Ok(contents)
    }

    fn store(&mut self, bytes: Range<u64>) {
        match self.stored.last_mut() {
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ => self.stored.push(bytes),
        }
    }

    pub fn is_sparse(&self) -> bool {
        self.data_len() < self.size
    }

    pub fn stored_len(&self) -> u64 {
        let map_len = if self.is_sparse() { self.map_len() } else { 0 };
        map_len.next_multiple_of(BLOCK) + self.data_len()
    }

    fn data_len(&self) -> u64 {
        self.stored.iter().map(|bytes| bytes.end - bytes.start).sum()
    }

    /// The numbers in the map, each of which takes a line.
    fn map(&self) -> impl Iterator<Item = u64> {
        let ranges = self.stored.iter().flat_map(|bytes| [bytes.start, bytes.end - bytes.start]);
        [self.stored.len() as u64].into_iter().chain(ranges)
    }

    fn map_len(&self) -> u64 {
        self.map().map(|number| u64::from(number.max(1).ilog10()) + 2).sum()
    }

    /// `report` is told of each range that is lost.
    pub fn write(
        &mut self,
        out: &mut Relay,
        mut report: impl FnMut(Range<u64>, &(dyn Error + 'static)),
    ) -> io::Result<()> {
        self.unmapped.iter().for_each(|(bytes, lost)| report(bytes.clone(), lost.cause()));
        if self.is_sparse() {
            self.map().try_for_each(|number| writeln!(out, "{number}"))?;
            pad(out, self.map_len())?;
        }
        // The file's bytes before `done` have been dealt with.
        let mut done = 0;
        while let Some((bytes, piece)) = self.reader.next_piece(out.room()?) {
            // A piece lies within one run, so the map has all of it or none. A loss can be wider.
            let is_stored = || parts_of(&self.stored, bytes.clone()).eq([bytes.clone()]);
            if parts_of(&self.stored, done..bytes.start).next().is_some() {
                return Err(io::Error::other("the image has changed while it was read"));
            }
            match piece {
                Ok(()) if is_stored() => out.advance((bytes.end - bytes.start) as usize),
                _ => {
                    let changed = io::Error::other("the tree has read differently a second time");
                    for part in parts_of(&self.stored, bytes.clone()) {
                        io::copy(&mut io::repeat(0).take(part.end - part.start), out)?;
                        report(part, piece.as_ref().err().map_or(&changed, |cause| cause));
                    }
                }
            }
            done = bytes.end;
        }
        if parts_of(&self.stored, done..self.size).next().is_some() {
            return Err(io::Error::other("the image has changed while it was read"));
        }
        pad(out, self.data_len())
    }
}

/// The parts of `bytes` that are in the sorted `ranges`.
fn parts_of(ranges: &[Range<u64>], bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let later = ranges[ranges.partition_point(|range| range.end <= bytes.start)..].iter();
    let parts = later.map(move |range| range.start.max(bytes.start)..range.end.min(bytes.end));
    parts.take_while(|part| !part.is_empty())
}
