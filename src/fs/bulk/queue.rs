//! The bulk reader's queue, which orders the added files and maps their byte ranges to disk locations.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::ops::Range;

use super::part::{Location, Part};
use super::{Batch, FilePiece};
use crate::error::Error;
use crate::inode::{Inode, ParsedInode};
use crate::ranges::joined;
use crate::run::RunKind;
use crate::source::{Prefetch, Source};
use crate::tree::Salvage;

/// Limits how many unreadable extent tree nodes one call of `map` collects. Such a node counts against
/// the batch's capacity as if the file range that it maps were data, but as at most the capacity divided
/// by this number.
///
/// The limit matters to the async reader, for which every node is unreadable until it is downloaded.
/// That reader thus requests many nodes at once, but not all those of a large file.
const UNREADABLE_NODES_PER_BATCH: u64 = 64;
/// The number of blocks that the async reader may download to locate a small file's data: one for its
/// inode or extent leaf, and up to three unneeded ones if that request is merged with a nearby one.
/// `map` divides the batch's capacity by this many blocks to limit the files that one call handles.
const BLOCKS_TO_MAP_A_FILE: u64 = 4;

pub(crate) struct FileQueue<K, E> {
    pub keeps_order: bool,
    /// The files whose extents have not been looked up yet, in the order in which they will be returned.
    /// The key is the file's estimated byte offset on the disk (`u64::MAX` under `keeps_order`), and
    /// then the number of files added before it.
    waiting: BTreeMap<(u64, u64), Box<QueuedFile<K>>>,
    added_count: u64,
    /// The unfinished files that have been at least partly mapped, that is, turned into [`Part`]s. The
    /// next piece belongs to the first of them.
    started: VecDeque<Box<QueuedFile<K>>>,
    /// The number of bytes mapped so far of the last file in `started`, or `None` if it is fully mapped.
    mapped_len: Option<u64>,
    /// The file ranges whose location has been looked up, but which no [`Batch`] has taken yet.
    parts: VecDeque<Part<E>>,
    /// The file that the most recent piece completed, kept alive because that piece borrows its key.
    finished: Option<Box<QueuedFile<K>>>,
    /// The space left in the next batch: its capacity minus the memory cost of `parts`.
    room: u64,
    batch_capacity: u64,
    block_size: u64,
}

struct QueuedFile<K> {
    inode: ParsedInode,
    key: K,
}

impl<K, E> FileQueue<K, E> {
    pub fn new(batch: &Batch<E>) -> Self {
        Self {
            keeps_order: false,
            waiting: BTreeMap::new(),
            added_count: 0,
            started: VecDeque::new(),
            mapped_len: None,
            parts: VecDeque::new(),
            finished: None,
            room: batch.capacity,
            batch_capacity: batch.capacity,
            block_size: batch.block_size,
        }
    }

    pub fn len(&self) -> usize {
        self.waiting.len() + self.started.len()
    }

    pub fn add(&mut self, inode: ParsedInode, key: K) -> Result<(), Error<E>> {
        inode.check_readable()?;
        let place = if self.keeps_order { u64::MAX } else { place_on_disk(inode) };
        self.waiting.insert((place, self.added_count), Box::new(QueuedFile { inode, key }));
        self.added_count += 1;
        Ok(())
    }

    /// The number of bytes still to [`map`](Self::map) to fill the next batch, or `None` if the batch is
    /// full or all files are mapped.
    pub fn room_in_next_batch(&self) -> Option<u64> {
        let is_all_mapped = self.mapped_len.is_none() && self.waiting.is_empty();
        Some(self.room).filter(|&room| room > 0 && !is_all_mapped)
    }

    /// Moves as many of the queued parts as fit into the empty `batch`, and recomputes the room that the
    /// remaining parts leave in the batch after it.
    pub fn start_batch(&mut self, batch: &mut Batch<E>) {
        batch.start(&mut self.parts);
        let room = self.parts.iter().try_fold(self.batch_capacity, |room, part| {
            room.checked_sub(part.cost(self.block_size))
        });
        self.room = room.unwrap_or(0);
    }

    /// The `room` to pass to [`map`](Self::map) in order to finish mapping the file that the next piece
    /// belongs to. `None` if that file is already fully mapped.
    pub fn room_for_next_file(&self) -> Option<u64> {
        let is_incomplete = match self.started.len() {
            0 => !self.waiting.is_empty(),
            count => count == 1 && self.mapped_len.is_some(),
        };
        is_incomplete.then_some(self.batch_capacity)
    }

    /// Maps the next ranges of the queued files to their locations, and returns one [`Part`] for each.
    /// Stops when the parts' [memory cost](Part::cost) reaches `room` bytes, or at the limit on files.
    ///
    /// The queue does not change until the parts are [committed](Self::commit), so the async reader can
    /// retry the call. `runs` must be `None`, or the extent iterator positioned at the end of the
    /// committed parts.
    pub fn map<'a, S: Source>(
        &self,
        source: &'a S,
        runs: &mut Option<Salvage<&'a S>>,
        mut room: u64,
    ) -> Vec<Part<S::Error>> {
        let resumed = self.started.back().zip(self.mapped_len);
        let mut parts = Vec::<Part<S::Error>>::new();
        let most_files = (self.batch_capacity / (BLOCKS_TO_MAP_A_FILE * self.block_size)).max(1);
        let files = resumed.into_iter().chain(self.waiting.values().map(|file| (file, 0)));
        for (file, mut offset) in files.take(most_files as usize) {
            let inode = Inode::new(source, file.inode);
            loop {
                if room == 0 {
                    return parts;
                }
                let part = part_at(&inode, offset, runs);
                let is_last = part.is_last;
                offset = part.range.end;
                match parts.last_mut() {
                    Some(last @ Part { location: Location::Zeros, is_last: false, .. })
                        if matches!(part.location, Location::Zeros) =>
                    {
                        (last.range.end, last.is_last) = (offset, is_last);
                    }
                    _ => {
                        room = room.saturating_sub(self.assumed_cost(&part));
                        parts.push(part);
                    }
                }
                if is_last {
                    *runs = None;
                    break;
                }
            }
        }
        parts
    }

    fn assumed_cost<F>(&self, part: &Part<F>) -> u64 {
        let unknown = if part.is_unreadable() { part.len() } else { 0 };
        part.cost(self.block_size) + unknown.min(self.batch_capacity / UNREADABLE_NODES_PER_BATCH)
    }

    /// Appends parts that [`map`](Self::map) has just returned to the queue. They must be committed in
    /// order, but may be split over several calls.
    pub fn commit(&mut self, parts: impl IntoIterator<Item = Part<E>>) {
        for part in parts {
            if self.mapped_len.is_none() {
                self.started.extend(self.waiting.pop_first().map(|(_, file)| file));
            }
            self.mapped_len = (!part.is_last).then_some(part.range.end);
            self.room = self.room.saturating_sub(part.cost(self.block_size));
            self.parts.push_back(part);
        }
    }

    /// Removes the next piece from `batch`, and attaches its file's key. All reads for that piece must
    /// be complete.
    pub fn take_piece<'a>(&'a mut self, batch: &'a mut Batch<E>) -> Option<FilePiece<'a, K, E>> {
        let (range, data, is_last) = batch.take_first()?;
        self.finished = if is_last { self.started.pop_front() } else { None };
        let file = self.finished.as_ref().or(self.started.front())?;
        Some(FilePiece { key: &file.key, range, data, is_last })
    }

    /// Returns the ranges that hold data in the rest of the next piece's file. See
    /// [`BulkReader::next_data_ranges`](super::BulkReader::next_data_ranges).
    pub fn next_data_ranges(&self, batch: &Batch<E>) -> Vec<Range<u64>> {
        let mut has_ended = false;
        let parts = batch.parts.iter().chain(&self.parts);
        let data = parts
            .take_while(|part| !core::mem::replace(&mut has_ended, part.is_last))
            .filter(|part| matches!(part.location, Location::Device(_) | Location::Memory(_)));
        joined(data.map(|part| part.range.clone()), 0).collect()
    }

    /// Empties `batch` without reading it, and appends its planned reads and its errors to `ranges`.
    /// Returns whether any files remain.
    pub fn skip_batch(
        &mut self,
        batch: &mut Batch<E>,
        ranges: &mut Vec<Result<Range<u64>, Error<E>>>,
    ) -> bool {
        ranges.extend(batch.buffer.pending_reads().drain(..).map(Ok));
        for part in batch.parts.drain(..) {
            self.started.drain(..usize::from(part.is_last));
            if let Location::Lost(cause) = part.location {
                ranges.push(Err(*cause));
            }
        }
        self.len() > 0
    }
}

/// Estimates the byte offset at which a file's data starts on the disk, without doing any I/O.
fn place_on_disk(inode: ParsedInode) -> u64 {
    let tree = Inode::new(&[0_u8; 0][..], inode).tree().ok();
    let block = tree.and_then(|tree| tree.root().first_pointer());
    block.map_or(inode.offset, |block| inode.geometry.offset_of(block))
}

/// Maps the part of a file that starts at `offset`. `runs` must be `None`, or the file's extent iterator
/// positioned at `offset`.
fn part_at<'a, S: Source>(
    inode: &Inode<&'a S>,
    offset: u64,
    runs: &mut Option<Salvage<&'a S>>,
) -> Part<S::Error> {
    let (geometry, size) = (inode.parsed.geometry, inode.size());
    if runs.is_none() {
        let blocks = geometry.block_at(offset)..geometry.blocks_for(size);
        *runs = inode.tree().ok().map(|tree| tree.runs_in(blocks).salvage());
    }
    let (end, location) = match runs.as_mut().map(Iterator::next) {
        Some(Some(Ok(run))) => match run.kind() {
            RunKind::Written { physical } => {
                (geometry.offset_of(run.end()), Location::Device(geometry.offset_of(physical)))
            }
            RunKind::Unwritten { .. } | RunKind::Hole => {
                (geometry.offset_of(run.end()), Location::Zeros)
            }
        },
        Some(Some(Err(lost))) => {
            (geometry.offset_of(lost.logical_range().end), Location::Lost(lost.into_cause().into()))
        }
        None if offset < inode.parsed.inline_bound() => match inode.read_inline_data() {
            Ok(bytes) => (bytes.len() as u64, Location::Memory(bytes)),
            Err(cause) => (size, Location::Lost(cause.into())),
        },
        // The file is empty, or longer than its inline data.
        Some(None) | None => (size, Location::Zeros),
    };
    Part::new(offset..end.min(size), location, end >= size)
}
