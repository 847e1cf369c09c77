//! The format of a directory block: its checksum and its entries.

use super::fields::{array_at, part, u16_at, u32_at};
use super::inode::Facts;
use crate::checksum::{InodeSeed, crc32c};
use crate::debug::debug_fields;
use crate::error::Fault;

const HEADER_LEN: usize = 8;
/// The false entry that ends a block under `metadata_csum`, but for the checksum itself.
const TAIL: [u8; 8] = [0, 0, 0, 0, 12, 0, 0, 0xDE];

/// A name in a directory, and the inode that it stands for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct DirEntry {
    inode: u32,
    length: u8,
    name: [u8; 255],
}

debug_fields!(DirEntry, |entry| { name: format_args!("\"{}\"", entry.name().escape_ascii()), inode: entry.inode });

impl DirEntry {
    pub(super) fn new(inode: u32, name: &[u8]) -> Self {
        let mut entry = Self { inode, length: name.len() as u8, name: [0; 255] };
        entry.name.iter_mut().zip(name).for_each(|(to, from)| *to = *from);
        entry
    }

    /// The name as stored: any bytes but `/` and 0, or in an encrypted directory, ciphertext.
    /// Escape it before you print it, for example with `escape_ascii`.
    #[must_use]
    pub fn name(&self) -> &[u8] {
        &self.name[..self.length.into()]
    }

    /// The inode's number.
    #[must_use]
    pub const fn inode(&self) -> u32 {
        self.inode
    }
}

/// One record. It is free if `inode` is 0, and so are those that hide a hash index or a checksum.
pub(super) struct Dirent<'a> {
    pub inode: u32,
    pub name: &'a [u8],
    pub length: usize,
}

impl<'a> Dirent<'a> {
    /// Parses the record at the start of `rest`, which reaches to the end of the block.
    pub fn parse(rest: &'a [u8], directory: &Facts) -> Result<Self, Fault> {
        let (inode, length) = (u32_at(rest, 0), record_len(rest, directory));
        // Without `filetype` the length has a high byte, which is 0 since names end at 255.
        let [name_len] = array_at(rest, 6);
        let needed = HEADER_LEN + usize::from(name_len).max(1);
        let fits = length.is_multiple_of(4) && (needed..=rest.len()).contains(&length);
        Fault::require(
            fits,
            "rec_len",
            length as u64,
            "a multiple of 4 that holds the name and ends within the block",
        )?;
        let name = part(rest, HEADER_LEN..HEADER_LEN + usize::from(name_len));
        Ok(Self { inode, name, length })
    }

    /// Checks what a record in use says. A fault here costs no other record.
    pub fn check(&self, directory: &Facts) -> Result<(), Fault> {
        let inode = self.inode;
        Fault::require(
            (1..=directory.inode_count).contains(&inode),
            "the entry's inode",
            inode,
            "from 1 to the inode count",
        )?;
        Fault::require(!self.name.is_empty(), "name_len", 0_u8, "at least 1")?;
        let forbidden =
            self.name.iter().find(|&&byte| !directory.is_encrypted && matches!(byte, b'/' | 0));
        forbidden.map_or(Ok(()), |&byte| {
            Fault::require(false, "a byte of the name", byte, "neither 0 nor a slash")
        })
    }
}

fn record_len(record: &[u8], directory: &Facts) -> usize {
    match u16_at(record, 4) {
        // 65536 does not fit the field.
        0 | 0xFFFF if directory.geometry.block_size() == 65536 => 65536,
        length => length.into(),
    }
}

/// Verifies the directory's block number `logical`.
pub(super) fn verify_block(block: &[u8], logical: u32, directory: &Facts) -> Result<(), Fault> {
    // A hash index hides behind `..` in the first block, and behind one free record elsewhere.
    let index = match logical {
        _ if !directory.is_hashed => None,
        0 => Some(HashIndex { block, start: 32 }),
        _ => (record_len(block, directory) == block.len())
            .then_some(HashIndex { block, start: HEADER_LEN }),
    };
    match (index, directory.seed()) {
        (Some(index), Some(seed)) => {
            index.verify(seed).and_then(|()| index.check_targets(directory))
        }
        // Without checksums, a later block that was emptied looks like an index too, and Linux
        // lets the flag stand on a directory whose first block has no index header.
        (Some(index), None)
            if logical == 0 && part(block, 24..28) == [0; 4] && block.get(29) == Some(&8) =>
        {
            index.check_targets(directory)
        }
        (None, Some(seed)) => verify_entries(block, seed),
        (_, None) => Ok(()),
    }
}

fn verify_entries(block: &[u8], seed: InodeSeed) -> Result<(), Fault> {
    let (entries, tail) = block.split_at(block.len().saturating_sub(TAIL.len() + 4));
    if !tail.starts_with(&TAIL) {
        return Err(Fault::Missing { what: "the checksum that must end each of its blocks" });
    }
    Fault::compare_sums(u32_at(tail, TAIL.len()), seed.sum(entries))
}

/// Slots of a hash and a block each. In place of its hash, the first holds how many slots there
/// are and how many are in use. Behind them lie 4 reserved bytes and the checksum.
struct HashIndex<'a> {
    block: &'a [u8],
    start: usize,
}

impl HashIndex<'_> {
    fn end_of(&self, slots: u16) -> usize {
        self.start + 8 * usize::from(slots)
    }

    fn count(&self) -> u16 {
        u16_at(self.block, self.start + 2)
    }

    /// The checksum leaves out the free slots.
    fn verify(&self, seed: InodeSeed) -> Result<(), Fault> {
        let (block, limit, count) = (self.block, u16_at(self.block, self.start), self.count());
        let tail = self.end_of(limit);
        Fault::require(
            tail + 8 <= block.len(),
            "the hash index's limit",
            limit,
            "small enough to leave room for the checksum",
        )?;
        Fault::require(count <= limit, "the hash index's count", count, "at most its limit")?;
        let in_use = seed.sum(part(block, ..self.end_of(count)));
        Fault::compare_sums(
            u32_at(block, tail + 4),
            [part(block, tail..tail + 4), &[0; 4]].into_iter().fold(in_use, crc32c),
        )
    }

    /// A linear reading ends at the size, and would miss the names in a block beyond it.
    fn check_targets(&self, directory: &Facts) -> Result<(), Fault> {
        let (slots, _) = part(self.block, self.start..self.end_of(self.count())).as_chunks::<8>();
        slots.iter().map(|slot| u32_at(slot, 4) & 0x0FFF_FFFF).try_for_each(|target| {
            let is_within = u64::from(target) < directory.geometry.blocks_for(directory.size);
            Fault::require(
                is_within,
                "a block in the hash index",
                target,
                "within the directory's size",
            )
        })
    }
}
