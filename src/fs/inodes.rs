//! Inodes by number.

use core::ops::RangeBounds;

use super::Filesystem;
use crate::error::Error;
use crate::inode::{Inode, Inodes};
use crate::run::half_open;
use crate::source::Source;

impl<S: Source> Filesystem<S> {
    /// The inode with this number.
    ///
    /// # Errors
    ///
    /// [`NoSuchInode`](crate::RequestError::NoSuchInode) or
    /// [`InodeNotInUse`](crate::RequestError::InodeNotInUse); or if the inode or its group's
    /// descriptor is damaged or cannot be read.
    #[doc(alias = "iget")]
    pub fn inode(&self, number: u32) -> Result<Inode<&S>, Error<S::Error>> {
        Inode::read(&self.source, &self.superblock, number, &mut None)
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
