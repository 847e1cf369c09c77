//! Finding a name through a directory's hash index.
//!
//! A name that is found is right. But a damaged index can lead to the wrong block, even where no
//! checksum shows it, so "absent" is believed only if the names around that place agree.

use super::blocks::{DirBlock, DirBlocks};
use super::casefold::Name;
use super::entry::{Link, entries_in};
use super::hash::NameHasher;
use super::hash_index::{Branch, IndexHeader, IndexNode};
use crate::error::{Error, Fault};
use crate::inode::ParsedInode;
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;
use crate::volume::Superblock;

/// Why the index gave no answer.
pub(super) enum NoAnswer<E> {
    /// It is damaged, or cannot be used for this name. A linear search still can.
    Unusable,
    Source(Error<E>),
}

impl<E> From<Error<E>> for NoAnswer<E> {
    fn from(error: Error<E>) -> Self {
        if error.is_from_source() { Self::Source(error) } else { Self::Unusable }
    }
}

impl<E> From<Fault> for NoAnswer<E> {
    fn from(_: Fault) -> Self {
        Self::Unusable
    }
}

pub(super) struct HashedSearch<'a, S: Source> {
    pub blocks: DirBlocks<S::Bytes>,
    pub source: &'a S,
    pub directory: &'a ParsedInode,
    pub superblock: &'a Superblock,
    pub name: Name<'a>,
}

/// The end of a descent.
struct Leaf {
    branch: Branch,
    hasher: NameHasher,
    /// The hash of the name that is sought.
    hash: u32,
    /// Whether a node on the way may have lost the slot that the name belongs under.
    may_have_successor: bool,
}

/// What a leaf has.
enum Contents {
    Found(Link),
    /// Not the name, but perhaps names that hash below it and above it.
    Others {
        has_lower: bool,
        has_higher: bool,
    },
}

impl<S: Source> HashedSearch<'_, S> {
    pub fn run(&mut self) -> Result<Option<Link>, NoAnswer<S::Error>> {
        let leaf = self.descend(None)?;
        let (has_lower, has_higher) = match self.search_leaf(&leaf)? {
            Contents::Found(found) => return Ok(Some(found)),
            Contents::Others { has_lower, has_higher } => (has_lower, has_higher),
        };
        if leaf.may_have_successor && !has_higher {
            return Err(NoAnswer::Unusable);
        }
        // A hash at the edge of a leaf may belong to its neighbour: names with one hash can go on
        // in the next leaf, and a damaged key moves the edge.
        let next = u32::try_from(leaf.branch.keys.end).ok().filter(|_| !has_higher);
        let previous = (leaf.branch.keys.start as u32).checked_sub(1).filter(|_| !has_lower);
        for key in [next, previous].into_iter().flatten() {
            let neighbour = self.descend(Some(key))?;
            if let Contents::Found(found) = self.search_leaf(&neighbour)? {
                return Ok(Some(found));
            }
        }
        // A size that reaches past the last block means that blocks have gone missing.
        let last = self.directory.geometry.block_at(self.directory.size.saturating_sub(1)) as u32;
        self.blocks.locate(self.source, &mut RepeatGuard::default(), self.directory, last)?;
        Ok(None)
    }

    /// Descends to the leaf for `key`, or else to the first that can hold the name.
    fn descend(&mut self, key: Option<u32>) -> Result<Leaf, NoAnswer<S::Error>> {
        let (_, mut bytes) = self.read(0)?;
        let header = IndexHeader::parse(bytes.get(), self.directory, self.superblock)?;
        let hasher = header.hasher.ok_or(NoAnswer::Unusable)?;
        let hash = hasher.hash(self.name.bytes).ok_or(NoAnswer::Unusable)?;

        let (mut branch, mut levels_left) = (Branch::ROOT, header.inner_levels);
        let (mut continuations, mut may_have_successor) = (0, false);
        loop {
            let node = IndexNode::parse(bytes.get(), &branch, self.directory)?;
            continuations += node.slot_for(hash + 1).saturating_sub(node.slot_for(hash));
            may_have_successor |= node.has_dropped_slot_for(hash);
            branch = node.child(node.slot_for(key.unwrap_or(hash)), &branch);
            let Some(below) = levels_left.checked_sub(1) else { break };
            levels_left = below;
            // One buffer at a time is enough.
            drop(bytes);
            (_, bytes) = self.read(branch.logical)?;
        }
        // Keys cannot tell apart three leaves of names with one hash. That takes crafted names.
        if continuations >= 2 {
            return Err(NoAnswer::Unusable);
        }
        Ok(Leaf { branch, hasher, hash, may_have_successor })
    }

    fn search_leaf(&mut self, leaf: &Leaf) -> Result<Contents, NoAnswer<S::Error>> {
        let (block, bytes) = self.read(leaf.branch.logical)?;
        let entries = || entries_in(bytes.get(), self.directory.geometry);
        for entry in entries() {
            let entry = entry?;
            if self.name.matches(entry.name) == Some(true) {
                entry.check(self.directory)?;
                return Ok(Contents::Found(entry.link(block)));
            }
        }
        let is_node = IndexNode::new(bytes.get(), leaf.branch.logical)
            .check_shape(leaf.branch.logical, self.directory)
            .is_ok();
        if is_node {
            return Err(NoAnswer::Unusable);
        }
        let (mut has_lower, mut has_higher) = (false, false);
        for entry in entries().flatten() {
            entry.check(self.directory)?;
            if let Some(hash) = leaf.hasher.hash(entry.name) {
                leaf.branch.check_hash(hash)?;
                has_lower |= hash < leaf.hash;
                has_higher |= hash > leaf.hash;
            }
        }
        Ok(Contents::Others { has_lower, has_higher })
    }

    fn read(&mut self, logical: u32) -> Result<DirBlock<S::Bytes>, Error<S::Error>> {
        self.blocks.get(self.source, self.directory, logical)
    }
}
