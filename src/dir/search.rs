//! Looks up a name in a directory, through its htree index if that is usable, and otherwise linearly.

use super::blocks::{DirBlock, DirBlocks};
use super::casefold::{self, SoughtName};
use super::entries::DirPosition;
use super::entry::{Link, entries_in, is_dots};
use super::hash::NameHasher;
use super::htree::{Branch, IndexHeader, IndexNode, folds_case, has_index};
use crate::error::{Error, Fault, PathComponent, RequestError, Unsupported};
use crate::inode::{FileKind, Inode, ParsedInode};
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;
use crate::volume::Superblock;

const MAX_NAME_LEN: usize = 255;

/// Finds `name` in `directory`.
pub(crate) fn find_entry<S: Source>(
    directory: &Inode<&S>,
    name: &[u8],
    superblock: &Superblock,
) -> Result<Link, Error<S::Error>> {
    let mut search = NameSearch::new(directory, name, superblock)?;
    match search.through_htree(directory, superblock)? {
        Some(link) => Ok(link),
        None => search.linearly(directory),
    }
}

/// The state of a lookup of one name in one directory.
pub(crate) struct NameSearch<'a> {
    name: SoughtName<'a>,
    directory: u32,
    is_encrypted: bool,
    /// Whether the directory is case-insensitive with an unknown `s_encoding`, so that only an exact
    /// byte match can be found.
    has_unknown_encoding: bool,
    first_damage: Option<Error>,
    /// Whether some entry could not be compared with the name because the Unicode tables are not
    /// built in.
    needs_unicode_tables: bool,
}

impl<'a> NameSearch<'a> {
    /// Starts a lookup of `name` in `inode`. Fails if the inode is not a directory or the name is too
    /// long. A name that is not valid UTF-8 fails as not found if the directory is case-insensitive and
    /// `s_encoding_flags` selects strict mode.
    pub fn new<T, E>(
        inode: &Inode<T>,
        name: &'a [u8],
        superblock: &Superblock,
    ) -> Result<Self, Error<E>> {
        let (directory, is_encrypted) = (inode.number(), inode.is_encrypted());
        if inode.kind() != FileKind::Directory {
            return Err(RequestError::NotADirectory { inode: directory }.into());
        } else if name.len() > MAX_NAME_LEN {
            return Err(RequestError::NameTooLong { name: PathComponent::new(name) }.into());
        }
        let folds = folds_case(inode.parsed.flags, superblock);
        let ignores_case = folds && superblock.has_known_encoding;
        let has_unknown_encoding = folds && !ignores_case;
        let is_impossible =
            ignores_case && superblock.has_strict_encoding && !casefold::is_text(name);
        let name = SoughtName { bytes: name, ignores_case };
        let search = Self {
            name,
            directory,
            is_encrypted,
            has_unknown_encoding,
            first_damage: None,
            needs_unicode_tables: false,
        };
        if is_impossible { Err(search.not_found()) } else { Ok(search) }
    }

    /// Looks up the name through the htree index. `None` means that a linear search is needed to
    /// decide.
    // The htree and linear searches are not inlined, so that their state is never on the stack at the
    // same time.
    #[inline(never)]
    pub fn through_htree<S: Source>(
        &self,
        inode: &Inode<&S>,
        superblock: &Superblock,
    ) -> Result<Option<Link>, Error<S::Error>> {
        let (name, source, directory) = (self.name, &inode.source, &inode.parsed);
        // `.` and `..` are not in the htree: they are the first two entries of the first block.
        if !has_index(directory, superblock) || is_dots(name.bytes) {
            return Ok(None);
        }
        let blocks = DirBlocks::new(inode.tree()?.root(), directory);
        match (HashedSearch { blocks, source, directory, superblock, name }).run() {
            Ok(Some(link)) => Ok(Some(link)),
            // A miss is not final, because the name may be indexed under a different hash: one computed
            // before the directory became case-insensitive, or by a version of Linux whose case folding
            // kept Unicode's ignorable characters. Linux also falls back to a linear search.
            Ok(None) if name.ignores_case && superblock.has_compat_fallback => Ok(None),
            Ok(None) => Err(self.not_found()),
            Err(Unusable) => Ok(None),
        }
    }

    #[inline(never)]
    fn linearly<S: Source>(&mut self, inode: &Inode<&S>) -> Result<Link, Error<S::Error>> {
        // Borrow the large `DirPosition` inside the `Result`: moving it out would put a second copy on
        // the stack. An error is therefore taken by swapping in a placeholder.
        let mut start = DirPosition::new(inode);
        let position =
            start.as_mut().map_err(|error| core::mem::replace(error, self.not_found()))?;
        let (mut guard, mut first_failure) = (RepeatGuard::for_one_walk(), None);
        loop {
            match self.onward_from(position, &inode.source, &mut guard) {
                Err(error) if error.is_from_source() => _ = first_failure.get_or_insert(error),
                outcome => return outcome.map_err(|error| first_failure.unwrap_or(error)),
            }
        }
    }

    /// Searches linearly from `position`, skipping corrupt entries and blocks. A failed read returns
    /// an error, and the next call resumes after that block.
    pub fn onward_from<S: Source>(
        &mut self,
        position: &mut DirPosition<S::Bytes>,
        source: &S,
        guard: &mut RepeatGuard,
    ) -> Result<Link, Error<S::Error>> {
        // As in Linux, `.` and `..` are looked up only in the first block. For other names, a wrong
        // checksum in an htree node is ignored, because such nodes hold no names.
        match &mut position.blocks {
            Some(blocks) if is_dots(self.name.bytes) => blocks.rest.end = blocks.rest.end.min(1),
            Some(blocks) => blocks.ignores_htree_checksums = true,
            None => {}
        }
        while let Some(found) = position.next_map(source, guard, |entry, block| {
            let matches = self.name.matches(entry.name);
            self.needs_unicode_tables |= matches.is_none();
            matches?.then(|| entry.link(block))
        }) {
            match found {
                Ok(link) => return Ok(link),
                // Remember the damage and continue, since the name may be in a later, valid block.
                Err(error) => _ = self.first_damage.get_or_insert(error.without_source()?),
            }
        }
        Err(self.first_damage.take().map_or_else(|| self.not_found(), Error::widen))
    }

    fn not_found<E>(&self) -> Error<E> {
        let (directory, name) = (self.directory, PathComponent::new(self.name.bytes));
        if self.needs_unicode_tables {
            Unsupported::Casefold { directory, name }.into()
        } else if self.has_unknown_encoding {
            Unsupported::Encoding { directory }.into()
        } else if self.is_encrypted {
            Unsupported::Encrypted { inode: directory }.into()
        } else {
            RequestError::not_found(directory, name).into()
        }
    }
}

/// An error meaning that the htree is corrupt, unreadable or unusable for this name. The caller falls
/// back to a linear search.
struct Unusable;

impl<E> From<Error<E>> for Unusable {
    fn from(_: Error<E>) -> Self {
        Self
    }
}

impl From<Fault> for Unusable {
    fn from(_: Fault) -> Self {
        Self
    }
}

/// A name lookup through the htree index.
///
/// A match is always correct. But a corrupt index can point to the wrong leaf even without a checksum
/// error. A miss is therefore trusted only if every name in the searched leaves has a hash in the range
/// that the index assigns to its leaf.
struct HashedSearch<'a, S: Source> {
    blocks: DirBlocks<S::Bytes>,
    source: &'a S,
    directory: &'a ParsedInode,
    superblock: &'a Superblock,
    name: SoughtName<'a>,
}

/// The leaf block that a descent of the htree reached, and the hash that is being looked up.
struct HtreeLeaf {
    branch: Branch,
    hasher: NameHasher,
    /// The hash of the name being looked up.
    hash: u32,
    /// Whether the `count` of an index node on the path looks too low: the first `dx_entry` past it
    /// would cover this hash. The name could then be in a later leaf that the index no longer reaches.
    may_have_successor: bool,
}

/// The result of searching one htree leaf block for a name.
enum LeafMatch {
    Found(Link),
    /// The name is not in the leaf. The fields say whether the leaf has names whose hash is lower, or
    /// higher, than that of the name being looked up.
    Others {
        has_lower: bool,
        has_higher: bool,
    },
}

impl<S: Source> HashedSearch<'_, S> {
    fn run(&mut self) -> Result<Option<Link>, Unusable> {
        let leaf = self.descend(None)?;
        let (has_lower, has_higher) = match self.search_leaf(&leaf)? {
            LeafMatch::Found(found) => return Ok(Some(found)),
            LeafMatch::Others { has_lower, has_higher } => (has_lower, has_higher),
        };
        if leaf.may_have_successor && !has_higher {
            return Err(Unusable);
        }
        // If no name in this leaf has a higher hash, search the next leaf too; if none has a lower hash,
        // the previous one. Names with equal hashes can continue in the next leaf, and a corrupt
        // `dx_entry` hash shifts the boundary between leaves.
        let next = u32::try_from(leaf.branch.keys.end).ok().filter(|_| !has_higher);
        let previous = (leaf.branch.keys.start as u32).checked_sub(1).filter(|_| !has_lower);
        for key in [next, previous].into_iter().flatten() {
            let neighbour = self.descend(Some(key))?;
            if let LeafMatch::Found(found) = self.search_leaf(&neighbour)? {
                return Ok(Some(found));
            }
        }
        // Check that the directory's last block is mapped. If `i_size` extends past the mapped
        // blocks, some have been lost and the miss cannot be trusted.
        let last = self.directory.geometry.block_at(self.directory.size.saturating_sub(1)) as u32;
        self.blocks.locate(self.source, &mut RepeatGuard::for_one_walk(), self.directory, last)?;
        Ok(None)
    }

    /// Descends the htree to the leaf whose hash range contains `key`, or if `key` is `None`, to the
    /// first leaf that can hold the name being looked up.
    fn descend(&mut self, key: Option<u32>) -> Result<HtreeLeaf, Unusable> {
        let (_, mut bytes) = self.read(0)?;
        let header = IndexHeader::parse(bytes.as_ref(), self.directory, self.superblock)?;
        let hasher = header.hasher.ok_or(Unusable)?;
        let hash = hasher.hash(self.name.bytes).ok_or(Unusable)?;

        let (mut branch, mut levels_left) = (Branch::ROOT, header.inner_levels);
        let (mut continuations, mut may_have_successor) = (0, false);
        loop {
            let node = IndexNode::parse(bytes.as_ref(), &branch, self.directory)?;
            continuations += node.slot_for(hash + 1).saturating_sub(node.slot_for(hash));
            may_have_successor |= node.has_dropped_slot_for(hash);
            branch = node.child(node.slot_for(key.unwrap_or(hash)), &branch);
            let Some(below) = levels_left.checked_sub(1) else { break };
            levels_left = below;
            // Release this node before reading its child, so that only one buffer is held at a time.
            drop(bytes);
            (_, bytes) = self.read(branch.logical)?;
        }
        // `continuations` counts the `dx_entry` keys that mark this hash as continuing in another leaf.
        // With two or more, the keys are equal and a descent cannot select each of those leaves, so fall
        // back to a linear search. Only crafted names collide that often.
        if continuations >= 2 {
            return Err(Unusable);
        }
        Ok(HtreeLeaf { branch, hasher, hash, may_have_successor })
    }

    fn search_leaf(&mut self, leaf: &HtreeLeaf) -> Result<LeafMatch, Unusable> {
        let (block, bytes) = self.read(leaf.branch.logical)?;
        let entries = || entries_in(bytes.as_ref(), self.directory.geometry);
        for entry in entries() {
            let entry = entry?;
            if self.name.matches(entry.name) == Some(true) {
                entry.check(self.directory)?;
                return Ok(LeafMatch::Found(entry.link(block)));
            }
        }
        let is_node = IndexNode::new(bytes.as_ref(), leaf.branch.logical)
            .check_shape(leaf.branch.logical, self.directory)
            .is_ok();
        if is_node {
            return Err(Unusable);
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
        Ok(LeafMatch::Others { has_lower, has_higher })
    }

    fn read(&mut self, logical: u32) -> Result<DirBlock<S::Bytes>, Error<S::Error>> {
        self.blocks.get(self.source, self.directory, logical)
    }
}
