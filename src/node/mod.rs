//! Single nodes, as pure functions of their bytes and their place: are they valid, and what do
//! they say of a logical block?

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

/// A node of either kind, so that one walker serves extent trees and indirect maps.
#[derive(Clone, Copy)]
pub(crate) enum View<'a> {
    Extent(Node<'a>),
    Indirect(Pointers<'a>),
}

/// What one node says of a logical block in its range.
#[derive(Clone, Copy, Debug)]
pub(crate) enum NodeAnswer {
    /// The run from that block, which ends within this node.
    Complete(Run),
    /// The run from that block as far as this node can tell. Another node may continue it.
    MayContinue(Run),
    /// The child to ask.
    Child(Place),
    /// The block is under a pointer of an indirect map that breaks a rule.
    BadPointer,
}

/// A fault, and the entry that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flaw {
    pub entry: Option<u16>,
    pub fault: Fault,
}

/// Receives a node's flaws one by one. `Err` itself is one, and stops at the first.
pub(crate) type FlawSink<'a> = dyn FnMut(Flaw) -> Result<(), Flaw> + 'a;

impl Flaw {
    /// The damage of a node with this flaw. `structure` applies unless the node is a root.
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

/// What a parent says of a child: its physical block, its depth, and the logical blocks it
/// answers for. A node is valid only in its place; see [`Node`](crate::Node) for an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    /// For a root, the block of its inode, or 0 if that is not known.
    pub(crate) block: u64,
    pub(crate) start: u64,
    pub(crate) end: u64,
    pub(crate) depth: u16,
    pub(crate) is_root: bool,
    /// The indirect blocks above this one, or 0. They do not store their depth as extent nodes do,
    /// so a cycle can be seen only by comparing block numbers.
    pub(super) ancestors: [u32; 2],
    /// Whether adjacent pointers of an indirect block may be equal, as `make_ext4fs` leaves them in the
    /// resize inode.
    pub(crate) allows_twins: bool,
}

impl Place {
    /// The place of a node found some other way than through its parent, such as by scanning a
    /// disk. With `..` for `logical`, any keys are in bounds.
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

    /// How many levels lie below the node.
    #[must_use]
    pub const fn depth(&self) -> u16 {
        self.depth
    }

    /// The logical blocks that the node answers for, holes included.
    #[must_use]
    pub const fn logical_range(&self) -> Range<u64> {
        self.start..self.end
    }

    #[inline]
    pub(crate) fn contains(&self, block: u32) -> bool {
        self.logical_range().contains(&block.into())
    }
}
