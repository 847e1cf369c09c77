//! Queues archive members, and writes them in the same order once the queue is full. Queuing gives the
//! bulk reader enough files to read their data in disk order.

use std::io::{self, ErrorKind, Read, Write};

use ext4_extents::{BulkReader, Inode, Metadata, PieceData};
use tar::EntryType;

use crate::common::{Device, Image, Outcome, Output, complain, describe_loss};
use crate::pax::{self, Member};
use crate::sparse::{self, SparseMap};

/// The size of the bulk reader's buffer for file data.
const BATCH_LEN: usize = 96 << 20;
/// The queue is full once its files have this much data, or its entries take this much memory.
const MOST_QUEUED_DATA: u64 = 88 << 20;
const MOST_QUEUE_MEMORY: usize = 24 << 20;

/// Everything that the archive records for one path, except the file data.
pub struct Entry {
    pub path: Vec<u8>,
    pub metadata: Metadata,
    pub kind: EntryKind,
    /// The name and value of each extended attribute.
    pub attributes: Vec<(Vec<u8>, Vec<u8>)>,
}

pub enum EntryKind {
    /// A regular file that has been [opened](Writer::open).
    File {
        size: u64,
    },
    /// A hard or symbolic link, and its target.
    Link(EntryType, Vec<u8>),
    Other(EntryType),
}

pub struct Writer<'a> {
    out: CountingOutput<'a>,
    reader: BulkReader<'a, Device, ()>,
    allows_sparse: bool,
    queue: Vec<Entry>,
    queue_memory: usize,
    queued_data: u64,
    pub has_lost_data: bool,
}

impl<'a> Writer<'a> {
    pub fn new(fs: &'a Image, out: &'a mut Output, allows_sparse: bool) -> Self {
        Self {
            out: CountingOutput { out, position: 0 },
            reader: fs.bulk_reader(BATCH_LEN).keeping_order(),
            allows_sparse,
            queue: Vec::new(),
            queue_memory: 0,
            queued_data: 0,
            has_lost_data: false,
        }
    }

    /// Prepares to read a regular file. The file must be the next entry that is [added](Self::add).
    pub fn open(&mut self, inode: &Inode<&Device>) -> Outcome<EntryKind> {
        self.reader.add(inode, ())?;
        Ok(EntryKind::File { size: inode.size() })
    }

    pub fn add(&mut self, entry: Entry) -> io::Result<()> {
        let attributes =
            entry.attributes.iter().map(|(name, value)| 100 + name.len() + value.len());
        self.queue_memory += size_of::<Entry>() + entry.path.len() + attributes.sum::<usize>();
        match &entry.kind {
            EntryKind::File { size } => {
                let allocated = entry.metadata.sector_count().saturating_mul(512);
                self.queued_data += allocated.min(size.next_multiple_of(4096));
            }
            EntryKind::Link(_, target) => self.queue_memory += target.len(),
            EntryKind::Other(_) => {}
        }
        self.queue.push(entry);
        if self.queue_memory > MOST_QUEUE_MEMORY || self.queued_data > MOST_QUEUED_DATA {
            self.write_queue()?;
        }
        Ok(())
    }

    pub fn finish(&mut self) -> io::Result<()> {
        self.write_queue()?;
        let length = pax::end_len(self.out.position);
        write_zeros(&mut self.out, length)
    }

    fn write_queue(&mut self) -> io::Result<()> {
        (self.queue_memory, self.queued_data) = (0, 0);
        for entry in std::mem::take(&mut self.queue) {
            let (mut member, path) = (Member::new(entry.metadata), &entry.path);
            match &entry.kind {
                EntryKind::File { size } => {
                    self.write_file(member, &entry, *size)?;
                    continue;
                }
                EntryKind::Link(kind, target) => member.set_link(*kind, path, target),
                EntryKind::Other(EntryType::Directory) => {
                    member.set_name(EntryType::Directory, &[&path[..], b"/"].concat())
                }
                EntryKind::Other(kind) => member.set_name(*kind, path),
            }
            self.write_headers(member, &entry)?;
        }
        Ok(())
    }

    fn write_headers(&mut self, mut member: Member, entry: &Entry) -> io::Result<()> {
        entry.attributes.iter().for_each(|(name, value)| member.add_attribute(name, value));
        if !member.is_portable() {
            warn_of_limit(&entry.path, "extended attributes");
        }
        member.write(&mut self.out)
    }

    /// Writes a regular file's headers and data. Lost ranges are reported, and stored as zeros or as a
    /// hole.
    fn write_file(&mut self, mut member: Member, entry: &Entry, size: u64) -> io::Result<()> {
        let path = &entry.path;
        let may_be_sparse = self.allows_sparse && size > sparse::LEAST_SAVING;
        let map = may_be_sparse
            .then(|| SparseMap::choose(self.reader.next_data_ranges(), size))
            .flatten();
        let stored_len = map.as_ref().map_or(size, SparseMap::stored_len);
        member.set_file(path, stored_len, map.as_ref().map(|_| size));
        self.write_headers(member, entry)?;
        if let Some(map) = &map {
            map.write(&mut self.out)?;
            if !map.is_portable() {
                warn_of_limit(path, "holes");
            }
        }
        while let Some(piece) = self.reader.next_piece() {
            if let Err(cause) = &piece.data {
                complain(format_args!(
                    "error: {}.",
                    describe_loss(path, piece.range.clone(), cause)
                ));
                self.has_lost_data = true;
            }
            match (piece.data, &map) {
                (Ok(PieceData::Bytes(bytes)), _) => self.out.write_all(bytes)?,
                (_, Some(map)) => write_zeros(&mut self.out, map.stored_within(&piece.range))?,
                (_, None) => write_zeros(&mut self.out, piece.range.end - piece.range.start)?,
            }
            if piece.is_last {
                break;
            }
        }
        pax::pad(&mut self.out, stored_len)
    }
}

fn warn_of_limit(path: &[u8], what: &str) {
    let path = path.escape_ascii();
    complain(format_args!("warning: \"{path}\" has too many {what} for Go's and Docker's reader."));
}

fn write_zeros(out: &mut impl Write, length: u64) -> io::Result<()> {
    io::copy(&mut io::repeat(0).take(length), out).map(drop)
}

/// An output that counts the bytes written, and fails with `BrokenPipe` once the pipe is closed.
struct CountingOutput<'a> {
    out: &'a mut Output,
    position: u64,
}

impl Write for CountingOutput<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.out.get_ref().is_closed {
            return Err(ErrorKind::BrokenPipe.into());
        }
        self.out.write(bytes).inspect(|&length| self.position += length as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
