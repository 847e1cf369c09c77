//! Applies changed runs to an extent tree. Only the nodes on the paths to those runs are read and
//! rebuilt.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::{IntoBytes, transmute};

use super::groups::Groups;
use crate::checksum::InodeSeed;
use crate::error::Error;
use crate::inode::{FileKind, Inode, ParsedInode};
use crate::layout::read_padded;
use crate::node::Place;
use crate::raw::{Header, Index, Leaf, RECORD_LEN, ROOT_LEN};
use crate::run::Run;
use crate::source::Source;
use crate::tree::TreePart;

/// One entry of an extent tree node: an extent, or an index entry that points to a subtree.
#[derive(Clone, Copy)]
struct NodeEntry {
    logical: u32,
    /// The `eh_depth` of the node in which this entry belongs: 0 for an extent.
    depth: u16,
    bytes: [u8; RECORD_LEN],
}

impl NodeEntry {
    fn pointing_at(block: u64, logical: u32, child_depth: u16) -> Self {
        Self { logical, depth: child_depth + 1, bytes: transmute!(Index::new(logical, block)) }
    }
}

/// An extent tree taken apart for rebuilding: the extents of the leaves that change, and the
/// subtrees that can be kept whole.
#[derive(Default)]
struct Parts {
    extents: RunMap,
    /// Index entries for the subtrees that do not change.
    subtrees: Vec<NodeEntry>,
    /// The blocks of the nodes that are being rebuilt, which the new nodes can reuse.
    reusable_blocks: Vec<u64>,
}

/// Applies `changes` to the extent tree of `stored`, and returns the new root for `i_block`. An
/// indirect block map is converted to an extent tree.
pub(super) fn edit_tree<S: Source>(
    stored: Option<ParsedInode>,
    changes: &RunMap,
    kind: FileKind,
    seed: Option<InodeSeed>,
    groups: &mut Groups<'_, '_, S>,
) -> Result<[u8; ROOT_LEN], Error<S::Error>> {
    let mut parts = Parts::default();
    if let Some(stored) = stored {
        parts.take_apart(stored, changes, groups)?;
    }
    changes.iter().for_each(|run| parts.extents.assign(run));
    // Do not merge a directory's adjacent extents. Each block that the replay synthesized must stay
    // an extent of its own, so that `OwnerMap` can tell it from the on-disk blocks.
    let mut entries = leaves(&parts.extents, kind != FileKind::Directory);
    entries.append(&mut parts.subtrees);
    entries.sort_unstable_by_key(|entry| entry.logical);

    let (block_len, mut depth) = (groups.draft.fs.geometry().block_len(), 0);
    while entries.len() > capacity(ROOT_LEN) || entries.iter().any(|entry| entry.depth != depth) {
        let mut above = Vec::new();
        for neighbours in entries.chunk_by(|first, second| first.depth == second.depth) {
            if neighbours[0].depth != depth {
                above.extend(neighbours);
                continue;
            }
            for entries in neighbours.chunks(capacity(block_len)) {
                let block = parts.reusable_blocks.pop().map_or_else(|| groups.allocate(), Ok)?;
                groups.draft.synthesize(block, node(entries, depth, block_len, seed));
                above.push(NodeEntry::pointing_at(block, entries[0].logical, depth));
            }
        }
        (entries, depth) = (above, depth + 1);
    }
    groups.clusters_taken -= parts.reusable_blocks.len() as i64;
    Ok(read_padded(&node(&entries, depth, ROOT_LEN, None)))
}

impl Parts {
    /// Reads the nodes whose logical range `changes` covers in part, and collects their entries. A
    /// subtree that no change touches is kept without being read, and one that a single change
    /// covers entirely is dropped. An indirect block map is read in full, since all of it is
    /// converted.
    fn take_apart<S: Source>(
        &mut self,
        stored: ParsedInode,
        changes: &RunMap,
        groups: &mut Groups<'_, '_, S>,
    ) -> Result<(), Error<S::Error>> {
        let tree = Inode::new(&groups.draft.fs.source, stored).tree()?;
        let changes_in_part = |&Place { block, start, end, depth, .. }: &Place| {
            tree.root().is_indirect()
                || match changes.last_in(start..end) {
                    Some(run) => u64::from(run.logical()) > start || run.end() < end,
                    None => {
                        self.subtrees.push(NodeEntry::pointing_at(block, start as u32, depth));
                        false
                    }
                }
        };
        let (mut nodes, mut first_loss) = (Vec::new(), None);
        tree.survey(&mut groups.draft.rewritten, changes_in_part, |part| match part {
            TreePart::Node(node) => nodes.push(node.place),
            TreePart::Extent(extent) => self.extents.assign(extent),
            TreePart::Lost(lost) => _ = first_loss.get_or_insert(lost),
        });
        if !tree.root().is_indirect() {
            // Put the old leaves' blocks at the end of `reusable_blocks`. New leaves are built
            // first and take blocks from the end, so they reuse the blocks of old leaves.
            nodes.sort_by_key(|node| core::cmp::Reverse(node.depth));
        }
        self.reusable_blocks.extend(nodes.iter().map(Place::block));
        first_loss.map_or(Ok(()), |lost| Err(lost.into_cause()))
    }
}

/// Converts `runs` to leaf entries, omitting holes and splitting runs too long for one extent.
fn leaves(runs: &RunMap, joins_neighbours: bool) -> Vec<NodeEntry> {
    let mut runs: Vec<Run> = runs.iter().collect();
    runs.dedup_by(|next, last| {
        last.joined(*next).filter(|_| joins_neighbours).map(|joined| *last = joined).is_some()
    });
    let split = |run: Run| {
        core::iter::successors(Leaf::new(run), move |leaf| {
            Leaf::new(run.rest_from(leaf.run().next_logical()?)?)
        })
    };
    let entry =
        |leaf: Leaf| NodeEntry { logical: leaf.logical(), depth: 0, bytes: transmute!(leaf) };
    runs.into_iter().flat_map(split).map(entry).collect()
}

fn capacity(node_len: usize) -> usize {
    node_len / RECORD_LEN - 1
}

fn node(entries: &[NodeEntry], depth: u16, length: usize, seed: Option<InodeSeed>) -> Vec<u8> {
    let header = Header::new(entries.len() as u16, capacity(length) as u16, depth);
    let mut bytes = header.as_bytes().to_vec();
    bytes.extend(entries.iter().flat_map(|entry| entry.bytes));
    bytes.resize(header.tail_offset(), 0);
    bytes.extend(seed.map(|seed| seed.checksum(&bytes).to_le_bytes()).into_iter().flatten());
    bytes.resize(length, 0);
    bytes
}

/// Non-overlapping runs, keyed by first logical block. There may be gaps between them.
#[derive(Default)]
pub(super) struct RunMap(BTreeMap<u64, Run>);

impl RunMap {
    /// Inserts `run`, trimming or removing any runs that overlap its logical blocks.
    pub fn assign(&mut self, run: Run) {
        let (start, end) = (u64::from(run.logical()), run.end());
        while let Some(old) = self.last_in(start..end) {
            self.0.remove(&old.logical().into());
            let before = (old.logical() < run.logical()).then(|| old.clipped(start));
            let after = run.next_logical().and_then(|next| old.rest_from(next));
            self.0
                .extend(before.into_iter().chain(after).map(|part| (part.logical().into(), part)));
        }
        self.0.insert(start, run);
    }

    /// Returns the last run that overlaps the logical range `blocks`.
    pub fn last_in(&self, blocks: Range<u64>) -> Option<Run> {
        let (_, &last) = self.0.range(..blocks.end).next_back()?;
        (last.end() > blocks.start).then_some(last)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Run> {
        self.0.values().copied()
    }
}
