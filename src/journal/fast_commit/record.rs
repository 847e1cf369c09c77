//! What one record of a fast commit says.

use alloc::vec::Vec;

use crate::dir::check_name;
use crate::error::Fault;
use crate::inode::InodeSlot;
use crate::journal::raw::RawFastRecord as Raw;
use crate::layout::{part, read_padded};
use crate::node::physical_fault;
use crate::raw::Leaf;
use crate::run::{LOGICAL_END, Run};
use crate::volume::Superblock;

pub(super) struct Record {
    pub inode: u32,
    pub change: Change,
}

pub(super) enum Change {
    /// The file has this extent, whatever it had in those logical blocks before.
    Extent(Leaf),
    Hole(Run),
    /// The first bytes of the inode, or all.
    Inode(Vec<u8>),
    Name {
        action: Action,
        directory: u32,
        name: Vec<u8>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    /// As `Link`, for a file's first name.
    Create,
    Link,
    Unlink,
}

impl Record {
    /// `None` if the record changes nothing. The length of `value` must be right for `tag`.
    pub fn parse(tag: u16, value: &[u8]) -> Option<Self> {
        let [first, second, third] = read_padded::<[[u8; 4]; 3]>(value).map(u32::from_le_bytes);
        let of_first = |change| Some(Self { inode: first, change });
        let named = |action| {
            let name = part(value, 8..).to_vec();
            let is_ordinary = !matches!(&name[..], b"." | b"..");
            is_ordinary.then_some(Self {
                inode: second,
                change: Change::Name { action, directory: first, name },
            })
        };
        match tag {
            Raw::ADD_RANGE => {
                let extent: Leaf = read_padded(part(value, 4..));
                of_first(Change::Extent(extent)).filter(|_| extent.length() > 0)
            }
            Raw::DELETE_RANGE if third > 0 => {
                let end = LOGICAL_END.min(u64::from(second) + u64::from(third));
                of_first(Change::Hole(Run::hole(second, end)))
            }
            Raw::INODE => of_first(Change::Inode(part(value, 4..).to_vec())),
            Raw::CREATE => named(Action::Create),
            Raw::LINK => named(Action::Link),
            Raw::UNLINK => named(Action::Unlink),
            _ => None,
        }
    }

    /// Its inode, and any directory.
    pub fn inodes(&self) -> impl Iterator<Item = u32> {
        let directory =
            if let Change::Name { directory, .. } = self.change { Some(directory) } else { None };
        directory.into_iter().chain([self.inode])
    }

    /// Holds an extent, an inode or a name to the rules for one that is on the disk.
    pub fn check(&self, superblock: &Superblock) -> Result<(), Fault> {
        match &self.change {
            Change::Extent(extent) => {
                let (logical, length) = (extent.logical(), extent.length());
                logical
                    .checked_add(length.into())
                    .ok_or(Fault::LogicalOverflow { logical, length })?;
                physical_fault(extent.physical(), length.into(), superblock.geometry)
                    .map_or(Ok(()), Err)
            }
            Change::Inode(bytes) => {
                let mut bytes = bytes.clone();
                bytes.resize(superblock.inode_len, 0);
                let slot = InodeSlot::new(&bytes, self.inode, 0, superblock);
                if slot.raw.links_count == 0 {
                    return Ok(());
                }
                slot.parse_fields().map(drop)
            }
            Change::Name { name, .. } => check_name(name),
            Change::Hole(_) => Ok(()),
        }
    }
}
