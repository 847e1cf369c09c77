//! The compact form in which claims are stored.

use core::ops::Range;

use super::{Claim, Owner};
use crate::run::{Run, RunKind};
use crate::volume::{Table, TableKind};

/// One extent, node or attribute block; or the tables of one kind of consecutive groups, where
/// they lie end to end as they do under `flex_bg`.
#[derive(Clone, Copy)]
pub(super) struct Record {
    pub start: u64,
    length: u32,
    /// The inode's number, or the first table's group.
    number: u32,
    /// For data, the first logical block. For tables, the length of each.
    detail: u32,
    pub role: Role,
}

// With the room that the list keeps for growing, this makes at most 32 bytes an extent.
const _: () = assert!(size_of::<Record>() <= 24);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Data { is_written: bool, is_directory: bool },
    Node { depth: u16 },
    DamagedNode,
    MadeUp,
    Attributes,
    Table(TableKind),
}

impl Record {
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
