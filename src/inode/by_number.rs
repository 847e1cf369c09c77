//! Reading one inode.

use super::raw::RawStat;
use super::{Inode, InodeSlot};
use crate::error::{Error, RequestError};
use crate::source::{FullRead, Source};
use crate::volume::{Group, Superblock};

impl<'a, S: Source> Inode<&'a S> {
    /// `last_group` spares the next call its descriptor, if that is the same.
    pub(crate) fn read(
        source: &'a S,
        superblock: &Superblock,
        number: u32,
        last_group: &mut Option<Group>,
    ) -> Result<Self, Error<S::Error>> {
        if !(1..=superblock.inode_count).contains(&number) {
            return Err(
                RequestError::NoSuchInode { inode: number, count: superblock.inode_count }.into()
            );
        }
        let not_in_use = || Err(RequestError::InodeNotInUse { inode: number }.into());
        let (group, index) = (
            (number - 1) / superblock.inodes_per_group,
            (number - 1) % superblock.inodes_per_group,
        );
        let group = match last_group {
            Some(last) if last.number == group => last,
            _ => last_group.insert(Group::read(source, superblock, group).map_err(|error| {
                match error {
                    Error::Damaged(damage) => damage.in_inode(number).into(),
                    other => other,
                }
            })?),
        };
        let is_in_unused_part = index >= group.initialised;
        if is_in_unused_part && !group.may_hide_inodes() {
            return not_in_use();
        }
        let offset = group.inode_offset(superblock, index);
        let bytes = FullRead::fetch(source, offset, superblock.inode_len)?;
        let slot = InodeSlot::new(bytes.get(), number, offset, superblock);
        let is_marked =
            || group.read_inode_bitmap(source, superblock).map(|bitmap| bitmap.has(index));
        let is_in_use = if is_in_unused_part {
            slot.is_in_use_in_unused_part(is_marked()?, group.is_outgrown(source, superblock)?)
        } else {
            slot.is_in_use(is_marked)?
        };
        if !is_in_use {
            return not_in_use();
        }
        Ok(Self { source, parsed: slot.verify()?, stat: Some(RawStat::of(bytes.get())) })
    }
}
