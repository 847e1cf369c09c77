//! The answer to "whose block is this?".

use core::fmt;
use core::ops::Range;

use crate::run::{Run, RunKind};
use crate::volume::Table;

/// Consecutive physical blocks, and one of their owners.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Claim {
    pub(super) blocks: Range<u64>,
    pub(super) owner: Owner,
}

/// Which inode or table has the blocks of a [`Claim`], and for what. For the user who owns a file,
/// see [`Metadata::uid`](crate::Metadata::uid).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Owner {
    /// The contents of a file, directory or symbolic link, or of the journal.
    #[non_exhaustive]
    Data {
        /// The inode's number.
        inode: u32,
        /// The logical blocks and the state of exactly the claim's blocks. It is never a hole.
        run: Run,
    },
    /// A node of an extent tree, or an indirect block.
    #[non_exhaustive]
    Node {
        /// The inode's number.
        inode: u32,
        /// How many levels lie below the node.
        depth: u16,
    },
    /// A block that a tree points at for a node, but that is damaged or cannot be read.
    #[non_exhaustive]
    DamagedNode {
        /// The inode's number.
        inode: u32,
    },
    /// A block of extended attributes, which several inodes may share.
    #[non_exhaustive]
    Attributes {
        /// The inode's number.
        inode: u32,
    },
    /// One of the filesystem's own structures.
    Table(Table),
    /// A tree node or directory block that is not on the disk. A replay has built it in memory,
    /// in a block that is free or holds a node that this one replaces.
    #[non_exhaustive]
    MadeUp {
        /// The inode's number.
        inode: u32,
    },
}

impl Claim {
    /// The physical blocks. There is at least one.
    #[must_use]
    pub fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }

    /// Who has them.
    #[must_use]
    pub const fn owner(&self) -> &Owner {
        &self.owner
    }

    /// The owner's inode number, unless it is a table.
    #[must_use]
    pub const fn inode(&self) -> Option<u32> {
        match self.owner {
            Owner::Data { inode, .. }
            | Owner::Node { inode, .. }
            | Owner::DamagedNode { inode }
            | Owner::MadeUp { inode }
            | Owner::Attributes { inode } => Some(inode),
            Owner::Table(_) => None,
        }
    }
}

/// The owner, such as `inode 12, logical block 18, written` or `inode table of group 0`.
impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.owner {
            Owner::Data { inode, run } => {
                let is_written = matches!(run.kind(), RunKind::Written { .. });
                let state = if is_written { "written" } else { "unwritten" };
                let (first, last) = (run.logical(), run.end() - 1);
                match run.length() {
                    1 => write!(f, "inode {inode}, logical block {first}, {state}"),
                    _ => write!(f, "inode {inode}, logical blocks {first} to {last}, {state}"),
                }
            }
            Owner::Node { inode, depth } => write!(f, "inode {inode}, tree node at depth {depth}"),
            Owner::DamagedNode { inode } => write!(f, "inode {inode}, damaged tree node"),
            Owner::Attributes { inode } => write!(f, "inode {inode}, extended attributes"),
            Owner::Table(table) => table.fmt(f),
            Owner::MadeUp { inode } => {
                write!(f, "inode {inode}, made up by the replay, not on the disk")
            }
        }
    }
}
