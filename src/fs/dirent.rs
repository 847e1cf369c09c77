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
        if inode != 0 {
            check_inode_number(inode, directory)?;
            Fault::require(name_len > 0, "name_len", name_len, "at least 1")?;
            if let Some(&byte) =
                name.iter().find(|&&byte| !directory.is_encrypted && matches!(byte, b'/' | 0))
            {
                return Err(Fault::Field {
                    field: "a byte of the name",
                    found: byte.into(),
                    expected: "neither 0 nor a slash",
                });
            }
        }
        Ok(Self { inode, name, length })
    }
}

pub(super) fn check_inode_number(inode: u32, directory: &Facts) -> Result<(), Fault> {
    Fault::require(
        (1..=directory.inode_count).contains(&inode),
        "the entry's inode",
        inode,
        "from 1 to the inode count",
    )
}

fn record_len(record: &[u8], directory: &Facts) -> usize {
    match u16_at(record, 4) {
        // 65536 does not fit the field.
        0 | 0xFFFF if directory.geometry.block_size() == 65536 => 65536,
        length => length.into(),
    }
}

/// Verifies the checksum of the directory's block number `logical`.
pub(super) fn verify_block(block: &[u8], logical: u32, directory: &Facts) -> Result<(), Fault> {
    let Some(seed) = directory.seed() else { return Ok(()) };
    // A hash index hides behind `..` in the first block, and behind one free record elsewhere.
    if directory.is_hashed && logical == 0 {
        verify_index(block, 32, seed)
    } else if directory.is_hashed && record_len(block, directory) == block.len() {
        verify_index(block, HEADER_LEN, seed)
    } else {
        let (entries, tail) = block.split_at(block.len().saturating_sub(TAIL.len() + 4));
        if !tail.starts_with(&TAIL) {
            return Err(Fault::Missing { what: "the checksum that must end each of its blocks" });
        }
        Fault::compare_sums(u32_at(tail, TAIL.len()), seed.sum(entries))
    }
}

/// An index is `limit` slots of 8 bytes from `start`, then 4 reserved bytes and the checksum,
/// which covers only the `count` slots in use.
fn verify_index(block: &[u8], start: usize, seed: InodeSeed) -> Result<(), Fault> {
    let (limit, count) = (u16_at(block, start), u16_at(block, start + 2));
    let end_of = |slots: u16| start + 8 * usize::from(slots);
    let tail = end_of(limit);
    Fault::require(
        tail + 8 <= block.len(),
        "the hash index's limit",
        limit,
        "small enough to leave room for the checksum",
    )?;
    Fault::require(count <= limit, "the hash index's count", count, "at most its limit")?;
    let computed = [part(block, tail..tail + 4), &[0; 4]]
        .into_iter()
        .fold(seed.sum(part(block, ..end_of(count))), crc32c);
    Fault::compare_sums(u32_at(block, tail + 4), computed)
}
