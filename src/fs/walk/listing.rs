//! The entries of one directory that a walk has yet to visit.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::prefetch::PrefetchedInodes;
use crate::dir::{Link, is_dots};
use crate::error::{Error, Unsupported};
use crate::inode::ParsedInode;
use crate::inode::raw::InodeFlags;

/// The unvisited entries of one directory in a walk. The directory is listed all at once, so that the
/// walk does not hold one of the source's buffers for each level of depth.
pub(crate) struct Listing<E> {
    pub(super) directory: ParsedInode,
    /// The length in bytes of the directory's own path. The walk truncates its path buffer to this
    /// length before it appends each entry's name.
    pub(super) path_len: usize,
    names: Vec<u8>,
    pub(super) entries: VecDeque<Result<ListedEntry, Box<Error<E>>>>,
    /// The prefetched inodes of the upcoming entries. Used only for large directories.
    pub(super) prefetched: Option<Box<PrefetchedInodes>>,
}

pub(super) struct ListedEntry {
    /// Where the name starts in the listing's `names`.
    name_start: usize,
    name_len: u8,
    pub link: Link,
    /// Whether an earlier entry in the same directory has the same name.
    pub is_duplicate: bool,
}

impl<E> Listing<E> {
    pub fn new(directory: ParsedInode) -> Result<Self, Unsupported> {
        if directory.flags.has(InodeFlags::ENCRYPTED) {
            return Err(Unsupported::Encrypted { inode: directory.number });
        }
        let (names, entries) = Default::default();
        Ok(Self { directory, path_len: 0, names, entries, prefetched: None })
    }

    pub fn add(&mut self, entry: Result<(&[u8], Link), Error<E>>) {
        match entry {
            Ok((name, _)) if is_dots(name) => {}
            Ok((name, link)) => {
                let (name_start, name_len) = (self.names.len(), name.len() as u8);
                let entry = ListedEntry { name_start, name_len, link, is_duplicate: false };
                self.entries.push_back(Ok(entry));
                self.names.extend(name);
            }
            Err(error) => self.entries.push_back(Err(error.into())),
        }
    }

    pub(super) fn name_of(&self, entry: &ListedEntry) -> &[u8] {
        &self.names[entry.name_start..][..entry.name_len.into()]
    }

    /// The inode number of each remaining entry, or 0 for an entry that is an error.
    pub(super) fn inode_numbers(&self) -> impl Iterator<Item = u32> {
        self.entries.iter().map(inode_number)
    }

    /// Sorts the entries by inode number, with errors first. Hard links to one inode keep their on-disk
    /// order.
    pub(super) fn sort_by_inode(&mut self) {
        self.entries.make_contiguous().sort_by_key(inode_number);
    }

    /// Marks each entry that has the same name as an earlier one. Duplicates arise when one directory
    /// block is written over another, which checksums do not detect.
    pub(super) fn mark_duplicates(&mut self) {
        let name_at = |index: usize| self.entries[index].as_ref().ok().map(|it| self.name_of(it));
        // Sort by hash, which is faster, and compare names only where the hashes are equal.
        let hashed =
            (0..self.entries.len()).filter_map(|index| Some((fnv(name_at(index)?), index)));
        let (mut hashed, mut duplicates) = (Vec::from_iter(hashed), Vec::new());
        hashed.sort_unstable_by_key(|&(hash, _)| hash);
        for alike in hashed.chunk_by_mut(|a, b| a.0 == b.0).filter(|alike| alike.len() > 1) {
            alike.sort_unstable_by_key(|&(_, index)| (name_at(index), index));
            let repeats = alike.windows(2).filter(|pair| name_at(pair[0].1) == name_at(pair[1].1));
            duplicates.extend(repeats.map(|pair| pair[1].1));
        }
        for index in duplicates {
            self.entries[index].iter_mut().for_each(|entry| entry.is_duplicate = true);
        }
    }
}

fn inode_number<E>(entry: &Result<ListedEntry, E>) -> u32 {
    entry.as_ref().map_or(0, |entry| entry.link.inode)
}

/// The FNV-1a hash.
fn fnv(name: &[u8]) -> u32 {
    name.iter().fold(0x811C_9DC5, |hash, &byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}
