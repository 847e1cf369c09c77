//! What an inode is, how its data is stored, and its flags.

/// What kind of file an [`Inode`](crate::Inode) is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileKind {
    /// A regular file. So are the journal, the list of bad blocks and their like.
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
