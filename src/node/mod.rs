//! Validates a single tree node, and looks up a logical block in it. Both are pure functions of the
//! node's bytes and its [`Place`] in the tree.

mod extent;
mod fast_check;
mod indirect;
mod rules;

pub use extent::{Entries, Node};

pub(crate) use extent::run_among;
pub(crate) use indirect::Pointers;
pub(crate) use rules::{is_salvageable, physical_fault};

use core::ops::{Range, RangeBounds};

use crate::error::{Damage, Fault, Structure};
use crate::ranges::half_open;
use crate::run::{LOGICAL_END, Run};

/// An extent tree node or an indirect block, so that the same traversal code serves both formats.
#[derive(Clone, Copy)]
pub(crate) enum View<'a> {
    Extent(Node<'a>),
    Indirect(Pointers<'a>),
}

/// The result of looking up a logical block in a single node whose range contains it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum NodeAnswer {
    /// The run that starts at the requested block. The run ends within this node.
    Complete(Run),
    /// The run that starts at the requested block, as far as this node maps it. Another node may
    /// continue the run.
    MayContinue(Run),
    /// The lookup must descend into this child node.
    Child(Place),
    /// The requested block is mapped through an invalid pointer in an indirect map.
    BadPointer,
}

/// A fault found in a node, with the index of the offending entry if there is one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flaw {
    pub entry: Option<u16>,
    pub fault: Fault,
}

/// A callback that receives each flaw of a node, and returns `Err` to stop. Pass `Err` itself as
/// the callback to stop at the first flaw.
pub(crate) type FlawSink<'a> = dyn FnMut(Flaw) -> Result<(), Flaw> + 'a;

impl Flaw {
    /// Converts the flaw to a [`Damage`] report for the node at `place`. A root node is reported as
    /// [`Structure::Root`], and any other as `structure`.
    #[cold]
    pub(crate) fn at(self, place: &Place, structure: Structure) -> Damage {
        let structure = if place.is_root { Structure::Root } else { structure };
        Damage::new(structure, place.block, self.fault)
            .at_entry(self.entry)
            .losing(place.logical_range())
    }
}

impl From<Fault> for Flaw {
    fn from(fault: Fault) -> Self {
        Self { entry: None, fault }
    }
}

/// A node's position in its tree, as given by its parent: its physical block, its depth, and the
/// logical blocks it covers. A node is validated against its `Place`; see [`Node`] for
/// an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    /// The node's physical block. For a root, the block that holds the inode, or 0 if that is
    /// unknown.
    pub(crate) block: u64,
    pub(crate) start: u64,
    pub(crate) end: u64,
    pub(crate) depth: u16,
    pub(crate) is_root: bool,
    /// The block numbers of the node's parent and grandparent indirect blocks, or 0 for none.
    /// Unlike extent nodes, indirect blocks do not store their depth, so a cycle can be detected
    /// only by comparing block numbers.
    pub(super) ancestors: [u32; 2],
    /// Whether adjacent pointers of an indirect block may be equal, as `make_ext4fs` leaves them in the
    /// resize inode.
    pub(crate) allows_twins: bool,
}

impl Place {
    /// Creates the `Place` of a node that was not reached through its parent, such as one found by
    /// scanning a disk. Pass `..` for `logical` to accept entries for any logical block.
    #[must_use]
    pub fn new(block: u64, depth: u16, logical: impl RangeBounds<u64>) -> Self {
        Self::child(block, depth, half_open(&logical, LOGICAL_END))
    }

    #[inline]
    pub(super) const fn child(block: u64, depth: u16, logical: Range<u64>) -> Self {
        Self {
            block,
            start: logical.start,
            end: logical.end,
            depth,
            is_root: false,
            ancestors: [0; 2],
            allows_twins: false,
        }
    }

    #[inline]
    pub(crate) const fn root(inode_block: u64, depth: u16) -> Self {
        Self { is_root: true, ..Self::child(inode_block, depth, 0..LOGICAL_END) }
    }

    /// The physical block that holds the node.
    #[must_use]
    pub const fn block(&self) -> u64 {
        self.block
    }

    /// The number of tree levels below the node: 0 for a leaf.
    #[must_use]
    pub const fn depth(&self) -> u16 {
        self.depth
    }

    /// The range of logical blocks that the node covers, holes included.
    #[must_use]
    pub const fn logical_range(&self) -> Range<u64> {
        self.start..self.end
    }

    #[inline]
    pub(crate) fn contains(&self, block: u32) -> bool {
        self.logical_range().contains(&block.into())
    }
}
