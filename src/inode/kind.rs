//! An inode's file type, storage format and flags.

use super::raw::{InodeFlags, file_type};
use crate::raw::ROOT_LEN;

/// What kind of file an [`Inode`](crate::Inode) is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileKind {
    /// A regular file. The journal and other internal files are regular files too; use
    /// [`Filesystem::role_of`](crate::Filesystem::role_of) to distinguish them.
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
    /// Decodes the file type in `i_mode`. `None` if it is not one of the seven valid types.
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

/// What an [`Inode`](crate::Inode)'s `i_block` holds. One filesystem may mix all of these formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Storage {
    /// The root of an extent tree.
    Extents,
    /// The root of an indirect map, as in ext2 and ext3.
    Indirect,
    /// Inline data, which may continue in the inode's `system.data` xattr.
    #[doc(alias = "inline_data")]
    Inline,
    /// The target of a fast symlink, which is short enough to need no block.
    #[doc(alias = "fast_symlink")]
    ShortSymlink,
    /// A device number, or nothing: the inode is a device, FIFO or socket.
    Special,
}

impl Storage {
    /// Determines what `i_block` holds from an inode's `i_mode`, `i_flags` and size in bytes.
    /// Intended for drivers that read inodes themselves, since the extents flag alone is not enough
    /// to tell.
    ///
    /// Returns `None` if the mode has no valid file type, or if both the inline data and extents
    /// flags are set.
    ///
    /// A symlink target of under 60 bytes is assumed to be in `i_block`, where Linux puts it. A few
    /// old filesystems store such a target in a block. Only [`Inode::storage`](crate::Inode::storage)
    /// detects that case, because doing so needs `i_blocks` and the superblock.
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

    /// Determines the storage from a file's kind and flags. `None` if both the inline data and
    /// extents flags are set. `is_short` is called only for a symlink, to ask whether its target is
    /// in `i_block`.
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

    /// Whether the inode has an extent tree or an indirect map, which
    /// [`Inode::tree`](crate::Inode::tree) returns.
    #[inline]
    #[must_use]
    pub const fn has_tree(self) -> bool {
        matches!(self, Self::Extents | Self::Indirect)
    }
}

/// An inode flag that `statx` reports or that changes how Linux treats a file. Test one with
/// [`Metadata::has`](crate::Metadata::has).
///
/// Each variant's description starts with its letter in `lsattr`. For the flags that say how data is
/// stored, see [`Storage`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileFlag {
    /// `c`: compression was requested. ext4 ignores this flag.
    Compressed = 0x4,
    /// `S`: changes to the file are written synchronously.
    Synchronous = 0x8,
    /// `i`: the file cannot be changed.
    Immutable = 0x10,
    /// `a`: the file can only be appended to.
    AppendOnly = 0x20,
    /// `d`: backup tools such as `dump` should skip the file.
    NoDump = 0x40,
    /// `A`: reading the file does not update its access time.
    NoAccessTime = 0x80,
    /// `E`: the file's contents, or the directory's entry names, are encrypted.
    Encrypted = 0x800,
    /// `j`: the file's data is journalled, as with `data=journal`.
    JournalData = 0x4000,
    /// `D`: changes to the directory are written synchronously.
    SynchronousDirectory = 0x1_0000,
    /// `T`: the allocator spreads this directory's subdirectories across block groups.
    TopDirectory = 0x2_0000,
    /// `V`: fs-verity protects the file's contents.
    Verity = 0x10_0000,
    /// `x`: access to the file bypasses the page cache on persistent memory (DAX).
    #[doc(alias = "dax")]
    DirectAccess = 0x200_0000,
    /// `P`: new files in the directory inherit its project ID.
    InheritsProject = 0x2000_0000,
    /// `F`: names in the directory are case-insensitive.
    Casefold = 0x4000_0000,
}
