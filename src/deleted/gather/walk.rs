//! Walks the remains of a deleted file's tree, using the same walker as for live files.

use alloc::vec::Vec;

use zerocopy::IntoBytes;

use crate::checksum::Checksums;
use crate::deleted::blocks::BlockSet;
use crate::deleted::gaps::Gaps;
use crate::deleted::map::{Map, MapNode};
use crate::error::{Damage, Error};
use crate::geometry::Geometry;
use crate::layout::{part, read_padded};
use crate::node::{Entries, Node, Place};
use crate::raw::{Header, Index, Leaf, MAGIC, MAX_DEPTH, RECORD_LEN};
use crate::repeat_guard::RepeatGuard;
use crate::source::{Source, fetch_some};
use crate::tree::{Lost, Root, Tree, TreePart};

/// An extent node from which a walk can start when the tree's root is gone.
#[derive(Clone, Copy)]
pub(super) struct Top {
    pub block: u64,
    pub depth: u16,
    /// The first logical block of the node's first entry.
    pub key: u32,
    /// Whether the node is a leaf whose last extents were removed by a truncation, which makes it
    /// the file's last leaf.
    pub ends_file: bool,
}

impl Top {
    /// Parses `bytes`, the contents of `block`. Returns `None` unless they are a valid extent node
    /// with at least one entry.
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
        // Truncation zeroes a removed extent's `ee_len` and `ee_start`, but leaves its `ee_block`.
        // Such a trace in the first free slot shows that this leaf was the last: before another
        // leaf is added, this one fills up, which overwrites the trace.
        let free_slots = RECORD_LEN * (1 + usize::from(header.entry_count()))..header.tail_offset();
        let next: Leaf = read_padded(part(bytes, free_slots));
        let ends_file = matches!(node.entries(), Entries::Leaf([.., last])
            if next.length() == 0 && next.physical() == 0 && next.logical() > last.logical());
        Some((Self { block, depth: header.depth(), key, ends_file }, node))
    }

    /// Builds an in-memory extent root whose only entry points to this node, so that the ordinary tree
    /// walker can start from it.
    fn root(&self, geometry: Geometry, checksums: Checksums) -> Root {
        let (header, entry) = (Header::new(1, 4, self.depth + 1), Index::new(self.key, self.block));
        Root::new(
            &read_padded(&[header.as_bytes(), entry.as_bytes()].concat()),
            geometry,
            checksums,
        )
    }
}

/// The shared state for walking the trees of many deleted files. It limits repeated reads, so that the
/// total work is proportional to the number of distinct nodes, even if every deleted inode points to
/// the same large tree.
pub(super) struct Walks<'a, E> {
    pub geometry: Geometry,
    pub repeats: RepeatGuard,
    /// Receives an error for each node that was skipped for being shared too often.
    pub gaps: &'a mut Gaps<E>,
}

impl<'a, E> Walks<'a, E> {
    pub fn new(geometry: Geometry, gaps: &'a mut Gaps<E>) -> Self {
        Self { geometry, repeats: RepeatGuard::for_many_files(geometry), gaps }
    }

    /// Maps the subtree under `top`. Logical blocks before its first key become a hole.
    pub fn below<S: Source<Error = E>>(
        &mut self,
        top: &Top,
        checksums: Checksums,
        source: &S,
    ) -> Result<Map, Error<E>> {
        self.tree(Tree::new(top.root(self.geometry, checksums), source))
    }

    /// Maps all that can be read of `tree`. Only an I/O error of the source fails the call; a
    /// corrupt node becomes a lost range.
    pub fn tree<S: Source<Error = E>>(&mut self, tree: Tree<&S>) -> Result<Map, Error<E>> {
        let (mut map, mut emptied, mut losses) = (Map::default(), Vec::new(), Vec::new());
        let visit = |part| match part {
            // Linux frees a leaf that becomes empty, so an empty leaf here was emptied by the
            // deletion.
            TreePart::Node(node) if node.entry_count() == 0 && node.block().is_some() => {
                emptied.push(node.logical_range());
            }
            TreePart::Node(node) => map.nodes.extend(node.block().map(|block| MapNode {
                block,
                logical: node.logical_range(),
                is_journalled: false,
            })),
            TreePart::Extent(extent) => map.extents.push(extent),
            TreePart::Lost(loss) => losses.push(loss),
        };
        tree.survey(&mut self.repeats, |_| true, visit);
        map.lost = BlockSet::from_iter(losses.iter().map(Lost::logical_range).chain(emptied)).0;
        for cause in losses.into_iter().map(Lost::into_cause) {
            if cause.is_from_source() || cause.damage().is_some_and(Damage::is_refusal) {
                self.gaps.note::<()>(Err(cause))?;
            }
        }
        Ok(map)
    }
}

/// Reads `block`, and returns its node if [`Top::parse`] accepts it.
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
