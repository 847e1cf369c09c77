//! A node of either kind of tree.

use crate::node::{Found, Node, Pointers};

/// Lets one walker serve extent trees and indirect maps.
#[derive(Clone, Copy)]
pub(crate) enum View<'a> {
    Extent(Node<'a>),
    Indirect(Pointers<'a>),
}

impl View<'_> {
    #[inline(always)]
    pub fn locate(&self, block: u32) -> Found {
        match self {
            Self::Extent(node) => node.locate(block),
            Self::Indirect(pointers) => pointers.locate(block),
        }
    }
}
