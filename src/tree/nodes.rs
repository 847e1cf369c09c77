//! The walk over a tree's own nodes.

use core::iter::FusedIterator;
use core::ops::Range;

use super::{Lost, Position, Root};
use crate::checksum::Checksums;
use crate::debug::debug_fields;
use crate::node::{Found, Place, View};
use crate::raw::Tail;
use crate::repeat_guard::RepeatGuard;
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
        Self { walk: NodeWalk::new(root, blocks), source, guard: RepeatGuard::default() }
    }
}

impl<S: Source> Iterator for Nodes<S> {
    type Item = Result<NodeInfo, Lost<S::Error>>;

    fn next(&mut self) -> Option<Self::Item> {
        let place = self.walk.next_place()?;
        Some(self.walk.enter(&self.source, &mut self.guard, place))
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

    /// The next node to visit. Before asking again, [enter](Self::enter) it or skip its range.
    pub fn next_place(&mut self) -> Option<Place> {
        if core::mem::take(&mut self.is_at_root) {
            return Some(self.position.root.place());
        }
        while !self.rest.is_empty() {
            let block = self.rest.start as u32;
            let (view, place) = self.position.nearest(block);
            self.rest.start = match view.locate(block) {
                Found::Child(child) => return Some(child),
                _ if place.depth == 0 => place.end,
                Found::Whole(run) | Found::Open(run) => run.end(),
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
            root.verdict().map_err(Into::into)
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
        self.position.nearest(self.rest.start as u32).0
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
