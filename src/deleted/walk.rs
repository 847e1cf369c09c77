//! Walking what is left of a tree, with the crate's one walker.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use zerocopy::IntoBytes;

use super::map::{Map, joined};
use crate::checksum::Checksums;
use crate::error::Error;
use crate::geometry::Geometry;
use crate::layout::{part, read_padded};
use crate::node::{Entries, Node, Place};
use crate::raw::{Header, Leaf, MAGIC, MAX_DEPTH, RECORD_LEN};
use crate::run::RunKind;
use crate::source::{FullRead, Source, fetch_some};
use crate::tree::{Root, Tree};

/// A node from which a walk can start.
#[derive(Clone, Copy)]
pub(super) struct Top {
    pub block: u64,
    pub depth: u16,
    /// The first logical block that it names.
    pub key: u32,
    /// It is a leaf whose last extents a truncation removed, so no other leaf followed it.
    pub ends_file: bool,
}

impl Top {
    /// The node in the `bytes` of `block`, if they pass the rules and have an entry.
    pub fn parse(
        bytes: &[u8],
        block: u64,
        geometry: Geometry,
        checksums: Checksums,
    ) -> Option<(Self, Node<'_>)> {
        let header: Header = read_padded(bytes);
        if header.magic() != MAGIC || header.depth() >= MAX_DEPTH {
            return None;
        }
        let node = Node::unchecked(bytes, Place::new(block, header.depth(), ..));
        let key = node.first_key().filter(|_| node.is_valid(geometry, checksums))?;
        // A truncation zeroes a removed extent's length and physical block, but leaves its logical
        // block. Such a trace in the first free slot shows that this leaf was the last: before
        // another leaf is added, this one fills up, which overwrites the trace.
        let free_slots = RECORD_LEN * (1 + usize::from(header.entry_count()))..header.tail_offset();
        let next: Leaf = read_padded(part(bytes, free_slots));
        let ends_file = matches!(node.entries(), Entries::Leaf([.., last])
            if next.length() == 0 && next.physical() == 0 && next.logical() > last.logical());
        Some((Self { block, depth: header.depth(), key, ends_file }, node))
    }

    /// A root whose one entry points at this node.
    fn root(&self, geometry: Geometry, checksums: Checksums) -> Root {
        let header = [MAGIC, 1, 4, self.depth + 1, 0, 0].map(u16::to_le_bytes);
        let entry = [&self.key.to_le_bytes()[..], &self.block.to_le_bytes()].concat();
        Root::new(&read_padded(&[header.as_bytes(), &entry].concat()), geometry, checksums)
    }
}

/// Walks the trees of one search, and keeps their total work in proportion to the nodes that
/// there are. Otherwise every deleted inode could point at the same large tree.
#[derive(Default)]
pub(super) struct Walks {
    seen: RefCell<BTreeSet<u64>>,
    reads_left: Cell<u64>,
}

/// A walk reads each node twice. This many reads are granted for each walk, and for each block
/// when it is first seen.
const READS_GRANTED: u64 = 16;

impl Walks {
    /// The tree under `top`. A first key above 0 gives a hole before it.
    pub fn below<S: Source>(
        &self,
        top: &Top,
        geometry: Geometry,
        checksums: Checksums,
        source: &S,
    ) -> Result<Map, Error<S::Error>> {
        if top.depth > 0 {
            return self.tree(top.root(geometry, checksums), source, |block| block);
        }
        // Most deleted trees are one leaf, which needs no walk.
        let bytes = FullRead::fetch(source, geometry.offset_of(top.block), geometry.block_len())?;
        let leaf = Node::unchecked(bytes.get(), Place::new(top.block, 0, ..));
        let records = if leaf.is_valid(geometry, checksums) { leaf.records() } else { &[] };
        let extents = records.iter().map(Leaf::run).collect();
        Ok(Map { extents, lost: Vec::new(), nodes: alloc::vec![top.block] })
    }

    /// The tree under `root`. Only a failure of the source is an error; all else is a lost range.
    /// `place_of` gives a number that differs for each stored version of a block.
    pub fn tree<S: Source>(
        &self,
        root: Root,
        source: &S,
        place_of: impl Fn(u64) -> u64,
    ) -> Result<Map, Error<S::Error>> {
        self.reads_left.set(self.reads_left.get() + READS_GRANTED);
        let rationed = Rationed { walks: self, source, geometry: root.geometry(), place_of };
        let (tree, mut map, mut lost) = (Tree::new(root, &rationed), Map::default(), Vec::new());
        for run in tree.runs().salvage() {
            match run {
                Ok(run) if run.kind() == RunKind::Hole => {}
                Ok(run) => map.extents.push(run),
                Err(loss) if loss.cause().is_from_source() => return Err(loss.into_cause()),
                Err(loss) => lost.push(loss.logical_range()),
            }
        }
        for node in tree.nodes() {
            match node {
                // Linux frees an empty leaf, so this one was emptied by the deletion.
                Ok(node) if node.entry_count() == 0 && node.block().is_some() => {
                    lost.push(node.logical_range());
                }
                Ok(node) => map.nodes.extend(node.block()),
                Err(loss) if loss.cause().is_from_source() => return Err(loss.into_cause()),
                Err(_) => {}
            }
        }
        map.lost = joined(lost.into_iter().filter(|range| !range.is_empty()));
        Ok(map)
    }
}

/// The node in `block`, if there is one that [`Top::parse`] accepts.
pub(super) fn read_top<S: Source>(
    source: &S,
    block: u64,
    geometry: Geometry,
    checksums: Checksums,
) -> Result<Option<Top>, Error<S::Error>> {
    let bytes = fetch_some(source, geometry.offset_of(block), geometry.block_len())?;
    let bytes = bytes.as_ref().get(..geometry.block_len());
    Ok(bytes.and_then(|bytes| Some(Top::parse(bytes, block, geometry, checksums)?.0)))
}

/// Gives no bytes once the reads are used up, so that the rest of a tree counts as lost.
struct Rationed<'a, S, F> {
    walks: &'a Walks,
    source: &'a S,
    geometry: Geometry,
    place_of: F,
}

struct BytesOrNone<B>(Option<B>);

impl<B: AsRef<[u8]>> AsRef<[u8]> for BytesOrNone<B> {
    fn as_ref(&self) -> &[u8] {
        self.0.as_ref().map_or(&[], AsRef::as_ref)
    }
}

impl<S: Source, F: Fn(u64) -> u64> Source for Rationed<'_, S, F> {
    type Bytes = BytesOrNone<S::Bytes>;
    type Error = S::Error;

    fn fetch(&self, offset: u64, length: usize) -> Result<Self::Bytes, S::Error> {
        let Walks { seen, reads_left } = self.walks;
        let is_new = seen.borrow_mut().insert((self.place_of)(self.geometry.block_at(offset)));
        let left = reads_left.get() + if is_new { READS_GRANTED } else { 0 };
        reads_left.set(left.saturating_sub(1));
        (left > 0).then(|| self.source.fetch(offset, length)).transpose().map(BytesOrNone)
    }
}
