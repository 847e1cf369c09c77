//! Filesystem metadata that belongs to no inode: superblocks, descriptors, bitmaps and inode tables.

use core::fmt;
use core::ops::Range;

/// The kind and location of a filesystem metadata structure, such as a bitmap or an inode table. See
/// [`Filesystem::tables`](crate::Filesystem::tables).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Table {
    pub(crate) kind: TableKind,
    pub(crate) group: u32,
    pub(crate) blocks: Range<u64>,
}

/// The kind of metadata that a [`Table`] holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TableKind {
    /// Block 0 of a filesystem with 1 KiB blocks, which is reserved for a boot loader. With larger
    /// blocks, the boot area shares a block with the superblock.
    BootBlock,
    /// The primary superblock.
    Superblock,
    /// A copy of the superblock.
    BackupSuperblock,
    /// The primary group descriptors.
    #[doc(alias = "gdt")]
    Descriptors,
    /// A copy of group descriptors.
    BackupDescriptors,
    /// Reserved GDT blocks, into which the group descriptors or their backups can grow. The resize
    /// inode also maps these blocks.
    #[doc(alias = "reserved_gdt_blocks")]
    ReservedDescriptors,
    /// A group's bitmap of blocks in use.
    BlockBitmap,
    /// A group's bitmap of inodes in use.
    InodeBitmap,
    /// A group's inode table.
    InodeTable,
    /// The multi-mount protection (`mmp`) block, which keeps two hosts from mounting the filesystem
    /// at once.
    #[doc(alias = "mmp")]
    MultiMountProtection,
}

impl Table {
    /// The kind of metadata in this table.
    #[must_use]
    pub const fn kind(&self) -> TableKind {
        self.kind
    }

    /// The block group that this table belongs to. For a bitmap or an inode table, that is the group
    /// it describes, although under `flex_bg` it may be stored in another. For other kinds, it is the
    /// group where the table is stored.
    #[must_use]
    pub const fn group(&self) -> u32 {
        self.group
    }

    /// The table's physical blocks. The range is never empty, and is always within the filesystem.
    #[must_use]
    pub fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }
}

/// Formats the kind and the group, for example `inode table of group 3`.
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

/// Formats the kind in words, for example `inode table`.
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
