//! Reading the area for fast commits, up to the last one that is complete.

use core::ops::{ControlFlow, Range};

use super::commits::FastCommits;
use super::record::Record;
use crate::checksum::crc32c;
use crate::error::{Damage, Error, Fault, Structure};
use crate::journal::log::Log;
use crate::journal::raw::RawFastRecord as Raw;
use crate::layout::{part, read_padded};
use crate::source::Source;
use crate::volume::{BASE_INODE_LEN, Superblock};

const HEADER_LEN: usize = size_of::<Raw>();

/// Ends the scan, with a fault unless the area is merely stale.
type Flow = ControlFlow<Option<Fault>>;

pub(crate) struct FastCommitScan {
    /// The positions that have not been read.
    pub ahead: Range<u32>,
    inode_len: usize,
    verifies: bool,
    has_head: bool,
    /// The checksum of the records since the last tail.
    sum: u32,
    found: FastCommits,
    /// How many of the records a valid tail has confirmed.
    confirmed: usize,
}

impl FastCommitScan {
    /// `sequence` is the first transaction that did not commit. Fast commits of any other are stale.
    pub fn new(log: &Log, sequence: u32, fs: &Superblock) -> Self {
        Self {
            ahead: log.superblock.fast_commit_area.clone(),
            inode_len: fs.inode_len,
            verifies: fs.verifies,
            has_head: false,
            sum: 0,
            found: FastCommits { sequence, ..FastCommits::default() },
            confirmed: 0,
        }
    }

    /// Reads one block, unless none is [`ahead`](Self::ahead). A failed read changes nothing.
    pub fn step<S: Source>(&mut self, log: &Log, device: &S) -> Result<(), Error<S::Error>> {
        if self.ahead.is_empty() {
            return Ok(());
        }
        let block = log.block_at(self.ahead.start)?;
        let bytes = log.read(device, self.ahead.start)?;
        self.ahead.start += 1;
        let ControlFlow::Break(fault) = self.take_block(block, bytes.get()) else { return Ok(()) };
        self.ahead.start = self.ahead.end;
        // Behind a complete fast commit, anything else is the normal end of the area.
        let structure = Structure::FastCommit { sequence: self.found.sequence };
        let fault = fault.filter(|_| self.found.count == 0);
        fault.map_or(Ok(()), |fault| Err(Damage::new(structure, block, fault).into()))
    }

    pub(in crate::journal) fn take_complete(&mut self) -> FastCommits {
        self.found.records.truncate(self.confirmed);
        core::mem::take(&mut self.found)
    }

    fn take_block(&mut self, block: u64, mut rest: &[u8]) -> Flow {
        while rest.len() >= HEADER_LEN {
            let header: Raw = read_padded(rest);
            let (tag, length) = (header.tag.get(), usize::from(header.length.get()));
            if !self.has_head && tag != Raw::HEAD {
                return Flow::Break(None);
            }
            self.has_head = true;
            stop_on(self.check_length(tag, length, rest.len() - HEADER_LEN))?;
            let record;
            (record, rest) = rest.split_at(HEADER_LEN + length);
            self.take_record(block, tag, record)?;
        }
        Flow::Continue(())
    }

    fn check_length(&self, tag: u16, length: usize, room: usize) -> Result<(), Fault> {
        let allowed = match tag {
            Raw::ADD_RANGE => 16..=16,
            Raw::DELETE_RANGE => 12..=12,
            Raw::CREATE | Raw::LINK | Raw::UNLINK => 8 + 1..=8 + 255,
            Raw::INODE => 4 + BASE_INODE_LEN..=4 + self.inode_len,
            Raw::PAD => 0..=room,
            Raw::TAIL => 8..=room,
            Raw::HEAD => 8..=8,
            _ => return Fault::require(false, "fc_tag", tag, "from 1 to 9"),
        };
        let fits = allowed.contains(&length) && length <= room;
        Fault::require(fits, "fc_len", length as u64, "right for the tag, and within the block")
    }

    fn take_record(&mut self, block: u64, tag: u16, record: &[u8]) -> Flow {
        let value = part(record, HEADER_LEN..);
        let [first, second] = read_padded::<[[u8; 4]; 2]>(value).map(u32::from_le_bytes);
        match tag {
            Raw::HEAD => {
                stop_on(Fault::require(first == 0, "fc_features", first, "0"))?;
                if second != self.found.sequence {
                    return Flow::Break(None);
                }
            }
            Raw::TAIL => return self.take_tail(part(record, ..HEADER_LEN + 4), first, second),
            _ => self.found.records.extend(Record::parse(tag, value).map(|record| (block, record))),
        }
        self.sum = crc32c(self.sum, record);
        Flow::Continue(())
    }

    fn take_tail(&mut self, summed: &[u8], sequence: u32, stored: u32) -> Flow {
        let is_current = sequence == self.found.sequence;
        stop_on(Fault::require(is_current, "fc_tid", sequence, "the same as in the head"))?;
        // After the first tail, a wrong checksum marks the end, so it is never ignored there.
        if self.verifies || self.found.count > 0 {
            stop_on(Fault::compare_sums(stored, crc32c(self.sum, summed)))?;
        }
        (self.confirmed, self.sum) = (self.found.records.len(), 0);
        self.found.count += 1;
        Flow::Continue(())
    }
}

fn stop_on(verdict: Result<(), Fault>) -> Flow {
    verdict.map_or_else(|fault| Flow::Break(Some(fault)), Flow::Continue)
}
