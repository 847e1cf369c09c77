//! The answer to "whose block is this?", and the compact form in which it is stored.

use core::fmt;
use core::ops::Range;

use crate::run::{Run, RunKind};
use crate::volume::{Table, TableKind};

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

/// One extent, node or attribute block; or the tables of one kind of consecutive groups, where
/// they lie end to end as they do under `flex_bg`.
#[derive(Clone, Copy)]
pub(super) struct PackedClaim {
    pub start: u64,
    length: u32,
    /// The inode's number, or the first table's group.
    number: u32,
    /// For data, the first logical block. For tables, the length of each.
    detail: u32,
    pub role: Role,
}

// With the room that the list keeps for growing, this makes at most 32 bytes an extent.
const _: () = assert!(size_of::<PackedClaim>() <= 24);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Data { is_written: bool, is_directory: bool },
    Node { depth: u16 },
    DamagedNode,
    MadeUp,
    Attributes,
    Table(TableKind),
}

impl PackedClaim {
    /// `None` for a hole.
    #[inline]
    pub fn data(inode: u32, run: Run, is_directory: bool) -> Option<Self> {
        let (start, is_written) = match run.kind() {
            RunKind::Written { physical } => (physical, true),
            RunKind::Unwritten { physical } => (physical, false),
            RunKind::Hole => return None,
        };
        let role = Role::Data { is_written, is_directory };
        Some(Self {
            start,
            length: run.length() as u32,
            number: inode,
            detail: run.logical(),
            role,
        })
    }

    /// A node, an attribute block or a made-up block.
    pub fn block(inode: u32, block: u64, role: Role) -> Self {
        Self { start: block, length: 1, number: inode, detail: 0, role }
    }

    pub fn table(table: &Table) -> Self {
        let Range { start, end } = table.blocks();
        let length = (end - start) as u32;
        Self {
            start,
            length,
            number: table.group(),
            detail: length,
            role: Role::Table(table.kind()),
        }
    }

    /// Takes in the record of one table, if that continues this record's tables.
    pub fn absorb(&mut self, next: &Self) -> bool {
        let continues = (next.role, next.detail, next.start)
            == (self.role, self.detail, self.end())
            && next.number.checked_sub(self.number) == Some(self.length / self.detail);
        let length = self.length.checked_add(next.length).filter(|_| continues);
        self.length = length.unwrap_or(self.length);
        length.is_some()
    }

    #[inline]
    pub fn end(&self) -> u64 {
        self.start + u64::from(self.length)
    }

    /// `None` for tables.
    #[inline]
    pub fn inode(&self) -> Option<u32> {
        (!matches!(self.role, Role::Table(_))).then_some(self.number)
    }

    /// The first claim on `blocks`, which must overlap the record. Only tables can make more.
    pub fn first_claim(&self, blocks: Range<u64>) -> Claim {
        let (start, mut end) = (self.start.max(blocks.start), self.end().min(blocks.end));
        let (inode, skipped) = (self.number, (start - self.start) as u32);
        let owner = match self.role {
            Role::Data { is_written, .. } => {
                let kind = if is_written {
                    RunKind::Written { physical: start }
                } else {
                    RunKind::Unwritten { physical: start }
                };
                Owner::Data { inode, run: Run::new(self.detail + skipped, end - start, kind) }
            }
            Role::Node { depth } => Owner::Node { inode, depth },
            Role::DamagedNode => Owner::DamagedNode { inode },
            Role::MadeUp => Owner::MadeUp { inode },
            Role::Attributes => Owner::Attributes { inode },
            Role::Table(kind) => {
                let first = start - u64::from(skipped % self.detail);
                let blocks = first..first + u64::from(self.detail);
                end = end.min(blocks.end);
                Owner::Table(Table { kind, group: self.number + skipped / self.detail, blocks })
            }
        };
        Claim { blocks: start..end, owner }
    }

    /// All of its claims on `blocks`.
    pub fn claims(self, blocks: Range<u64>) -> impl Iterator<Item = Claim> {
        let mut rest = self.start.max(blocks.start)..self.end().min(blocks.end);
        core::iter::from_fn(move || {
            let claim = (!rest.is_empty()).then(|| self.first_claim(rest.clone()))?;
            rest.start = claim.blocks.end;
            Some(claim)
        })
    }
}
