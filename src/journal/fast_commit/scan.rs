//! Reads fast-commit records, up to the last complete fast commit.

use alloc::vec::Vec;
use core::ops::{ControlFlow, Range};

use super::files::FastCommits;
use crate::checksum::crc32c;
use crate::dir::check_name;
use crate::error::{Damage, Error, Fault, Structure};
use crate::inode::InodeSlot;
use crate::journal::log::Log;
use crate::journal::raw::RawFastRecord as Raw;
use crate::layout::{part, read_padded};
use crate::node::physical_fault;
use crate::raw::Leaf;
use crate::run::{LOGICAL_END, Run};
use crate::source::Source;
use crate::volume::{BASE_INODE_LEN, Superblock};

const HEADER_LEN: usize = size_of::<Raw>();

/// Whether the fast-commit scan continues. `Break(Some(fault))` stops at an invalid record.
/// `Break(None)` stops because the area holds no fast commits for the expected transaction.
type Flow = ControlFlow<Option<Fault>>;

pub(crate) struct FastCommitScan {
    /// The journal blocks of the fast-commit area that have not been read yet.
    pub ahead: Range<u32>,
    inode_len: usize,
    verifies: bool,
    has_head: bool,
    /// The running CRC32c of the records since the last tail record.
    checksum: u32,
    found: FastCommits,
    /// How many of the records in `found` belong to complete fast commits, which end in a valid
    /// tail record (`EXT4_FC_TAG_TAIL`). The rest are discarded when the scan ends.
    confirmed: usize,
}

impl FastCommitScan {
    /// Starts a scan for the fast commits of `sequence`, the first transaction that did not commit.
    /// Fast commits of any other transaction are stale.
    pub fn new(log: &Log, sequence: u32, fs: &Superblock) -> Self {
        Self {
            ahead: log.superblock.fast_commit_area.clone(),
            inode_len: fs.inode_len,
            verifies: fs.verifies,
            has_head: false,
            checksum: 0,
            found: FastCommits { sequence, ..FastCommits::default() },
            confirmed: 0,
        }
    }

    /// Scans the next block of the fast-commit area, if any is left. A failed read changes nothing.
    pub fn step<S: Source>(&mut self, log: &Log, device: &S) -> Result<(), Error<S::Error>> {
        if self.ahead.is_empty() {
            return Ok(());
        }
        let block = log.block_at(self.ahead.start)?;
        let bytes = log.read(device, self.ahead.start)?;
        self.ahead.start += 1;
        let ControlFlow::Break(fault) = self.take_block(block, bytes.as_ref()) else {
            return Ok(());
        };
        self.ahead.start = self.ahead.end;
        // After at least one complete fast commit, an invalid record just marks the end.
        let structure = Structure::FastCommit { sequence: self.found.sequence };
        let fault = fault.filter(|_| self.found.count == 0);
        fault.map_or(Ok(()), |fault| Err(Damage::new(structure, block, fault).into()))
    }

    pub(in crate::journal) fn take_complete(&mut self) -> FastCommits {
        self.found.records.truncate(self.confirmed);
        put_inodes_first(&mut self.found.records);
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
        Fault::require(fits, "fc_len", length as u64, "valid for fc_tag, and within the block")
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
            _ => self
                .found
                .records
                .extend(FastRecord::parse(tag, value).map(|record| (block, record))),
        }
        self.checksum = crc32c(self.checksum, record);
        Flow::Continue(())
    }

    fn take_tail(&mut self, checksummed: &[u8], sequence: u32, stored: u32) -> Flow {
        let is_current = sequence == self.found.sequence;
        stop_on(Fault::require(is_current, "fc_tid", sequence, "the same as in ext4_fc_head"))?;
        // After the first complete fast commit, a wrong checksum is how the end is recognized. So
        // verify it then even if the caller ignores checksums.
        if self.verifies || self.found.count > 0 {
            stop_on(Fault::compare_checksums(stored, crc32c(self.checksum, checksummed)))?;
        }
        (self.confirmed, self.checksum) = (self.found.records.len(), 0);
        self.found.count += 1;
        Flow::Continue(())
    }
}

/// Moves each inode record ahead of the same file's `ADD_RANGE` and `DEL_RANGE` records, which
/// Linux writes just before it. Ranges are ignored for an inode that is still free, and for a file
/// created with `O_TMPFILE`, this inode record is the first to show that the file exists.
fn put_inodes_first(records: &mut [(u64, FastRecord)]) {
    let is_range_before = |(_, first): &(u64, FastRecord), (_, next): &(u64, FastRecord)| {
        matches!(first.change, Change::Extent(_) | Change::Hole(_)) && first.inode == next.inode
    };
    for group in records.chunk_by_mut(is_range_before) {
        if let [.., (_, FastRecord { change: Change::Inode(_), .. })] = group {
            group.rotate_right(1);
        }
    }
}

fn stop_on(verdict: Result<(), Fault>) -> Flow {
    verdict.map_or_else(|fault| Flow::Break(Some(fault)), Flow::Continue)
}

pub(super) struct FastRecord {
    pub inode: u32,
    pub change: Change,
}

pub(super) enum Change {
    /// `EXT4_FC_TAG_ADD_RANGE`: maps this extent, replacing any earlier mapping of its logical
    /// blocks.
    Extent(Leaf),
    Hole(Run),
    /// `EXT4_FC_TAG_INODE`: the new on-disk inode, or its first 128 or more bytes.
    Inode(Vec<u8>),
    Name {
        action: Action,
        directory: u32,
        name: Vec<u8>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    /// Adds the first directory entry of a new file.
    Create,
    Link,
    Unlink,
}

impl FastRecord {
    /// Parses a fast-commit record. Returns `None` if it changes nothing. The caller must have
    /// checked that the length of `value` is valid for `tag`.
    pub fn parse(tag: u16, value: &[u8]) -> Option<Self> {
        let [first, second, third] = read_padded::<[[u8; 4]; 3]>(value).map(u32::from_le_bytes);
        let of_first = |change| Some(Self { inode: first, change });
        let named = |action| {
            let name = part(value, 8..).to_vec();
            let is_ordinary = !matches!(&name[..], b"." | b"..");
            is_ordinary.then_some(Self {
                inode: second,
                change: Change::Name { action, directory: first, name },
            })
        };
        match tag {
            Raw::ADD_RANGE => {
                let extent: Leaf = read_padded(part(value, 4..));
                of_first(Change::Extent(extent)).filter(|_| extent.length() > 0)
            }
            Raw::DELETE_RANGE if third > 0 => {
                let end = LOGICAL_END.min(u64::from(second) + u64::from(third));
                of_first(Change::Hole(Run::hole(second, end)))
            }
            Raw::INODE => of_first(Change::Inode(part(value, 4..).to_vec())),
            Raw::CREATE => named(Action::Create),
            Raw::LINK => named(Action::Link),
            Raw::UNLINK => named(Action::Unlink),
            _ => None,
        }
    }

    /// Returns the inodes that the record refers to: the parent directory, if any, and the file.
    pub fn inodes(&self) -> impl Iterator<Item = u32> {
        let directory =
            if let Change::Name { directory, .. } = self.change { Some(directory) } else { None };
        directory.into_iter().chain([self.inode])
    }

    /// Validates the record's extent, inode or file name by the same rules as one read from disk.
    pub fn check(&self, superblock: &Superblock) -> Result<(), Fault> {
        match &self.change {
            Change::Extent(extent) => {
                let (logical, length) = (extent.logical(), extent.length());
                logical
                    .checked_add(length.into())
                    .ok_or(Fault::LogicalOverflow { logical, length })?;
                physical_fault(extent.physical(), length.into(), superblock.geometry)
                    .map_or(Ok(()), Err)
            }
            Change::Inode(bytes) => {
                let mut bytes = bytes.clone();
                bytes.resize(superblock.inode_len, 0);
                let slot = InodeSlot::new(&bytes, self.inode, 0, superblock);
                if slot.raw.links_count == 0 {
                    return Ok(());
                }
                slot.parse_fields().map(drop)
            }
            Change::Name { name, .. } => check_name(name),
            Change::Hole(_) => Ok(()),
        }
    }
}
