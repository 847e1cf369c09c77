//! Checks which inodes a directory entry may refer to, following `ext4_lookup` and `__ext4_iget`.

use super::Filesystem;
use crate::dir::{DirEntry, Link, is_dots};
use crate::error::{Damage, Error, Fault, Structure};
use crate::inode::raw::InodeFlags;
use crate::inode::{FileKind, Inode, Life, ParsedInode};
use crate::source::Source;
use crate::volume::{Group, ROOT_INODE};

/// Text for an error message, describing the kind of inode that a directory entry should refer to.
pub(crate) type Expected = &'static str;

/// The "expected ..." text of the error for a directory that more than one entry refers to. Only code
/// that traverses directories can detect that, by reaching the directory a second time.
pub(crate) const ONE_NAME: Expected = "a directory that has no other hard link";

impl<S: Source> Filesystem<S> {
    /// The inode that a directory entry refers to. It is checked as by [`child`](Self::child), but the
    /// directory is not searched again. A symbolic link is not followed.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// for entry in fs.file("/")?.entries()? {
    ///     let entry = entry?;
    ///     println!("{}: {} bytes", entry.name().escape_ascii(), fs.inode_of(&entry)?.size());
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the inode is corrupt or cannot be read. The directory is [`Damaged`](Error::Damaged) if the
    /// entry refers to a free or deleted inode, to a reserved, quota, orphan-file or EA inode, or by an
    /// ordinary name to the root or to the directory itself.
    pub fn inode_of(&self, entry: &DirEntry) -> Result<Inode<&S>, Error<S::Error>> {
        self.child_at(entry.link, entry.directory, entry.name())
    }

    /// Reads and validates the inode that `link`, the entry for `name` in `directory`, refers to.
    pub(crate) fn child_at(
        &self,
        link: Link,
        directory: u32,
        name: &[u8],
    ) -> Result<Inode<&S>, Error<S::Error>> {
        self.named_inode(link, directory, &mut None, None, &mut |child| {
            !is_dots(name) && [ROOT_INODE, directory].contains(&child)
        })
    }

    /// Checks that a directory entry may refer to `inode`, which must not be a special, deleted or EA
    /// inode.
    #[inline]
    pub(crate) fn check_nameable(&self, inode: &ParsedInode) -> Result<(), Expected> {
        if inode.number != ROOT_INODE && !self.superblock.is_users_inode(inode.number) {
            Err("an inode that is not reserved for the filesystem")
        } else if inode.life == Life::Deleted {
            Err("an inode that has not been deleted")
        } else if inode.flags.has(InodeFlags::ATTRIBUTE_VALUE) {
            Err("a file, not an EA inode")
        } else {
            Ok(())
        }
    }

    /// Reads the inode that `link`, an entry of `directory`, refers to. If no entry may refer to that
    /// inode, `directory` is reported as corrupt. If the inode is a directory, `has_other_name` is
    /// called with its number, and must return whether it has already been reached by another entry.
    #[inline(never)]
    pub(super) fn named_inode(
        &self,
        link: Link,
        directory: u32,
        last_group: &mut Option<Group>,
        prefetched: Option<&[u8]>,
        has_other_name: &mut dyn FnMut(u32) -> bool,
    ) -> Result<Inode<&S>, Error<S::Error>> {
        let expected =
            match Inode::read(&self.source, &self.superblock, link.inode, last_group, prefetched) {
                Err(Error::Request(_)) => "an inode that is in use",
                Err(error) => return Err(error),
                Ok(inode) => match self.check_nameable(&inode.parsed) {
                    Err(expected) => expected,
                    Ok(()) if inode.kind() == FileKind::Directory && has_other_name(link.inode) => {
                        ONE_NAME
                    }
                    Ok(()) => return Ok(inode),
                },
            };
        Err(link.damage(directory, expected))
    }
}

impl Link {
    pub(super) fn damage<E>(self, directory: u32, expected: Expected) -> Error<E> {
        let fault = Fault::Field { field: "an entry's inode", found: self.inode.into(), expected };
        Damage::new(Structure::Directory, self.block, fault).in_inode(directory).into()
    }
}
