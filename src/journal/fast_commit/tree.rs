//! Changing some runs of an extent tree. Only the nodes above those runs are read and rebuilt.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use zerocopy::{IntoBytes, transmute};

use super::groups::Groups;
use super::run_map::RunMap;
use crate::checksum::InodeSeed;
use crate::error::{Damage, Error, Fault, Structure, try_all};
use crate::fs::Filesystem;
use crate::inode::{FileKind, Inode, ParsedInode};
use crate::layout::read_padded;
use crate::node::{Entries, Node, Place};
use crate::raw::{Header, Index, Leaf, RECORD_LEN, ROOT_LEN};
use crate::repeat_guard::RepeatGuard;
use crate::run::Run;
use crate::source::Source;
use crate::tree::Tree;

/// The filesystem as of the last full commit.
pub(super) struct BlockReader<'a, S> {
    pub fs: &'a Filesystem<S>,
    taken: BTreeSet<u64>,
}

impl<'a, S: Source> BlockReader<'a, S> {
    pub fn new(fs: &'a Filesystem<S>) -> Self {
        Self { fs, taken: BTreeSet::new() }
    }

    pub fn inode(&self, parsed: ParsedInode) -> Inode<&'a S> {
        Inode::new(&self.fs.source, parsed)
    }

    /// Takes a node or a directory block to be rewritten. If two inodes shared one, each would
    /// spoil it for the other, and many would multiply the work.
    pub fn take(
        &mut self,
        block: u64,
        owner: &ParsedInode,
        structure: Structure,
    ) -> Result<(), Damage> {
        let is_first = self.taken.insert(block);
        is_first
            .then_some(())
            .ok_or_else(|| owner.damage(structure, block, Fault::CrossLinked { block }))
    }
}

/// An extent, or a pointer to a subtree.
#[derive(Clone, Copy)]
struct Entry {
    logical: u32,
    /// The depth of the node that must hold it.
    depth: u16,
    bytes: [u8; RECORD_LEN],
}

impl Entry {
    fn pointing_at(block: u64, logical: u32, child_depth: u16) -> Self {
        Self { logical, depth: child_depth + 1, bytes: transmute!(Index::new(logical, block)) }
    }
}

/// A tree that has been taken apart where it changes.
#[derive(Default)]
struct Parts {
    extents: RunMap,
    /// The subtrees that stay as they are.
    subtrees: Vec<Entry>,
    /// The blocks of the nodes that were taken apart.
    spare_blocks: Vec<u64>,
}

/// The root of a tree that is that of `stored` with `changes`. An indirect map becomes a tree too.
pub(super) fn edit_tree<S: Source>(
    stored: Option<ParsedInode>,
    changes: &RunMap,
    kind: FileKind,
    seed: Option<InodeSeed>,
    reader: &mut BlockReader<'_, S>,
    groups: &mut Groups<'_, '_, S>,
) -> Result<[u8; ROOT_LEN], Error<S::Error>> {
    let mut parts = Parts::default();
    if let Some(stored) = stored {
        parts.take_apart(&stored, changes, reader)?;
    }
    changes.iter().for_each(|run| parts.extents.assign(run));
    // A directory's made-up blocks must not share an extent with real ones.
    let mut entries = leaves(&parts.extents, kind != FileKind::Directory);
    entries.append(&mut parts.subtrees);
    entries.sort_unstable_by_key(|entry| entry.logical);

    let (block_len, mut depth) = (reader.fs.geometry().block_len(), 0);
    while entries.len() > capacity(ROOT_LEN) || entries.iter().any(|entry| entry.depth != depth) {
        let mut above = Vec::new();
        for neighbours in entries.chunk_by(|first, second| first.depth == second.depth) {
            if neighbours[0].depth != depth {
                above.extend(neighbours);
                continue;
            }
            for entries in neighbours.chunks(capacity(block_len)) {
                let block = parts.spare_blocks.pop().map_or_else(|| groups.allocate(), Ok)?;
                groups.draft.make_up(block, node(entries, depth, block_len, seed));
                above.push(Entry::pointing_at(block, entries[0].logical, depth));
            }
        }
        (entries, depth) = (above, depth + 1);
    }
    Ok(read_padded(&node(&entries, depth, ROOT_LEN, None)))
}

impl Parts {
    fn take_apart<S: Source>(
        &mut self,
        stored: &ParsedInode,
        changes: &RunMap,
        reader: &mut BlockReader<'_, S>,
    ) -> Result<(), Error<S::Error>> {
        let (tree, source) = (reader.inode(*stored).tree()?, &reader.fs.source);
        let root = tree.root();
        if root.is_indirect() {
            return self.take_indirect_map(&tree, stored, reader);
        }
        root.verdict()?;
        let mut level = self.open(Node::unchecked(root.bytes(), root.place()), changes);
        while !level.is_empty() {
            try_all(core::mem::take(&mut level), |place| {
                reader.take(place.block, stored, Structure::ExtentNode)?;
                let bytes = root.fetch(source, &place)?;
                root.admit((bytes.get(), None), place, place.start, &mut RepeatGuard::default())?;
                self.spare_blocks.push(place.block);
                level.append(&mut self.open(Node::unchecked(bytes.get(), place), changes));
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Takes a node's entries. Returns the children that change in part, to be opened in turn.
    fn open(&mut self, node: Node<'_>, changes: &RunMap) -> Vec<Place> {
        if let Entries::Leaf(extents) = node.entries() {
            extents.iter().for_each(|extent| self.extents.assign(extent.run()));
        }
        let mut changed = Vec::new();
        for child in (0..).map_while(|index| node.child(index)) {
            match changes.last_in(child.logical_range()) {
                None => self.subtrees.push(Entry::pointing_at(
                    child.block,
                    child.start as u32,
                    child.depth,
                )),
                Some(run) if u64::from(run.logical()) <= child.start && run.end() >= child.end => {}
                Some(_) => changed.push(child),
            }
        }
        changed
    }

    fn take_indirect_map<S: Source>(
        &mut self,
        map: &Tree<&S>,
        stored: &ParsedInode,
        reader: &mut BlockReader<'_, S>,
    ) -> Result<(), Error<S::Error>> {
        try_all(map.nodes(), |node| {
            let Some(block) = node.map_err(|lost| lost.into_cause())?.block() else {
                return Ok(());
            };
            self.spare_blocks.push(block);
            Ok(reader.take(block, stored, Structure::IndirectBlock)?)
        })?;
        map.extents().try_for_each(|extent| extent.map(|extent| self.extents.assign(extent)))
    }
}

/// The runs as extents, less the holes.
fn leaves(runs: &RunMap, joins_neighbours: bool) -> Vec<Entry> {
    let mut runs: Vec<Run> = runs.iter().collect();
    runs.dedup_by(|next, last| {
        let is_adjacent = joins_neighbours && last.end() == next.logical().into();
        last.joined(*next).filter(|_| is_adjacent).map(|joined| *last = joined).is_some()
    });
    let split = |run: Run| {
        core::iter::successors(Leaf::new(run), move |leaf| {
            Leaf::new(run.rest_from(leaf.run().next_logical()?)?)
        })
    };
    let entry = |leaf: Leaf| Entry { logical: leaf.logical(), depth: 0, bytes: transmute!(leaf) };
    runs.into_iter().flat_map(split).map(entry).collect()
}

fn capacity(node_len: usize) -> usize {
    node_len / RECORD_LEN - 1
}

fn node(entries: &[Entry], depth: u16, length: usize, seed: Option<InodeSeed>) -> Vec<u8> {
    let header = Header::new(entries.len() as u16, capacity(length) as u16, depth);
    let mut bytes = header.as_bytes().to_vec();
    bytes.extend(entries.iter().flat_map(|entry| entry.bytes));
    bytes.resize(header.tail_offset(), 0);
    bytes.extend(seed.map(|seed| seed.sum(&bytes).to_le_bytes()).into_iter().flatten());
    bytes.resize(length, 0);
    bytes
}
