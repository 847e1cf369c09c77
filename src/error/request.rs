//! Requests that cannot be answered.

use core::fmt;

/// What was wrong with a request.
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
    /// A block was supplied to a walker that is done.
    #[error("a block was supplied to a walker that needs none")]
    NothingNeeded,
    /// The inode number is 0, or above the filesystem's count.
    #[error("there is no inode {inode}: this filesystem's inodes are 1 to {count}")]
    #[non_exhaustive]
    NoSuchInode {
        /// The number asked for.
        inode: u32,
        /// The highest number.
        count: u32,
    },
    /// The physical block lies beyond the filesystem's end.
    #[error("there is no block {block}: this filesystem's blocks are 0 to {}", .count - 1)]
    #[non_exhaustive]
    NoSuchBlock {
        /// The block asked for.
        block: u64,
        /// The filesystem's block count.
        count: u64,
    },
    /// The block group lies beyond the filesystem's end.
    #[error("there is no group {group}: this filesystem's groups are 0 to {}", .count - 1)]
    #[non_exhaustive]
    NoSuchGroup {
        /// The group asked for.
        group: u32,
        /// The filesystem's number of groups.
        count: u32,
    },
    /// The filesystem was to be opened by a backup superblock, and none was found.
    #[error(
        "no usable backup superblock was found; a filesystem of one block group has none, \
         and a wrong offset hides them"
    )]
    NoBackup,
    /// The inode is free.
    #[error("inode {inode} is not in use")]
    #[non_exhaustive]
    InodeNotInUse {
        /// The number asked for.
        inode: u32,
    },
    /// The inode has no tree: see its [`Storage`](crate::Storage).
    #[error("inode {inode} has no tree: its data lies in the inode, or it is a special file")]
    #[non_exhaustive]
    NoTree {
        /// The inode's number.
        inode: u32,
    },
    /// A device, FIFO or socket was to be read.
    #[error("inode {inode} is a device, FIFO or socket, and has no contents to read")]
    #[non_exhaustive]
    NoContents {
        /// The inode's number.
        inode: u32,
    },
    /// A directory was to be read as a file.
    #[error("inode {inode} is a directory")]
    #[non_exhaustive]
    IsADirectory {
        /// The inode's number.
        inode: u32,
    },
    /// Something else was to be listed, or stands where a path needs a directory.
    #[error("inode {inode} is not a directory")]
    #[non_exhaustive]
    NotADirectory {
        /// The inode's number.
        inode: u32,
    },
    /// A directory has no entry of that name.
    #[error("{name} was not found in directory inode {directory}")]
    #[non_exhaustive]
    NotFound {
        /// The directory's inode number.
        directory: u32,
        /// The name, from the path or from a link's target.
        name: PathComponent,
        /// Always false: a name that cannot be folded gives
        /// [`Unsupported::Casefold`](crate::Unsupported::Casefold) instead.
        #[deprecated(note = "always false; look for `Unsupported::Casefold` instead")]
        was_not_folded: bool,
    },
    /// A path leads through more than 40 symbolic links, or through links that hold more than
    /// 1024 names in all.
    #[error(
        "too many levels of symbolic links: at inode {inode} the path loops, \
         or has passed 40 links or 1024 names in links"
    )]
    #[non_exhaustive]
    LinkLoop {
        /// The link at which the limit was passed.
        inode: u32,
    },
    /// The journal lies on another device, which was not given.
    #[error("the journal lies on an external device, with UUID {}, which is needed too", Uuid(.uuid))]
    #[non_exhaustive]
    JournalNeeded {
        /// The UUID of the journal's device.
        uuid: [u8; 16],
    },
    /// What was given as the external journal is not this filesystem's.
    #[error("the external journal that was given is the wrong one: {reason}")]
    #[non_exhaustive]
    WrongJournal {
        /// How that shows, in words that may change.
        reason: &'static str,
    },
    /// The target of a symbolic link was asked of something else.
    #[error("inode {inode} is not a symbolic link")]
    #[non_exhaustive]
    NotALink {
        /// Its number.
        inode: u32,
    },
    /// A file was to be read whole, and is larger than the limit or than the memory that is left.
    #[error("inode {inode} has {size} bytes, too many to read at once")]
    #[non_exhaustive]
    TooLarge {
        /// Its number.
        inode: u32,
        /// Its size in bytes.
        size: u64,
    },
    /// An attribute's value does not fit the buffer.
    #[error("the buffer is too small for the attribute's {needed} bytes")]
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

/// The name in an error such as [`RequestError::NotFound`], for display: quoted, escaped, and cut
/// short after 64 bytes so that errors need no heap.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PathComponent {
    bytes: [u8; 64],
    length: u8,
    is_cut: bool,
}

impl PathComponent {
    pub(crate) fn new(name: &[u8]) -> Self {
        let mut bytes = [0; 64];
        let length = name.len().min(bytes.len());
        bytes[..length].copy_from_slice(&name[..length]);
        Self { bytes, length: length as u8, is_cut: length < name.len() }
    }
}

impl fmt::Display for PathComponent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.bytes[..self.length.into()].escape_ascii();
        write!(f, "\"{name}\"{}", if self.is_cut { "..." } else { "" })
    }
}

impl fmt::Debug for PathComponent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
