//! Iteration over the nodes of an extent tree or indirect map.

use core::iter::FusedIterator;
use core::ops::Range;

use super::{Lost, Position, Root, Tree};
use crate::checksum::Checksums;
use crate::debug::debug_fields;
use crate::error::Damage;
use crate::node::{Entries, NodeAnswer, Place, View};
use crate::raw::Tail;
use crate::repeat_guard::RepeatGuard;
use crate::run::{LOGICAL_END, Run};
use crate::source::Source;

/// A summary of one verified node, from [`Nodes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeInfo {
    pub(crate) place: Place,
    entry_count: u16,
    capacity: u16,
    checksum: Option<u32>,
    is_synthesized: bool,
}

impl NodeInfo {
    /// The physical block that holds the node; `None` for the root, which is stored in the inode,
    /// and for a [synthesized](Self::is_made_up) node.
    #[must_use]
    pub fn block(&self) -> Option<u64> {
        (!self.place.is_root && !self.is_synthesized).then_some(self.place.block)
    }

    /// Whether the node was synthesized in memory rather than read from disk, according to
    /// [`Source::is_synthesized`]. A fast commit records a file's extents without its tree nodes,
    /// so replay builds the nodes in memory. The runs below such a node are exact.
    #[doc(alias = "is_synthesized")]
    #[must_use]
    pub const fn is_made_up(&self) -> bool {
        self.is_synthesized
    }

    /// The number of tree levels below the node. A node of depth 0 points to data blocks.
    #[must_use]
    pub const fn depth(&self) -> u16 {
        self.place.depth
    }

    /// The range of logical blocks that the node covers, holes included.
    #[must_use]
    pub const fn logical_range(&self) -> Range<u64> {
        self.place.logical_range()
    }

    /// The number of entries in use: `eh_entries`, or the number of non-zero pointers in an
    /// indirect map's node.
    #[must_use]
    pub const fn entry_count(&self) -> u16 {
        self.entry_count
    }

    /// The number of entries that the node has room for: `eh_max`, or the total number of pointers
    /// in an indirect map's node.
    #[must_use]
    pub const fn capacity(&self) -> u16 {
        self.capacity
    }

    /// The node's stored checksum; `None` for the root, an indirect block or a synthesized node,
    /// and without `metadata_csum`.
    #[must_use]
    pub const fn checksum(&self) -> Option<u32> {
        self.checksum
    }
}

/// An iterator over a tree's nodes in logical order, parents before children. A damaged or
/// unreadable node is reported as [`Lost`] along with its subtree, and the walk continues with the
/// next node.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let nodes = fs.file("/deep")?.tree()?.nodes().collect::<Result<Vec<_>, _>>()?;
/// let depths: Vec<u16> = nodes.iter().map(|node| node.depth()).collect();
/// assert_eq!(depths, [2, 1, 0, 0, 0, 0, 0]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use = "iterators are lazy"]
pub struct Nodes<S: Source> {
    pub(super) walk: NodeWalk<S::Bytes>,
    pub(super) source: S,
    pub(super) guard: RepeatGuard,
}

debug_fields!(Nodes<S: Source>, |nodes| { root: nodes.walk.position.root, rest: nodes.walk.rest });

impl<S: Source> Nodes<S> {
    #[inline]
    pub(super) fn new(root: Root, source: S, blocks: Range<u64>) -> Self {
        Self { walk: NodeWalk::new(root, blocks), source, guard: RepeatGuard::for_one_walk() }
    }
}

impl<S: Source> Iterator for Nodes<S> {
    type Item = Result<NodeInfo, Lost<S::Error>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.walk.next(&self.source, &mut self.guard)
    }
}

impl<S: Source> FusedIterator for Nodes<S> {}

/// The state of a pre-order walk over all tree nodes that cover a range of logical blocks.
#[derive(Clone)]
pub(super) struct NodeWalk<B> {
    pub position: Position<B>,
    /// The logical blocks whose nodes are still to be visited.
    pub rest: Range<u64>,
    is_at_root: bool,
}

impl<B: AsRef<[u8]>> NodeWalk<B> {
    #[inline]
    pub fn new(root: Root, blocks: Range<u64>) -> Self {
        Self { position: Position::new(root), rest: blocks, is_at_root: true }
    }

    /// Reads and verifies the next node of the walk, and returns its summary.
    pub fn next<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        guard: &mut RepeatGuard,
    ) -> Option<Result<NodeInfo, Lost<S::Error>>> {
        Some(
            self.next_place()?
                .map_err(Lost::under_pointer)
                .and_then(|place| self.enter(source, guard, place)),
        )
    }

    /// Returns the place of the next node to visit, or the damage of an invalid indirect pointer that
    /// the walk has just skipped. After getting a place, the caller must [enter](Self::enter) the
    /// node, or skip it by moving `rest.start` to the end of its range, before calling again.
    pub fn next_place(&mut self) -> Option<Result<Place, Damage>> {
        if core::mem::take(&mut self.is_at_root) {
            return Some(Ok(self.position.root.place()));
        }
        while !self.rest.is_empty() {
            let block = self.rest.start as u32;
            let (bytes, place) = self.position.nearest(block);
            self.rest.start = match self.position.root.locate(bytes, place, block) {
                NodeAnswer::Child(child) => return Some(Ok(child)),
                NodeAnswer::BadPointer => {
                    let damage = self.position.bad_pointer(block);
                    self.rest.start = damage.lost_range().map_or(place.end, |lost| lost.end);
                    return Some(Err(damage));
                }
                _ if place.depth == 0 && !self.position.root.is_indirect() => place.end,
                NodeAnswer::Complete(run) | NodeAnswer::MayContinue(run) => run.end(),
            };
        }
        None
    }

    /// Reads and verifies the node at `place`. On failure, the walk skips the logical blocks that
    /// cannot be mapped.
    pub fn enter<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        guard: &mut RepeatGuard,
        place: Place,
    ) -> Result<NodeInfo, Lost<S::Error>> {
        let root = &self.position.root;
        let entered = if place.is_root {
            root.check_valid().map_err(Into::into)
        } else {
            let read = root.read_node(source, guard, place, self.rest.start);
            read.map(|bytes| self.position.keep(place, bytes))
        };
        (entered.map_err(|cause| Lost::new(place, cause)))
            .inspect_err(|lost| self.rest.start = lost.logical_range().end)?;
        Ok(self.describe(source, place))
    }

    /// A view of the node that the walk entered most recently.
    pub fn current(&self) -> View<'_> {
        let (bytes, place) = self.position.nearest(self.rest.start as u32);
        self.position.root.view_of(bytes, place)
    }

    fn describe(&self, source: &impl Source, place: Place) -> NodeInfo {
        let ((entry_count, capacity), tail) = match self.current() {
            View::Extent(node) => {
                ((node.header().entry_count(), node.header().capacity()), node.tail())
            }
            View::Indirect(pointers) => (pointers.fill(), None),
        };
        let root = &self.position.root;
        let is_synthesized =
            !place.is_root && source.is_synthesized(root.geometry().offset_of(place.block));
        let has_checksum = root.checksums() != Checksums::Absent && !is_synthesized;
        let checksum = tail.filter(|_| has_checksum).map(Tail::checksum);
        NodeInfo { place, entry_count, capacity, checksum, is_synthesized }
    }
}

/// A node, extent or unmappable range that [`Tree::survey`] passes to its visitor.
pub(crate) enum TreePart<E> {
    /// A node below the root.
    Node(NodeInfo),
    /// An extent. Extents are visited in logical order, as [`Tree::extents`] yields them.
    Extent(Run),
    Lost(Lost<E>),
}

impl<S: Source> Tree<S> {
    /// Calls `visit` for each non-root node, extent and unmappable range of the tree. A node that
    /// `guard` rejects is reported as lost. A non-root node for which `is_wanted` returns false is
    /// skipped, along with its subtree.
    pub(crate) fn survey(
        &self,
        guard: &mut RepeatGuard,
        mut is_wanted: impl FnMut(&Place) -> bool,
        mut visit: impl FnMut(TreePart<S::Error>),
    ) {
        if let Some(extents) = self.root.extents_in_root() {
            return extents.iter().for_each(|extent| visit(TreePart::Extent(extent.run())));
        }
        let mut walk = NodeWalk::new(self.root, 0..LOGICAL_END);
        // The run being accumulated from an indirect map, which the next pointer may extend.
        let mut open = None::<Run>;
        while let Some(place) = walk.next_place() {
            let Ok(place) =
                place.map_err(|damage| visit(TreePart::Lost(Lost::under_pointer(damage))))
            else {
                continue;
            };
            if !place.is_root && !is_wanted(&place) {
                walk.rest.start = place.end;
                continue;
            }
            match walk.enter(&self.source, guard, place) {
                Ok(_) if place.is_root => {}
                Ok(node) => visit(TreePart::Node(node)),
                Err(lost) => {
                    visit(TreePart::Lost(lost));
                    continue;
                }
            }
            match walk.current() {
                View::Extent(node) => {
                    if let Entries::Leaf(extents) = node.entries() {
                        extents.iter().for_each(|extent| visit(TreePart::Extent(extent.run())));
                    }
                }
                View::Indirect(pointers) => {
                    for block in pointers.data_blocks() {
                        if let Some(joined) = open.and_then(|run| run.joined(block)) {
                            open = Some(joined);
                        } else if let Some(complete) = open.replace(block) {
                            visit(TreePart::Extent(complete));
                        }
                    }
                }
            }
        }
        open.into_iter().map(TreePart::Extent).for_each(visit);
    }
}
