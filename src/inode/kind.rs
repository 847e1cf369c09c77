//! What an inode is, how its data is stored, and its flags.

use super::raw::{InodeFlags, file_type};
use crate::raw::ROOT_LEN;

/// What kind of file an [`Inode`](crate::Inode) is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileKind {
    /// A regular file. So are the journal and the filesystem's other own files, which
    /// [`Filesystem::role_of`](crate::Filesystem::role_of) tells apart.
    Regular,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
}

impl FileKind {
    /// The file type in `i_mode`, if it is one of the seven.
    #[inline]
    pub(super) const fn from_mode(mode: u16) -> Option<Self> {
        Some(match mode >> 12 {
            file_type::REGULAR => Self::Regular,
            file_type::DIRECTORY => Self::Directory,
            file_type::SYMLINK => Self::Symlink,
            file_type::CHAR_DEVICE => Self::CharDevice,
            file_type::BLOCK_DEVICE => Self::BlockDevice,
            file_type::FIFO => Self::Fifo,
            file_type::SOCKET => Self::Socket,
            _ => return None,
        })
    }
}

/// What an [`Inode`](crate::Inode)'s `i_block` holds. One filesystem may have all of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Storage {
    /// The root of an extent tree.
    Extents,
    /// The root of an indirect map, as in ext2 and ext3.
    Indirect,
    /// The data itself, which may go on in the rest of the inode.
    Inline,
    /// The target of a symbolic link.
    ShortSymlink,
    /// A device number, or nothing: the inode is a device, FIFO or socket.
    Special,
}

impl Storage {
    /// What `i_block` holds, from an inode's `i_mode`, `i_flags` and size in bytes. This is for a driver
    /// that finds its own inodes: the extents flag alone does not tell.
    ///
    /// `None` if the mode has no file type, or if the flags call for both inline data and extents.
    ///
    /// A symbolic link of under 60 bytes is taken to be in `i_block`, where Linux puts it. A few old
    /// filesystems have such a link in a block. Only [`Inode::storage`](crate::Inode::storage) finds
    /// those, because that takes `i_blocks` and the superblock.
    ///
    /// ```
    /// use ext4_extents::Storage;
    ///
    /// assert_eq!(Storage::from_fields(0o100_644, 0x8_0000, 5000), Some(Storage::Extents));
    /// assert_eq!(Storage::from_fields(0o100_644, 0, 5000), Some(Storage::Indirect));
    /// assert_eq!(Storage::from_fields(0o120_777, 0, 6), Some(Storage::ShortSymlink));
    /// assert_eq!(Storage::from_fields(0o060_660, 0, 0), Some(Storage::Special));
    /// ```
    #[must_use]
    pub fn from_fields(mode: u16, flags: u32, size: u64) -> Option<Self> {
        Self::choose(FileKind::from_mode(mode)?, InodeFlags(flags), || size < ROOT_LEN as u64)
    }

    /// `None` if the flags contradict each other. `is_short` is asked only about a symbolic link.
    #[inline(always)]
    pub(super) fn choose(
        kind: FileKind,
        flags: InodeFlags,
        is_short: impl FnOnce() -> bool,
    ) -> Option<Self> {
        if !matches!(kind, FileKind::Regular | FileKind::Directory | FileKind::Symlink) {
            Some(Self::Special)
        } else if flags.has(InodeFlags::INLINE_DATA) {
            (!flags.has(InodeFlags::EXTENTS)).then_some(Self::Inline)
        } else if kind == FileKind::Symlink && is_short() {
            Some(Self::ShortSymlink)
        } else if flags.has(InodeFlags::EXTENTS) {
            Some(Self::Extents)
        } else {
            Some(Self::Indirect)
        }
    }

    /// Whether the inode has a [tree](crate::Inode::tree).
    #[inline]
    #[must_use]
    pub const fn has_tree(self) -> bool {
        matches!(self, Self::Extents | Self::Indirect)
    }
}

/// A flag that `statx` shows or that changes how Linux treats a file, for
/// [`Metadata::has`](crate::Metadata::has). Each comment starts with its letter in `lsattr`. Those
/// that say how data is stored are in [`Storage`](crate::Storage).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileFlag {
    /// `c`: compression was asked for. ext4 ignores it.
    Compressed = 0x4,
    /// `S`: changes are written at once.
    Synchronous = 0x8,
    /// `i`: the file cannot be changed.
    Immutable = 0x10,
    /// `a`: the file can only grow.
    AppendOnly = 0x20,
    /// `d`: backups should leave it out.
    NoDump = 0x40,
    /// `A`: reading does not change its time of access.
    NoAccessTime = 0x80,
    /// `E`: its contents or names are encrypted.
    Encrypted = 0x800,
    /// `j`: its data goes through the journal.
    JournalData = 0x4000,
    /// `D`: changes to the directory are written at once.
    SynchronousDirectory = 0x1_0000,
    /// `T`: its subdirectories are spread over the groups.
    TopDirectory = 0x2_0000,
    /// `V`: fs-verity protects its contents.
    Verity = 0x10_0000,
    /// `x`: it bypasses the page cache on persistent memory.
    DirectAccess = 0x200_0000,
    /// `P`: new files in the directory get its project ID.
    InheritsProject = 0x2000_0000,
    /// `F`: names in the directory match without regard to case.
    Casefold = 0x4000_0000,
}
