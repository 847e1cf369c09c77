//! Identifies special inodes, such as the journal and the quota files.

use core::fmt;

use super::Filesystem;
use crate::inode::Inode;
use crate::inode::raw::InodeFlags;
use crate::source::Source;
use crate::volume::{BAD_BLOCKS_INODE, BOOT_LOADER_INODE, RESIZE_INODE, ROOT_INODE};

/// The purpose of a special inode, from [`Filesystem::role_of`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InodeRole {
    /// The jbd2 journal.
    Journal,
    /// The resize inode, which maps the blocks that are reserved for more group descriptors.
    Resize,
    /// The quota file for users.
    UserQuota,
    /// The quota file for groups.
    GroupQuota,
    /// The quota file for projects.
    ProjectQuota,
    /// The orphan file, which lists the inodes that are being deleted or truncated.
    OrphanFile,
    /// An EA inode, which holds the value of an extended attribute.
    #[doc(alias("ea_inode", "xattr"))]
    AttributeValue,
    /// The inode that owns the device's bad blocks.
    BadBlocks,
    /// The inode that is reserved for a boot loader.
    BootLoader,
    /// Any other inode below `s_first_ino`.
    Reserved,
}

/// Formats the role in words, such as `journal` or `user quota file`.
impl fmt::Display for InodeRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Journal => "journal",
            Self::Resize => "resize inode",
            Self::UserQuota => "user quota file",
            Self::GroupQuota => "group quota file",
            Self::ProjectQuota => "project quota file",
            Self::OrphanFile => "orphan file",
            Self::AttributeValue => "EA inode",
            Self::BadBlocks => "bad blocks inode",
            Self::BootLoader => "boot loader inode",
            Self::Reserved => "reserved inode",
        })
    }
}

impl<S: Source> Filesystem<S> {
    /// Returns the special purpose of `inode`, or `None` for the root directory and ordinary files. Does
    /// no I/O.
    ///
    /// No directory entry refers to a special inode. The exception is a journal that was added to a
    /// mounted filesystem, which is visible as `/.journal` until the next `e2fsck`.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// for inode in fs.inodes() {
    ///     let inode = inode?;
    ///     if let Some(role) = fs.role_of(&inode) {
    ///         println!("inode {} is the {role}", inode.number());
    ///     }
    /// }
    /// assert_eq!(fs.role_of(&fs.file("/sparse")?), None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn role_of<T>(&self, inode: &Inode<T>) -> Option<InodeRole> {
        let superblock = &self.superblock;
        let [user_quota, group_quota, project_quota] = superblock.quota_inodes;
        Some(match inode.number() {
            ROOT_INODE => return None,
            number if number == superblock.journal_inode() => InodeRole::Journal,
            number if number == user_quota => InodeRole::UserQuota,
            number if number == group_quota => InodeRole::GroupQuota,
            number if number == project_quota => InodeRole::ProjectQuota,
            number if number == superblock.orphan_file => InodeRole::OrphanFile,
            BAD_BLOCKS_INODE => InodeRole::BadBlocks,
            BOOT_LOADER_INODE => InodeRole::BootLoader,
            RESIZE_INODE => InodeRole::Resize,
            number if number < superblock.first_ordinary_inode => InodeRole::Reserved,
            _ if inode.parsed.flags.has(InodeFlags::ATTRIBUTE_VALUE) => InodeRole::AttributeValue,
            _ => return None,
        })
    }
}
