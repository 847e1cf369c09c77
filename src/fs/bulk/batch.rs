//! A batch: the file ranges ([`Part`]s) whose data the bulk reader holds in memory at the same time.
//!
//! The data is loaded by *merged* reads, each of which can cover many nearby parts. If one fails, its
//! data is read again with *direct* reads, each of which stays within one part.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Range;

use super::PieceData;
use super::buffer::BatchBuffer;
use super::part::{Location, Part};
use crate::error::Error;
use crate::geometry::Geometry;
use crate::source::{LONGEST_MERGED_READ, Prefetch, Source};

const LARGEST_MEMORY_LIMIT: u64 = 1 << 30;

pub(crate) struct Batch<E> {
    /// The file parts in the batch, in the order in which they are returned.
    pub(super) parts: VecDeque<Part<E>>,
    pub buffer: BatchBuffer,
    /// The limit on the total [memory cost](Part::cost) of the batch's parts, in bytes.
    pub(super) capacity: u64,
    /// The widest gap between two ranges that a merged read spans, in bytes.
    pub widest_gap: u64,
    longest_read: u64,
    pub(super) block_size: u64,
    /// The source offset and length of the last multi-block read from `next_direct_read` that failed.
    /// That range is retried block by block, so that a bad sector loses only its own block.
    failed_read: (u64, u64),
    /// Whether the first of `parts` is a range that the source failed to read, and the file's next block
    /// has not been tried yet. If that block fails too, it is added to the range, so that adjacent bad
    /// blocks are reported as one error.
    is_loss_growing: bool,
    /// Owns the bytes of the most recently returned `FilePiece` if they are not in `buffer` (inline
    /// data, or a retried read), so that the piece can borrow them.
    lent: Box<[u8]>,
}

/// A `FilePiece` without its key: the range, the data, and whether it is the file's last piece.
type KeylessPiece<'a, E> = (Range<u64>, Result<PieceData<'a>, Error<E>>, bool);

impl<E> Batch<E> {
    pub fn new(geometry: Geometry, memory_limit: usize) -> Self {
        let block_size = u64::from(geometry.block_size());
        let limit = (memory_limit as u64).min(LARGEST_MEMORY_LIMIT);
        let longest_read =
            (limit / 8 / block_size * block_size).clamp(block_size, LONGEST_MERGED_READ);
        Self {
            parts: VecDeque::new(),
            buffer: BatchBuffer::default(),
            // Reserve `longest_read` bytes twice: for the unneeded bytes that one merged read spans, and
            // for the separate buffer that retrying a failed read needs.
            capacity: limit.saturating_sub(2 * longest_read).max(block_size),
            widest_gap: 256 << 10,
            longest_read,
            block_size,
            failed_read: (0, 0),
            is_loss_growing: false,
            lent: Box::default(),
        }
    }

    pub fn memory_limit(&self) -> u64 {
        self.capacity + 2 * self.longest_read
    }

    pub fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    /// Moves parts from the front of `mapped` into this empty batch until it reaches its capacity,
    /// splitting the last part if necessary. Then plans the reads for their data.
    pub(super) fn start(&mut self, mapped: &mut VecDeque<Part<E>>) {
        let (mut room, mut needed) = (self.capacity, Vec::new());
        while room > 0
            && let Some(mut part) = mapped.pop_front()
        {
            if let Some(rest) = part.split_off((room / self.block_size).max(1) * self.block_size) {
                mapped.push_front(rest);
                room = 0;
            }
            if let Location::Device(offset) = part.location {
                needed.push(
                    offset..offset.saturating_add(part.len().next_multiple_of(self.block_size)),
                );
            }
            room = room.saturating_sub(part.cost(self.block_size));
            self.parts.push_back(part);
        }
        self.buffer.plan(needed, self.widest_gap, self.longest_read);
        let mut lowest = u64::MAX;
        for part in self.parts.iter_mut().rev() {
            part.lowest_later = lowest;
            if let Location::Device(offset) = part.location {
                lowest = lowest.min(offset);
            }
        }
    }

    /// Returns the part whose data must be read before the next piece can be returned, and its offset in
    /// the source. That is the first part, or the second if the first is a failed range that the second
    /// may extend. `None` if that part needs no read.
    fn next_on_device(&self) -> Option<(&Part<E>, u64)> {
        let part = self.parts.get(self.is_loss_growing.into())?;
        let Location::Device(offset) = part.location else { return None };
        Some((part, offset))
    }

    /// Performs the planned reads in disk order, up to the one that the next piece needs.
    ///
    /// Before each read, the buffer is emptied if no remaining part needs what it holds. If the parts
    /// are already in disk order, each read thus reuses the memory of the previous one. That memory is
    /// still in the CPU cache, which makes copying from the page cache a third faster.
    pub(super) fn load_for_next_piece<S: Source>(&mut self, source: &S) {
        let Some((part, offset)) = self.next_on_device() else { return };
        let lowest_needed = part.lowest_later.min(offset);
        while let Some(read) = self.buffer.take_read_up_to(offset) {
            if lowest_needed >= read.start {
                self.buffer.forget_loaded();
            }
            self.buffer.load(source, read);
        }
    }

    /// Returns the offset and length of data that the next piece needs but no merged read has loaded.
    /// The caller must read it, pass the result to [`accept`](Self::accept), and call this method again.
    pub fn next_direct_read(&self) -> Option<(u64, usize)> {
        let (part, offset) = self.next_on_device()?;
        let (failed_offset, failed_len) = self.failed_read;
        let is_suspect = self.is_loss_growing || offset.wrapping_sub(failed_offset) < failed_len;
        let longest = if is_suspect { self.rest_of_block(offset) } else { self.longest_read };
        let length = part.len().min(self.buffer.missing_len_at(offset)).min(longest);
        (length > 0).then_some((offset, length as usize))
    }

    fn rest_of_block(&self, offset: u64) -> u64 {
        self.block_size - offset % self.block_size
    }

    /// Stores the result of the read that [`next_direct_read`](Self::next_direct_read) asked for. A
    /// short read means that the source ends there.
    pub fn accept(&mut self, outcome: Result<Vec<u8>, Error<E>>) {
        let Some((offset, length)) = self.next_direct_read() else { return };
        let (covered, location) = match outcome {
            Ok(bytes) if bytes.is_empty() => {
                (u64::MAX, Location::Lost(Error::Truncated { offset, length, available: 0 }.into()))
            }
            Ok(bytes) => (bytes.len() as u64, Location::Memory(bytes.into())),
            Err(_) if length as u64 > self.rest_of_block(offset) => {
                self.failed_read = (offset, length as u64);
                return;
            }
            Err(cause) => (length as u64, Location::Lost(cause.into())),
        };
        let earlier_loss = if self.is_loss_growing { self.parts.pop_front() } else { None };
        let Some(mut part) = self.parts.pop_front() else { return };
        part.split_off(covered).into_iter().for_each(|rest| self.parts.push_front(rest));
        part.location = location;
        self.is_loss_growing = part.is_unreadable() && !part.is_last;
        match earlier_loss {
            // Merge adjacent unreadable blocks into one piece.
            Some(loss) if part.is_unreadable() => {
                let range = loss.range.start..part.range.end;
                self.parts.push_front(Part { range, is_last: part.is_last, ..loss });
            }
            _ => {
                [part].into_iter().chain(earlier_loss).for_each(|part| self.parts.push_front(part))
            }
        }
    }

    /// Removes the first part and returns it as a piece. If its bytes are not contiguous in the buffer,
    /// only the first contiguous range is returned, and the rest stays in the batch.
    pub(super) fn take_first(&mut self) -> Option<KeylessPiece<'_, E>> {
        let mut part = self.parts.pop_front()?;
        self.is_loss_growing = false;
        let data = match part.location {
            Location::Device(offset) => {
                let bytes = self.buffer.bytes_at(offset, part.len());
                let rest = part.split_off(bytes.len() as u64);
                rest.into_iter().for_each(|rest| self.parts.push_front(rest));
                Ok(PieceData::Bytes(bytes))
            }
            Location::Memory(bytes) => {
                self.lent = bytes;
                Ok(PieceData::Bytes(&self.lent))
            }
            Location::Zeros => Ok(PieceData::Zeros),
            Location::Lost(cause) => Err(*cause),
        };
        Some((part.range, data, part.is_last))
    }
}
