//! The walk over a tree's own nodes.

use core::iter::FusedIterator;
use core::ops::Range;

use super::held_nodes::HeldNodes;
use super::view::View;
use super::{Lost, Root};
use crate::checksum::Checksums;
use crate::debug::debug_fields;
use crate::node::{Found, Place};
use crate::raw::Tail;
use crate::repeat_guard::RepeatGuard;
use crate::source::{Internal, Source};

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
    fn new(view: View<'_>, place: Place, checksums: Checksums, is_made_up: bool) -> Self {
        let ((entry_count, capacity), tail) = match view {
            View::Extent(node) => {
                ((node.header().entry_count(), node.header().capacity()), node.tail())
            }
            View::Indirect(pointers) => (pointers.fill(), None),
        };
        let checksum =
            tail.filter(|_| checksums != Checksums::Absent && !is_made_up).map(Tail::checksum);
        Self { place, entry_count, capacity, checksum, is_made_up }
    }

    /// The physical block that holds the node; `None` for the root, which lies in the inode, and
    /// for a node that [is made up](Self::is_made_up).
    #[must_use]
    pub fn block(&self) -> Option<u64> {
        (!self.place.is_root && !self.is_made_up).then_some(self.place.block)
    }

    /// Whether the node is not on the disk. A journal can record a file's runs without its nodes,
    /// and a replay then builds them in memory. The runs below such a node are exact.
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
    pub(super) held: HeldNodes<S::Bytes>,
    pub(super) source: S,
    pub(super) repeats: RepeatGuard,
    /// The logical blocks whose nodes are still to be visited.
    pub(super) rest: Range<u64>,
    is_at_root: bool,
}

debug_fields!(Nodes<S: Source>, |nodes| { root: nodes.held.root, rest: nodes.rest });

impl<S: Source> Nodes<S> {
    #[inline]
    pub(super) fn new(root: Root, source: S, blocks: Range<u64>) -> Self {
        Self {
            held: HeldNodes::new(root),
            source,
            repeats: RepeatGuard::default(),
            rest: blocks,
            is_at_root: true,
        }
    }

    #[inline]
    pub(super) fn is_finished(&self) -> bool {
        self.rest.is_empty()
    }

    /// The next node to visit. Before asking again, load it or [skip](Self::skip_to) it.
    pub(super) fn next_place(&mut self) -> Option<Place> {
        if core::mem::take(&mut self.is_at_root) {
            return Some(self.held.root.place());
        }
        while !self.rest.is_empty() {
            let block = self.rest.start as u32;
            let (view, place) = self.held.nearest(block);
            self.rest.start = match view.locate(block) {
                Found::Child(child) => return Some(child),
                _ if place.depth == 0 => place.end,
                Found::Whole(run) | Found::Open(run) => run.end(),
            };
        }
        None
    }

    pub(super) fn skip_to(&mut self, block: u64) {
        (self.rest.start, self.is_at_root) = (block, false);
    }
}

impl<S: Source> Iterator for Nodes<S> {
    type Item = Result<NodeInfo, Lost<S::Error>>;

    fn next(&mut self) -> Option<Self::Item> {
        let place = self.next_place()?;
        let loaded = if place.is_root {
            self.held.root.verdict_as_loss()
        } else {
            self.held.load(&self.source, place, self.rest.start, &mut self.repeats)
        };
        let offset = self.held.root.geometry().offset_of(place.block);
        Some(match loaded {
            Ok(()) => Ok(NodeInfo::new(
                self.held.nearest(self.rest.start as u32).0,
                place,
                self.held.root.checksums(),
                !place.is_root && self.source.is_made_up(offset, Internal),
            )),
            Err(lost) => {
                self.skip_to(lost.logical_range().end);
                Err(lost)
            }
        })
    }
}

impl<S: Source> FusedIterator for Nodes<S> {}
