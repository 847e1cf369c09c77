//! What an inode is, and how its data is stored.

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
