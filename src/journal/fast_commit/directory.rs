//! The entries of a directory that fast commits change.
//!
//! In an htree directory, only the index and the leaf blocks for the affected names are read. Any
//! other directory is read in full, once.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::groups::Groups;
use super::listing::{Block, EditedEntry, ListingWriter, WrittenDirectory};
use crate::checksum::InodeSeed;
use crate::dir::{DirBlocks, DirPosition, WholeIndex, casefold, entries_in, folds_case, has_index};
use crate::error::{Error, Fault, PathComponent, Structure, Unsupported, try_all};
use crate::inode::raw::InodeFlags;
use crate::inode::{FileKind, Inode, ParsedInode};
use crate::journal::draft::Draft;
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;
use crate::volume::ROOT_INODE;

pub(super) struct EditedDirectory {
    number: u32,
    /// The inode that `..` points to. Used only for a newly created directory.
    pub parent: u32,
    flags: InodeFlags,
    /// The directory's inode as of the last full commit, or `None` if the directory is new.
    stored: Option<ParsedInode>,
    is_open: bool,
    folds_case: bool,
    /// The directory blocks read so far, by logical block number.
    blocks: BTreeMap<u32, Block>,
    /// Maps the [key](Self::key) of each name in `blocks` to its logical block and entry index.
    places: BTreeMap<Vec<u8>, (u32, usize)>,
    index: Option<WholeIndex>,
}

impl EditedDirectory {
    /// Prepares to edit directory `number`. Its blocks are read on first use.
    pub fn new(number: u32, flags: InodeFlags, stored: Option<ParsedInode>) -> Self {
        let (blocks, places) = (BTreeMap::new(), BTreeMap::new());
        Self {
            number,
            parent: ROOT_INODE,
            flags,
            stored,
            is_open: false,
            folds_case: false,
            blocks,
            places,
            index: None,
        }
    }

    /// Adds a directory entry. Returns false if the name already exists.
    pub fn add<S: Source>(
        &mut self,
        draft: &mut Draft<'_, S>,
        name: &[u8],
        inode: u32,
        kind: FileKind,
    ) -> Result<bool, Error<S::Error>> {
        let logical = self.read_place_of(name, draft)?;
        let is_new = !self.places.contains_key(&self.key(name, inode));
        if is_new {
            self.push(logical, EditedEntry { inode, kind: Some(kind), name: name.to_vec() })
                .is_changed = true;
        }
        Ok(is_new)
    }

    /// Removes the entry `name` if it points to `inode`. Returns false only if no entry has that
    /// name.
    pub fn remove<S: Source>(
        &mut self,
        draft: &mut Draft<'_, S>,
        name: &[u8],
        inode: u32,
    ) -> Result<bool, Error<S::Error>> {
        self.read_place_of(name, draft)?;
        let mut key = self.key(name, inode);
        // If the htree of a casefold directory does not lead to the name, search all its blocks, as
        // an ordinary lookup does, unless the superblock disables that fallback.
        let falls_back = self.folds_case && draft.fs.superblock.has_compat_fallback;
        let is_missed = self.index.is_some() && !self.places.contains_key(&key);
        if let Some(stored) = self.stored.filter(|_| falls_back && is_missed) {
            self.read_all(&stored, draft)?;
        }
        if key.starts_with(b"/") && !self.places.contains_key(&key) {
            // A key that starts with `/` is for a name that could not be casefolded, so the record
            // may spell the name in a different case from the entry. Take this inode's only such
            // entry, and fail if it has several.
            let prefix = Self::key_prefix(inode);
            let others = self.places.range(prefix.clone()..).map(|(other, _)| other);
            let mut others = others.take_while(|other| other.starts_with(&prefix));
            key = others.next().cloned().unwrap_or(key);
            if others.next().is_some() {
                let (directory, name) = (self.number, PathComponent::new(name));
                return Err(Unsupported::Casefold { directory, name }.into());
            }
        }
        let Some(&(logical, position)) = self.places.get(&key) else { return Ok(false) };
        let block = self.blocks.entry(logical).or_default();
        if block.entries[position].inode == inode {
            (block.entries[position].inode, block.is_changed) = (0, true);
            self.places.remove(&key);
        }
        Ok(true)
    }

    pub fn write<S: Source>(
        &mut self,
        groups: &mut Groups<'_, '_, S>,
        seed: Option<InodeSeed>,
    ) -> Result<WrittenDirectory, Error<S::Error>> {
        self.open(groups.draft)?;
        let stored = self
            .stored
            .filter(|stored| stored.storage.has_tree())
            .map(|stored| Inode::new(&groups.draft.fs.source, stored));
        ListingWriter::new(groups, stored, seed).write(&self.blocks, self.index.as_ref())
    }

    /// Returns the key for `name` in `places`: the name itself, or its casefolded form in a
    /// casefold directory. If folding needs Unicode tables that are not compiled in, the key is
    /// [`key_prefix`](Self::key_prefix) plus the name in ASCII lowercase, so that `remove` can find
    /// all such names of one inode.
    fn key(&self, name: &[u8], inode: u32) -> Vec<u8> {
        if !self.folds_case || !casefold::is_text(name) {
            return name.to_vec();
        }
        let unfolded = || [Self::key_prefix(inode), name.to_ascii_lowercase()].concat();
        casefold::fold(name).map_or_else(unfolded, Iterator::collect)
    }

    /// Returns the prefix of the keys in `places` for names of `inode` that cannot be casefolded.
    /// It starts with a slash, which no file name contains, so it cannot collide with another key.
    fn key_prefix(inode: u32) -> Vec<u8> {
        [&b"/"[..], &inode.to_le_bytes()].concat()
    }

    fn push(&mut self, logical: u32, entry: EditedEntry) -> &mut Block {
        let key = self.key(&entry.name, entry.inode);
        let block = self.blocks.entry(logical).or_default();
        self.places.entry(key).or_insert((logical, block.entries.len()));
        block.entries.push(entry);
        block
    }

    /// Reads the directory blocks that may hold `name`, and returns the logical number of the block
    /// in which a new entry with that name belongs.
    fn read_place_of<S: Source>(
        &mut self,
        name: &[u8],
        draft: &mut Draft<'_, S>,
    ) -> Result<u32, Error<S::Error>> {
        self.open(draft)?;
        if let (Some(stored), Some(_)) = (self.stored, &self.index) {
            if let Some(logical) = self.read_leaves_for(name, &stored, draft)? {
                return Ok(logical);
            }
            self.read_all(&stored, draft)?;
        }
        Ok(self.blocks.keys().next_back().copied().unwrap_or(0))
    }

    fn open<S: Source>(&mut self, draft: &mut Draft<'_, S>) -> Result<(), Error<S::Error>> {
        if core::mem::replace(&mut self.is_open, true) {
            return Ok(());
        }
        self.folds_case = folds_case(self.flags, &draft.fs.superblock);
        if self.folds_case && !draft.fs.superblock.has_known_encoding {
            return Err(Unsupported::Encoding { directory: self.number }.into());
        }
        let entries = match self.stored {
            None => Vec::from([(".", self.number), ("..", self.parent)].map(|(name, inode)| {
                EditedEntry { inode, kind: Some(FileKind::Directory), name: name.into() }
            })),
            Some(inline) if !inline.storage.has_tree() => {
                let (source, guard) = (&draft.fs.source, &mut RepeatGuard::for_one_walk());
                let mut position = DirPosition::new(&Inode::new(source, inline))?;
                let next =
                    || position.next_map(&source, guard, |entry, _| Some(EditedEntry::new(entry)));
                core::iter::from_fn(next).collect::<Result<_, _>>()?
            }
            Some(stored) => {
                self.index = self.read_index(&stored, draft)?;
                return if self.index.is_some() { Ok(()) } else { self.read_all(&stored, draft) };
            }
        };
        entries.into_iter().for_each(|entry| self.push(0, entry).is_changed = true);
        Ok(())
    }

    /// Reads the directory's htree index. Returns `None` if it has none, or the index is unusable.
    fn read_index<S: Source>(
        &mut self,
        stored: &ParsedInode,
        draft: &mut Draft<'_, S>,
    ) -> Result<Option<WholeIndex>, Error<S::Error>> {
        let superblock = &draft.fs.superblock;
        if !has_index(stored, superblock) {
            return Ok(None);
        }
        let index =
            WholeIndex::read(stored, superblock, |logical| self.read(logical, stored, draft))?;
        Ok(index.ok().filter(|index| {
            let is_node = |leaf: u32| self.blocks.contains_key(&leaf);
            index.hasher.is_some() && !index.leaves.iter().any(|leaf| is_node(leaf.logical))
        }))
    }

    /// Reads the htree leaf for `name`, and the next leaf if a hash collision continues there.
    /// Returns the first leaf's logical block, or `None` if the index cannot be kept, because a
    /// name cannot be hashed or is stored in the wrong leaf.
    fn read_leaves_for<S: Source>(
        &mut self,
        name: &[u8],
        stored: &ParsedInode,
        draft: &mut Draft<'_, S>,
    ) -> Result<Option<u32>, Error<S::Error>> {
        let Some(WholeIndex { hasher: Some(hasher), leaves, .. }) = &self.index else {
            return Ok(None);
        };
        let (hasher, Some(hash)) = (*hasher, hasher.hash(name)) else { return Ok(None) };
        let up_to = |key: u32| leaves.partition_point(|leaf| leaf.keys.start <= key.into());
        let leaves = &leaves[up_to(hash).saturating_sub(1)..up_to(hash + 1)];
        let Some(leaves) = (leaves.len() <= 2).then(|| leaves.to_vec()) else { return Ok(None) };
        for leaf in &leaves {
            if !self.blocks.contains_key(&leaf.logical) {
                self.read(leaf.logical, stored, draft)?;
                let belongs = |entry: &EditedEntry| {
                    hasher.hash(&entry.name).is_some_and(|hash| leaf.check_hash(hash).is_ok())
                };
                if !self.blocks[&leaf.logical].entries.iter().all(belongs) {
                    return Ok(None);
                }
            }
        }
        Ok(leaves.first().map(|leaf| leaf.logical))
    }

    /// Reads all directory blocks that have not been read yet, and drops any htree index.
    fn read_all<S: Source>(
        &mut self,
        stored: &ParsedInode,
        draft: &mut Draft<'_, S>,
    ) -> Result<(), Error<S::Error>> {
        self.index = None;
        // A corrupt `i_size` could imply billions of blocks. So read in batches that double in
        // size, and give up after any batch if most of the blocks so far were holes.
        let (count, mut start) = (stored.geometry.blocks_for(stored.size), 0);
        while start < count {
            let end = count.min(2 * start + 64);
            try_all(start..end, |logical| self.read(logical as u32, stored, draft).map(drop))?;
            start = end;
            if end > 256 + 2 * self.blocks.len() as u64 {
                let fault = Fault::Missing { what: "too many of the blocks that i_size implies" };
                return Err(stored.damage(Structure::Directory, stored.block(), fault).into());
            }
        }
        // The dropped htree index's blocks must be rewritten as ordinary directory blocks. They are
        // block 0 (the root) and the interior nodes, which read as blocks without entries.
        for (&logical, block) in
            self.blocks.iter_mut().filter(|_| stored.flags.has(InodeFlags::HASHED))
        {
            block.is_changed |= logical == 0 || block.entries.is_empty();
        }
        Ok(())
    }

    /// Loads the entries of one directory block, and returns its physical block number and bytes.
    /// Returns 0 and no bytes for a hole, or for a block that was already loaded.
    fn read<S: Source>(
        &mut self,
        logical: u32,
        stored: &ParsedInode,
        draft: &mut Draft<'_, S>,
    ) -> Result<(u64, Vec<u8>), Error<S::Error>> {
        if self.blocks.contains_key(&logical) {
            return Ok(Default::default());
        }
        let source = &draft.fs.source;
        let mut blocks = DirBlocks::new(Inode::new(source, *stored).tree()?.root(), stored);
        let located = blocks.locate(source, &mut RepeatGuard::for_one_walk(), stored, logical)?;
        let Some(physical) = located else { return Ok(Default::default()) };
        let damage = |fault| stored.damage(Structure::Directory, physical, fault);
        draft.rewritten.count(physical).map_err(damage)?;
        let (_, bytes) = blocks.read_located(source, stored, physical)?;
        self.blocks.insert(logical, Block { physical: Some(physical), ..Block::default() });
        for entry in entries_in(bytes.as_ref(), stored.geometry) {
            self.push(logical, EditedEntry::new(&entry.map_err(damage)?));
        }
        Ok((physical, bytes.as_ref().to_vec()))
    }
}
