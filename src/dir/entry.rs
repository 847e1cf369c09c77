//! Parses and validates a single directory entry.

use core::hash::{Hash, Hasher};

use super::raw::{FILE_TYPES, RawEntry};
use crate::debug::debug_fields;
use crate::error::Fault;
use crate::geometry::Geometry;
use crate::inode::raw::InodeFlags;
use crate::inode::{FileKind, ParsedInode};
use crate::layout::{part, read_padded};

const HEADER_LEN: usize = size_of::<RawEntry>();

/// A name in a directory, and the number of the inode that it refers to.
/// [`Filesystem::inode_of`](crate::Filesystem::inode_of) reads that inode.
///
/// Two entries are equal if they have the same name, inode number and kind, wherever they are stored.
#[doc(alias("dirent", "ext4_dir_entry_2"))]
#[derive(Clone)]
pub struct DirEntry {
    pub(crate) link: Link,
    /// The inode number of the directory that contains this entry.
    pub(crate) directory: u32,
    kind: Option<FileKind>,
    length: u8,
    name: [u8; 255],
}

debug_fields!(DirEntry, |entry| { name: format_args!("\"{}\"", entry.name().escape_ascii()), inode: entry.inode() });

impl PartialEq for DirEntry {
    fn eq(&self, other: &Self) -> bool {
        (self.inode(), self.kind, self.name()) == (other.inode(), other.kind, other.name())
    }
}

impl Eq for DirEntry {}

impl Hash for DirEntry {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.inode(), self.kind, self.name()).hash(state);
    }
}

impl DirEntry {
    pub(crate) fn new(stored: &StoredEntry<'_>, directory: u32, block: u64) -> Self {
        let (link, kind, length) = (stored.link(block), stored.kind, stored.name.len() as u8);
        Self { link, directory, kind, length, name: read_padded(stored.name) }
    }

    /// The entry's name as stored: any bytes except `/` and NUL, or ciphertext in an encrypted
    /// directory. Escape it before printing, for example with `escape_ascii`.
    #[must_use]
    pub fn name(&self) -> &[u8] {
        &self.name[..self.length.into()]
    }

    /// The number of the inode that this entry refers to. In a corrupt directory that may be a free
    /// inode or the journal, so read it with [`Filesystem::inode_of`](crate::Filesystem::inode_of).
    #[must_use]
    pub const fn inode(&self) -> u32 {
        self.link.inode
    }

    /// The file type recorded in the entry, which saves reading the inode. `None` on an old
    /// filesystem without the `filetype` feature. If the entry and the inode disagree, the inode is
    /// authoritative.
    #[doc(alias("file_type", "d_type"))]
    #[must_use]
    pub const fn kind(&self) -> Option<FileKind> {
        self.kind
    }
}

/// A directory entry that borrows its name from the block. An entry whose `inode` is 0 is free space,
/// which may contain an htree node or the block's checksum.
pub(crate) struct StoredEntry<'a> {
    pub inode: u32,
    pub name: &'a [u8],
    pub kind: Option<FileKind>,
    /// The decoded `rec_len`: the distance in bytes to the next entry.
    pub length: usize,
}

/// The inode that a directory entry refers to, and where the entry is stored.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub inode: u32,
    /// The physical block that holds the directory entry.
    pub block: u64,
}

impl<'a> StoredEntry<'a> {
    #[inline]
    pub const fn link(&self, block: u64) -> Link {
        Link { inode: self.inode, block }
    }

    /// Parses the directory entry at the start of `rest`, which must extend to the end of the block.
    #[inline]
    pub fn parse(rest: &'a [u8], geometry: Geometry) -> Result<Self, Fault> {
        let raw: RawEntry = read_padded(rest);
        let (inode, length, name_len) = (raw.inode.get(), entry_len(&raw, geometry), raw.name_len);
        let needed = HEADER_LEN + usize::from(name_len).max(1);
        let fits = length.is_multiple_of(4) && (needed..=rest.len()).contains(&length);
        Fault::require(
            fits,
            "rec_len",
            length as u64,
            "a multiple of 4 that holds the name and ends within the block",
        )?;
        let name = part(rest, HEADER_LEN..HEADER_LEN + usize::from(name_len));
        let kind = FILE_TYPES.get(usize::from(raw.file_type).wrapping_sub(1)).copied();
        Ok(Self { inode, name, kind, length })
    }

    /// Validates the inode number and name of an entry that is in use. A fault in either does not
    /// affect other entries.
    #[inline]
    pub fn check(&self, directory: &ParsedInode) -> Result<(), Fault> {
        let inode = self.inode;
        Fault::require(
            (1..=directory.inode_count).contains(&inode),
            "the entry's inode",
            inode,
            "from 1 to s_inodes_count",
        )?;
        Fault::require(!self.name.is_empty(), "name_len", 0_u8, "at least 1")?;
        if directory.flags.has(InodeFlags::ENCRYPTED) { Ok(()) } else { check_name(self.name) }
    }
}

/// Whether `name` is `.` or `..`.
#[inline]
pub(crate) fn is_dots(name: &[u8]) -> bool {
    matches!(name, b"." | b"..")
}

/// Checks that an unencrypted name contains neither `/` nor NUL.
#[inline]
pub(crate) fn check_name(name: &[u8]) -> Result<(), Fault> {
    match name.iter().find(|&&byte| byte == b'/' || byte == 0) {
        Some(&byte) => Fault::require(false, "a byte of the name", byte, "neither 0 nor a slash"),
        None => Ok(()),
    }
}

/// Iterates over the entries in use in a directory block, without [validating](StoredEntry::check)
/// their names or inode numbers. Iteration ends after the first error.
#[inline]
pub(crate) fn entries_in(
    mut block: &[u8],
    geometry: Geometry,
) -> impl Iterator<Item = Result<StoredEntry<'_>, Fault>> {
    core::iter::from_fn(move || {
        while !block.is_empty() {
            if let Some(entry) = take_entry(&mut block, geometry).transpose() {
                return Some(entry);
            }
        }
        None
    })
}

/// Parses the directory entry at the start of `unparsed`, and advances past it. `None` if the entry
/// is free space.
#[inline]
pub(super) fn take_entry<'a>(
    unparsed: &mut &'a [u8],
    geometry: Geometry,
) -> Result<Option<StoredEntry<'a>>, Fault> {
    // After an invalid `rec_len` the next entry cannot be found, so an error leaves `unparsed` empty.
    let bytes = core::mem::take(unparsed);
    let entry = StoredEntry::parse(bytes, geometry)?;
    *unparsed = part(bytes, entry.length..);
    Ok((entry.inode != 0).then_some(entry))
}

/// Decodes `rec_len`, the distance in bytes from a directory entry to the next.
#[inline]
pub(super) fn entry_len(raw: &RawEntry, geometry: Geometry) -> usize {
    match raw.rec_len.get() {
        // 65536 does not fit in the 16-bit `rec_len`, so it is stored as 0 or 0xFFFF.
        0 | 0xFFFF if geometry.block_size() == 65536 => 65536,
        length => length.into(),
    }
}
