//! One entry of a directory.

use super::raw::RawEntry;
use crate::debug::debug_fields;
use crate::error::Fault;
use crate::inode::ParsedInode;
use crate::inode::raw::InodeFlags;
use crate::layout::{part, read_padded};

const HEADER_LEN: usize = size_of::<RawEntry>();

/// A name in a directory, and the inode that it stands for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct DirEntry {
    inode: u32,
    length: u8,
    name: [u8; 255],
}

debug_fields!(DirEntry, |entry| { name: format_args!("\"{}\"", entry.name().escape_ascii()), inode: entry.inode });

impl DirEntry {
    pub(crate) fn new(inode: u32, name: &[u8]) -> Self {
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

/// An entry as it lies in a block. One whose `inode` is 0 is free space, which may hide a hash
/// index or a checksum.
pub(crate) struct StoredEntry<'a> {
    pub inode: u32,
    pub name: &'a [u8],
    pub length: usize,
}

impl<'a> StoredEntry<'a> {
    /// Parses the entry at the start of `rest`, which reaches to the end of the block.
    pub fn parse(rest: &'a [u8], directory: &ParsedInode) -> Result<Self, Fault> {
        let raw: RawEntry = read_padded(rest);
        let (inode, length, name_len) = (raw.inode.get(), entry_len(&raw, directory), raw.name_len);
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

    /// Checks what an entry in use says. A fault here costs no other entry.
    pub fn check(&self, directory: &ParsedInode) -> Result<(), Fault> {
        let inode = self.inode;
        Fault::require(
            (1..=directory.inode_count).contains(&inode),
            "the entry's inode",
            inode,
            "from 1 to the inode count",
        )?;
        Fault::require(!self.name.is_empty(), "name_len", 0_u8, "at least 1")?;
        let is_encrypted = directory.flags.has(InodeFlags::ENCRYPTED);
        let forbidden = self.name.iter().find(|&&byte| !is_encrypted && matches!(byte, b'/' | 0));
        forbidden.map_or(Ok(()), |&byte| {
            Fault::require(false, "a byte of the name", byte, "neither 0 nor a slash")
        })
    }
}

/// The distance from an entry to the next.
pub(super) fn entry_len(raw: &RawEntry, directory: &ParsedInode) -> usize {
    match raw.rec_len.get() {
        // 65536 does not fit the field.
        0 | 0xFFFF if directory.geometry.block_size() == 65536 => 65536,
        length => length.into(),
    }
}
