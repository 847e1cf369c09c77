//! Where a node sits in its tree.

use core::ops::{Range, RangeBounds};

use crate::run::{LOGICAL_END, half_open};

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
