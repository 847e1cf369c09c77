//! Errors in what the caller asked for, as opposed to corruption in the image.

use core::fmt;

/// Why a request cannot be satisfied, such as a path that does not exist or an invalid argument.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// A [`Geometry`](crate::Geometry) with a block size that ext4 does not have.
    #[error("a block size of {found} bytes is not a power of two from 1024 to 65536")]
    #[non_exhaustive]
    BlockSize {
        /// The size given.
        found: u32,
    },
    /// A [`Geometry`](crate::Geometry) with a block count that ext4 cannot have.
    #[error("a block count of {found} does not reach past the superblock, or is above 2^48")]
    #[non_exhaustive]
    BlockCount {
        /// The count given.
        found: u64,
    },
    /// A block was supplied to a walker that has already finished.
    #[error("a block was supplied to a walker that has already finished")]
    NothingNeeded,
    /// The inode number is 0, or above the filesystem's count.
    #[error("there is no inode {inode}: this filesystem's inodes are 1 to {count}")]
    #[non_exhaustive]
    NoSuchInode {
        /// The requested inode number.
        inode: u32,
        /// The highest inode number, `s_inodes_count`.
        count: u32,
    },
    /// The physical block is beyond the filesystem's end.
    #[error("there is no block {block}: this filesystem's blocks are 0 to {}", .count - 1)]
    #[non_exhaustive]
    NoSuchBlock {
        /// The block asked for.
        block: u64,
        /// The filesystem's block count.
        count: u64,
    },
    /// The block group is beyond the filesystem's end.
    #[error("there is no group {group}: this filesystem's groups are 0 to {}", .count - 1)]
    #[non_exhaustive]
    NoSuchGroup {
        /// The group asked for.
        group: u32,
        /// The filesystem's number of groups.
        count: u32,
    },
    /// Opening by a backup superblock was requested, but no usable backup was found.
    #[error(
        "no usable backup superblock was found; the offset may be wrong, \
         or the filesystem may have only one block group, and so no backup"
    )]
    NoBackup,
    /// The inode is free.
    #[error("inode {inode} is not in use")]
    #[non_exhaustive]
    InodeNotInUse {
        /// The requested inode number.
        inode: u32,
    },
    /// The inode has neither an extent tree nor an indirect map: see its [`Storage`](crate::Storage).
    #[error("inode {inode} has no tree: its data is stored in the inode, or it is a special file")]
    #[non_exhaustive]
    NoTree {
        /// The inode's number.
        inode: u32,
    },
    /// The caller tried to read the contents of a device, FIFO or socket.
    #[error("inode {inode} is a device, FIFO or socket, and has no contents to read")]
    #[non_exhaustive]
    NoContents {
        /// The inode's number.
        inode: u32,
    },
    /// The caller tried to read a directory as a file.
    #[error("inode {inode} is a directory")]
    #[non_exhaustive]
    IsADirectory {
        /// The inode's number.
        inode: u32,
    },
    /// The caller tried to list a non-directory, or a path uses a non-directory as a directory.
    #[error("inode {inode} is not a directory")]
    #[non_exhaustive]
    NotADirectory {
        /// The inode's number.
        inode: u32,
    },
    /// A directory has no entry with the requested name.
    #[error("{name} was not found in directory inode {directory}")]
    #[non_exhaustive]
    NotFound {
        /// The directory's inode number.
        directory: u32,
        /// The name, from the path or from a link's target.
        name: PathComponent,
        /// Always false: a name that cannot be casefolded gives
        /// [`Unsupported::Casefold`](crate::Unsupported::Casefold) instead.
        #[deprecated(note = "always false; look for `Unsupported::Casefold` instead")]
        was_not_folded: bool,
    },
    /// Resolving a path follows more than 40 symbolic links, or the links' targets have more than 1024
    /// components in total.
    #[error(
        "too many levels of symbolic links: at inode {inode} the path loops, \
         or exceeds 40 links or 1024 components in link targets"
    )]
    #[non_exhaustive]
    LinkLoop {
        /// The inode of the symbolic link at which the limit was exceeded.
        inode: u32,
    },
    /// The journal is on an external device, which was not given.
    #[error("the journal is on an external device, with UUID {}, which was not given", Uuid(.uuid))]
    #[non_exhaustive]
    JournalNeeded {
        /// The UUID of the journal's device.
        uuid: [u8; 16],
    },
    /// The device given as the external journal does not belong to this filesystem.
    #[error("the external journal that was given is the wrong one: {reason}")]
    #[non_exhaustive]
    WrongJournal {
        /// Why the device was rejected. The wording may change.
        reason: &'static str,
    },
    /// The caller tried to read the link target of an inode that is not a symbolic link.
    #[error("inode {inode} is not a symbolic link")]
    #[non_exhaustive]
    NotALink {
        /// The inode's number.
        inode: u32,
    },
    /// The caller tried to read a whole file that is larger than the limit or the available memory.
    #[error("inode {inode} has {size} bytes, too many to read at once")]
    #[non_exhaustive]
    TooLarge {
        /// The inode's number.
        inode: u32,
        /// The file's size in bytes.
        size: u64,
    },
    /// An extended attribute's value does not fit in the caller's buffer.
    #[error("the buffer is too small for the extended attribute's {needed} bytes")]
    #[non_exhaustive]
    BufferTooSmall {
        /// The value's size.
        needed: usize,
    },
    /// A name has more than 255 bytes.
    #[error("{name} is too long: a name has at most 255 bytes")]
    #[non_exhaustive]
    NameTooLong {
        /// The name, from the path or from a link's target.
        name: PathComponent,
    },
}

impl RequestError {
    pub(crate) const fn not_found(directory: u32, name: PathComponent) -> Self {
        Self::NotFound { directory, name, was_not_folded: false }
    }
}

/// Displays a UUID as `blkid` does.
struct Uuid<'a>(&'a [u8; 16]);

impl fmt::Display for Uuid<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(index, byte)| {
            write!(f, "{}{byte:02x}", if matches!(index, 4 | 6 | 8 | 10) { "-" } else { "" })
        })
    }
}

/// A file name in an error such as [`RequestError::NotFound`]. It displays quoted and escaped, and is
/// truncated to 64 bytes so that errors need no heap.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PathComponent {
    bytes: [u8; 64],
    length: u8,
    is_truncated: bool,
}

impl PathComponent {
    pub(crate) fn new(name: &[u8]) -> Self {
        let mut bytes = [0; 64];
        let length = name.len().min(bytes.len());
        bytes[..length].copy_from_slice(&name[..length]);
        Self { bytes, length: length as u8, is_truncated: length < name.len() }
    }
}

impl fmt::Display for PathComponent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.bytes[..self.length.into()].escape_ascii();
        write!(f, "\"{name}\"{}", if self.is_truncated { "..." } else { "" })
    }
}

impl fmt::Debug for PathComponent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
