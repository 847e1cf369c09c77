//! Single nodes, as pure functions of their bytes and their place: are they valid, and what do
//! they say of a logical block?

mod extent;
mod fast_check;
mod indirect;
mod place;
mod rules;

pub use extent::{Entries, Node};
pub use place::Place;

pub(crate) use extent::locate_in_leaves;
pub(crate) use indirect::Pointers;
pub(crate) use rules::physical_fault;

use crate::error::{Damage, Fault, Structure};
use crate::run::Run;

/// A node of either kind, so that one walker serves extent trees and indirect maps.
#[derive(Clone, Copy)]
pub(crate) enum View<'a> {
    Extent(Node<'a>),
    Indirect(Pointers<'a>),
}

impl View<'_> {
    /// What the node says of `block`, which must be in its range.
    #[inline(always)]
    pub fn locate(&self, block: u32) -> Found {
        match self {
            Self::Extent(node) => node.locate(block),
            Self::Indirect(pointers) => pointers.locate(block),
        }
    }
}

/// What one node says of a logical block in its range.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Found {
    /// The run from that block, which ends within this node.
    Whole(Run),
    /// The run from that block as far as this node can tell. Another node may continue it.
    Open(Run),
    /// The child to ask.
    Child(Place),
}

/// A fault, and the entry that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flaw {
    pub entry: Option<u16>,
    pub fault: Fault,
}

/// Receives a node's flaws one by one. `Err` itself is one, and stops at the first.
pub(crate) type Report<'a> = dyn FnMut(Flaw) -> Result<(), Flaw> + 'a;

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
