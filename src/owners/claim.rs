//! [`Claim`], which describes the owner of a range of blocks, and its compact storage form.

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

/// The inode or metadata table that owns the blocks of a [`Claim`], and what it uses them for. For
/// the user who owns a file, see [`Metadata::uid`](crate::Metadata::uid).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Owner {
    /// The contents of a file, directory or symbolic link, or of the journal.
    #[non_exhaustive]
    Data {
        /// The number of the inode that owns the blocks.
        inode: u32,
        /// The file's mapping of exactly the claimed blocks: their logical range, and whether they
        /// are written. Never a hole.
        run: Run,
    },
    /// A node of an extent tree, or an indirect block.
    #[non_exhaustive]
    Node {
        /// The number of the inode that owns the blocks.
        inode: u32,
        /// The number of tree levels below the node (`eh_depth` in an extent tree).
        depth: u16,
    },
    /// A block that an inode's tree references as a node, but that is damaged or unreadable.
    #[non_exhaustive]
    DamagedNode {
        /// The number of the inode that owns the blocks.
        inode: u32,
    },
    /// A block of extended attributes, which several inodes may share.
    #[non_exhaustive]
    #[doc(alias = "xattr")]
    Attributes {
        /// The number of the inode that owns the blocks.
        inode: u32,
    },
    /// One of the filesystem's own structures, such as a superblock, a bitmap or an inode table.
    Table(Table),
    /// A tree node or directory block that fast-commit replay synthesized in memory. On disk, the
    /// block is free, or holds an old node that was replaced.
    #[non_exhaustive]
    #[doc(alias = "synthesized")]
    MadeUp {
        /// The number of the inode that owns the blocks.
        inode: u32,
    },
}

impl Claim {
    /// The claimed physical blocks. The range is never empty.
    #[must_use]
    pub fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }

    /// The owner of the claimed blocks.
    #[must_use]
    pub const fn owner(&self) -> &Owner {
        &self.owner
    }

    /// The owner's inode number, or `None` if the owner is a metadata table.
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

/// Describes the owner, as in `inode 12, logical block 18, written` or `inode table of group 0`.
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
                write!(f, "inode {inode}, synthesized by fast-commit replay, not on the disk")
            }
        }
    }
}

/// An *ownership record*: the compact stored form of a [`Claim`], which says who uses the blocks of
/// one extent, tree node, xattr block or metadata table. One record can also cover the same kind of
/// table for consecutive groups, if the tables are contiguous, as under `flex_bg`.
#[derive(Clone, Copy)]
pub(super) struct PackedClaim {
    pub start: u64,
    length: u32,
    /// The owner's inode number or, for metadata tables, the block group of the first table.
    number: u32,
    /// For file data, the first logical block. For metadata tables, the length of each table in
    /// blocks.
    detail: u32,
    pub role: Role,
}

// Records are collected in a vector that grows by a quarter at a time. At 24 bytes each, memory use
// stays within 32 bytes for each extent, spare capacity included.
const _: () = assert!(size_of::<PackedClaim>() <= 24);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Data { is_written: bool, is_directory: bool },
    Node { depth: u16 },
    DamagedNode,
    Synthesized,
    Attributes,
    Table(TableKind),
}

impl PackedClaim {
    /// Creates the record for a run of file data. Returns `None` for a hole.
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

    /// Creates the record for a single block: a tree node, an xattr block or a synthesized block.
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

    /// Extends this record by the single table in `next`, if that table is of the same kind and
    /// size, belongs to the next group, and follows directly on disk. Returns whether it was
    /// merged.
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

    /// The owner's inode number, or `None` for metadata tables.
    #[inline]
    pub fn inode(&self) -> Option<u32> {
        (!matches!(self.role, Role::Table(_))).then_some(self.number)
    }

    /// Unpacks this record into a [`Claim`], clipped to `blocks`, which must overlap the record. If
    /// the record covers the tables of several groups, the claim is for the first table in
    /// `blocks`.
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
            Role::Synthesized => Owner::MadeUp { inode },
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

    /// Unpacks this record into [`Claim`]s, each clipped to `blocks`. There are several only if the
    /// record covers the tables of several groups.
    pub fn claims(self, blocks: Range<u64>) -> impl Iterator<Item = Claim> {
        let mut rest = self.start.max(blocks.start)..self.end().min(blocks.end);
        core::iter::from_fn(move || {
            let claim = (!rest.is_empty()).then(|| self.first_claim(rest.clone()))?;
            rest.start = claim.blocks.end;
            Some(claim)
        })
    }
}
