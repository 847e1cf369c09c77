//! The blocks that belong to the filesystem itself, and to no inode.

use core::fmt;
use core::ops::Range;

/// One of the filesystem's own structures, and where it lies. See
/// [`Filesystem::tables`](crate::Filesystem::tables).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Table {
    pub(crate) kind: TableKind,
    pub(crate) group: u32,
    pub(crate) blocks: Range<u64>,
}

/// What a [`Table`] holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TableKind {
    /// Block 0 of a filesystem with blocks of 1 KiB, which is left to a boot loader. In larger
    /// blocks, that room is part of the superblock's block.
    BootBlock,
    /// The primary superblock.
    Superblock,
    /// A copy of the superblock.
    BackupSuperblock,
    /// Group descriptors.
    Descriptors,
    /// A copy of group descriptors.
    BackupDescriptors,
    /// Room for the descriptors, or their copies, to grow into. The resize inode maps it too.
    ReservedDescriptors,
    /// A group's bitmap of blocks in use.
    BlockBitmap,
    /// A group's bitmap of inodes in use.
    InodeBitmap,
    /// A group's inodes.
    InodeTable,
    /// The block by which the `mmp` feature keeps two hosts from mounting the filesystem at once.
    MultiMountProtection,
}

impl Table {
    /// What it holds.
    #[must_use]
    pub const fn kind(&self) -> TableKind {
        self.kind
    }

    /// For a bitmap or an inode table, the group that it describes; under `flex_bg` it may lie in
    /// another. For the rest, the group that it lies in.
    #[must_use]
    pub const fn group(&self) -> u32 {
        self.group
    }

    /// Its physical blocks: at least one, and all within the filesystem.
    #[must_use]
    pub fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }
}

/// Such as `inode table of group 3`.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use TableKind::*;

        let Self { kind, group, .. } = self;
        match kind {
            BootBlock | Superblock | MultiMountProtection => write!(f, "{kind}"),
            BlockBitmap | InodeBitmap | InodeTable => write!(f, "{kind} of group {group}"),
            _ => write!(f, "{kind} in group {group}"),
        }
    }
}

/// Such as `inode table`.
impl fmt::Display for TableKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::BootBlock => "boot block",
            Self::Superblock => "superblock",
            Self::BackupSuperblock => "backup superblock",
            Self::Descriptors => "group descriptors",
            Self::BackupDescriptors => "backup group descriptors",
            Self::ReservedDescriptors => "reserved descriptor blocks",
            Self::BlockBitmap => "block bitmap",
            Self::InodeBitmap => "inode bitmap",
            Self::InodeTable => "inode table",
            Self::MultiMountProtection => "multi-mount protection block",
        })
    }
}
