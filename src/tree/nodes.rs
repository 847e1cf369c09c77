//! The walk over a tree's own nodes.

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
    is_made_up: bool,
}

impl NodeInfo {
    /// The physical block that holds the node; `None` for the root, which lies in the inode, and
    /// for a node that [is made up](Self::is_made_up).
    #[must_use]
    pub fn block(&self) -> Option<u64> {
        (!self.place.is_root && !self.is_made_up).then_some(self.place.block)
    }

    /// Whether the node is not on the disk, as [`Source::is_synthesized`] tells. A journal can record
    /// a file's runs without its nodes, and a replay then builds them in memory. The runs below such
    /// a node are exact.
    #[doc(alias = "is_synthesized")]
    #[must_use]
    pub const fn is_made_up(&self) -> bool {
        self.is_made_up
    }

    /// How many levels lie below the node. One of depth 0 points at data.
    #[must_use]
    pub const fn depth(&self) -> u16 {
        self.place.depth
    }

    /// The logical blocks that the node answers for, holes included.
    #[must_use]
    pub const fn logical_range(&self) -> Range<u64> {
        self.place.logical_range()
    }

    /// How many of its slots are in use.
    #[must_use]
    pub const fn entry_count(&self) -> u16 {
        self.entry_count
    }

    /// How many slots it has.
    #[must_use]
    pub const fn capacity(&self) -> u16 {
        self.capacity
    }

    /// The stored checksum; `None` for the root, an indirect block or a made-up node, and without
    /// `metadata_csum`.
    #[must_use]
    pub const fn checksum(&self) -> Option<u32> {
        self.checksum
    }
}

/// A tree's nodes, each before its children, in logical order. One that is damaged or unreadable
/// is [`Lost`] with all below it, and the walk goes on with the next.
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

/// The position of a walk over all nodes in a range, each before its children.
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

    /// Enters the next node.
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

    /// The next node to visit, or a bad pointer that has been passed. Before asking again, [enter](Self::enter) it or skip its range.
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

    /// Reads and verifies the node at `place`. If that fails, the walk skips what is lost.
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

    /// The node that was entered last.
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
        let is_made_up =
            !place.is_root && source.is_synthesized(root.geometry().offset_of(place.block));
        let has_checksum = root.checksums() != Checksums::Absent && !is_made_up;
        let checksum = tail.filter(|_| has_checksum).map(Tail::checksum);
        NodeInfo { place, entry_count, capacity, checksum, is_made_up }
    }
}

/// What [`Tree::survey`] finds.
pub(crate) enum TreePart<E> {
    /// A node below the root.
    Node(NodeInfo),
    /// As [`Tree::extents`] gives them, in logical order.
    Extent(Run),
    Lost(Lost<E>),
}

impl<S: Source> Tree<S> {
    /// Shows `visit` each part of the tree. A node that `guard` refuses is lost. A node below the
    /// root that `is_wanted` does not pick is skipped, with all below it.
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
        // A run of an indirect map, which the next pointer may continue.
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
