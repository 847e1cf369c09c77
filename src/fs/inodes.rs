//! Inodes by number.

use core::ops::RangeBounds;

use super::Filesystem;
use crate::error::{Error, RequestError};
use crate::inode::raw::RawStat;
use crate::inode::{Inode, InodeSlot, Inodes};
use crate::run::half_open;
use crate::source::{FullRead, Source};
use crate::volume::Group;

impl<S: Source> Filesystem<S> {
    /// The inode with this number.
    ///
    /// # Errors
    ///
    /// [`RequestError::NoSuchInode`] or [`RequestError::InodeNotInUse`]; or if the inode or its
    /// group's descriptor is damaged or cannot be read.
    pub fn inode(&self, number: u32) -> Result<Inode<&S>, Error<S::Error>> {
        self.inode_near(number, &mut None)
    }

    /// `last_group` spares the next call its descriptor, if that is the same.
    pub(super) fn inode_near(
        &self,
        number: u32,
        last_group: &mut Option<Group>,
    ) -> Result<Inode<&S>, Error<S::Error>> {
        let (source, superblock) = (&self.source, &self.superblock);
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
        Ok(Inode { source, parsed: slot.verify()?, stat: Some(RawStat::of(bytes.get())) })
    }

    /// All inodes in use.
    pub fn inodes(&self) -> Inodes<'_, S> {
        self.inodes_in(..)
    }

    /// The inodes in use within a range of numbers. Threads can scan one range each.
    pub fn inodes_in(&self, numbers: impl RangeBounds<u32>) -> Inodes<'_, S> {
        Inodes::new(
            &self.source,
            &self.superblock,
            half_open(&numbers, u64::from(self.superblock.inode_count) + 1),
        )
    }
}
