//! Finding one name in a directory: through its htree if that can be used, and otherwise linearly.

use super::blocks::{DirBlock, DirBlocks};
use super::casefold::{self, SoughtName};
use super::entries::DirPosition;
use super::entry::{Link, entries_in, is_dots};
use super::hash::NameHasher;
use super::hash_index::{Branch, IndexHeader, IndexNode, folds_case, has_index};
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

/// A name that is sought, and what the entries so far have shown.
pub(crate) struct NameSearch<'a> {
    name: SoughtName<'a>,
    directory: u32,
    is_encrypted: bool,
    /// The directory ignores case by unknown rules, so only the exact bytes can be found.
    has_unknown_encoding: bool,
    first_damage: Option<Error>,
    /// Whether only Unicode's tables could tell if some entry has the name.
    is_in_doubt: bool,
}

impl<'a> NameSearch<'a> {
    /// Fails if `inode` cannot hold this name at all.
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
            is_in_doubt: false,
        };
        if is_impossible { Err(search.not_found()) } else { Ok(search) }
    }

    /// `None` if only a linear search can tell.
    // The two searches are not inlined, so that their state is not on the stack at the same time.
    #[inline(never)]
    pub fn through_htree<S: Source>(
        &self,
        inode: &Inode<&S>,
        superblock: &Superblock,
    ) -> Result<Option<Link>, Error<S::Error>> {
        let (name, source, directory) = (self.name, &inode.source, &inode.parsed);
        // `.` and `..` are not indexed: they are the first two entries.
        if !has_index(directory, superblock) || is_dots(name.bytes) {
            return Ok(None);
        }
        let blocks = DirBlocks::new(inode.tree()?.root(), directory);
        match (HashedSearch { blocks, source, directory, superblock, name }).run() {
            Ok(Some(link)) => Ok(Some(link)),
            // The name may have been hashed in another way: before the directory ignored case, or by a
            // version of Linux that kept ignorable characters. Linux searches linearly too.
            Ok(None) if name.ignores_case && superblock.has_compat_fallback => Ok(None),
            Ok(None) => Err(self.not_found()),
            Err(Unusable) => Ok(None),
        }
    }

    #[inline(never)]
    fn linearly<S: Source>(&mut self, inode: &Inode<&S>) -> Result<Link, Error<S::Error>> {
        // Moving it out of the result would put a second copy on the stack.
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

    /// Searches the entries from `position` on. Damage does not stop it. A failed read does, and the
    /// next call goes on after that block.
    pub fn onward_from<S: Source>(
        &mut self,
        position: &mut DirPosition<S::Bytes>,
        source: &S,
        guard: &mut RepeatGuard,
    ) -> Result<Link, Error<S::Error>> {
        // As for Linux, `.` and `..` count only in the first block. For other names, a wrong
        // checksum in the htree does not matter.
        match &mut position.blocks {
            Some(blocks) if is_dots(self.name.bytes) => blocks.rest.end = blocks.rest.end.min(1),
            Some(blocks) => blocks.ignores_htree_checksums = true,
            None => {}
        }
        while let Some(found) = position.next_map(source, guard, |entry, block| {
            let matches = self.name.matches(entry.name);
            self.is_in_doubt |= matches.is_none();
            matches?.then(|| entry.link(block))
        }) {
            match found {
                Ok(link) => return Ok(link),
                // The name may yet be in a block that is valid.
                Err(error) => _ = self.first_damage.get_or_insert(error.without_source()?),
            }
        }
        Err(self.first_damage.take().map_or_else(|| self.not_found(), Error::widen))
    }

    fn not_found<E>(&self) -> Error<E> {
        let (directory, name) = (self.directory, PathComponent::new(self.name.bytes));
        if self.is_in_doubt {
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

/// The htree is corrupt or unreadable, or cannot be used for this name. A linear search still can.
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

/// A search through the htree. A name that it finds is right. But a corrupt index can lead to the
/// wrong block, even where no checksum shows it, so "absent" is believed only if the names around
/// that place agree.
struct HashedSearch<'a, S: Source> {
    blocks: DirBlocks<S::Bytes>,
    source: &'a S,
    directory: &'a ParsedInode,
    superblock: &'a Superblock,
    name: SoughtName<'a>,
}

/// The end of a descent.
struct HtreeLeaf {
    branch: Branch,
    hasher: NameHasher,
    /// The hash of the name that is sought.
    hash: u32,
    /// Whether a node on the way may have lost the slot that the name belongs under.
    may_have_successor: bool,
}

/// What a leaf has.
enum LeafMatch {
    Found(Link),
    /// Not the name, but perhaps names that hash below it and above it.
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
        // A hash at the edge of a leaf may belong to its neighbour: names with one hash can go on
        // in the next leaf, and a damaged key moves the edge.
        let next = u32::try_from(leaf.branch.keys.end).ok().filter(|_| !has_higher);
        let previous = (leaf.branch.keys.start as u32).checked_sub(1).filter(|_| !has_lower);
        for key in [next, previous].into_iter().flatten() {
            let neighbour = self.descend(Some(key))?;
            if let LeafMatch::Found(found) = self.search_leaf(&neighbour)? {
                return Ok(Some(found));
            }
        }
        // A size that reaches past the last block means that blocks have gone missing.
        let last = self.directory.geometry.block_at(self.directory.size.saturating_sub(1)) as u32;
        self.blocks.locate(self.source, &mut RepeatGuard::for_one_walk(), self.directory, last)?;
        Ok(None)
    }

    /// Descends to the leaf for `key`, or else to the first that can hold the name.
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
            // One buffer at a time is enough.
            drop(bytes);
            (_, bytes) = self.read(branch.logical)?;
        }
        // Keys cannot tell apart three leaves of names with one hash. That takes crafted names.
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
