//! Damage: a fault together with its place.

use core::fmt;
use core::num::{NonZeroU32, NonZeroU64};
use core::ops::Range;

use super::Fault;
use crate::run::DisplayBlocks;

/// Bytes that break a rule of the format: which rule, where, and what it costs.
///
/// ```
/// use ext4_extents::{Error, Fault, Filesystem};
///
/// let mut image = std::fs::read("examples/demo.img")?;
/// let leaf = Filesystem::open(&image[..])?.file("/deep")?.tree()?.lookup_path(0).last().unwrap()?;
/// image[leaf.block().unwrap() as usize * 1024 + 100] ^= 1;
///
/// let result = Filesystem::open(&image[..])?.file("/deep")?.tree()?.lookup(0);
/// let Err(Error::Damaged(damage)) = result else { panic!("the flipped bit was missed") };
/// assert!(matches!(damage.fault(), Fault::Checksum { .. }));
/// assert_eq!(damage.block(), leaf.block());
/// assert_eq!(damage.lost_range(), Some(leaf.logical_range()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub struct Damage {
    structure: Structure,
    fault: Fault,
    inode: Option<NonZeroU32>,
    block: Option<NonZeroU64>,
    entry: Option<u16>,
    lost: Range<u64>,
}

/// The kind of on-disk structure in which [`Damage`] lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Structure {
    /// The superblock.
    Superblock,
    /// A block group's descriptor.
    Descriptor {
        /// The group's number.
        group: u32,
    },
    /// A block group's bitmap of inodes in use.
    InodeBitmap {
        /// The group's number.
        group: u32,
    },
    /// An inode, with any inline data.
    Inode,
    /// The root of an extent tree or indirect map, which lies in the inode.
    Root,
    /// A node of an extent tree below the root.
    ExtentNode,
    /// A block of pointers in an indirect map.
    IndirectBlock,
    /// A directory's entries.
    Directory,
    /// A block group's bitmap of blocks in use.
    BlockBitmap {
        /// The group's number.
        group: u32,
    },
    /// The journal as a whole: the map of its blocks, or the header of its device.
    Journal,
    /// The journal's own superblock.
    JournalSuperblock,
    /// A transaction in the journal.
    Transaction {
        /// The transaction's sequence number.
        sequence: u32,
    },
    /// The fast commits in the journal.
    FastCommit {
        /// The sequence number of the transaction that they belong to.
        sequence: u32,
    },
    /// The file that lists the inodes to be deleted or truncated at the next mount.
    OrphanFile,
    /// The extended attributes that lie in an inode's spare bytes, with their values.
    InodeAttributes,
    /// A block of extended attributes, with their values.
    AttributeBlock,
}

impl Damage {
    /// A `block` of 0 stands for none: no other structure than the superblock can lie there.
    pub(crate) fn new(structure: Structure, block: u64, fault: Fault) -> Self {
        Self {
            structure,
            fault,
            inode: None,
            block: NonZeroU64::new(block),
            entry: None,
            lost: 0..0,
        }
    }

    /// Names the inode; 0 stands for none.
    pub(crate) fn in_inode(self, inode: u32) -> Self {
        Self { inode: NonZeroU32::new(inode), ..self }
    }

    pub(crate) fn at_entry(self, entry: Option<u16>) -> Self {
        Self { entry, ..self }
    }

    pub(crate) fn losing(self, lost: Range<u64>) -> Self {
        Self { lost, ..self }
    }

    pub(crate) fn is_refusal(&self) -> bool {
        matches!(self.fault, Fault::SharedTooOften { .. })
    }

    /// The rule that is broken, with the values found and expected.
    #[must_use]
    pub fn fault(&self) -> Fault {
        self.fault
    }

    /// What is damaged.
    #[must_use]
    pub fn structure(&self) -> Structure {
        self.structure
    }

    /// The inode that the structure belongs to, if it was reached through a
    /// [`Filesystem`](crate::Filesystem).
    #[must_use]
    pub fn inode(&self) -> Option<u32> {
        self.inode.map(NonZeroU32::get)
    }

    /// The physical block that holds the structure: for a root, the block of its inode. `None`
    /// for the superblock, and for a root given as bare bytes. For an external journal, it is a
    /// block of the journal's device.
    #[must_use]
    pub fn block(&self) -> Option<u64> {
        self.block.map(NonZeroU64::get)
    }

    /// The index, from 0, of the entry at fault, unless the structure is at fault as a whole.
    #[must_use]
    pub fn entry(&self) -> Option<usize> {
        self.entry.map(usize::from)
    }

    /// For damage in a tree, the logical blocks that can no longer be mapped. Under a last
    /// entry they reach to 2<sup>32</sup>, since extents may lie past the file's size.
    #[must_use]
    pub fn lost_range(&self) -> Option<Range<u64>> {
        (!self.lost.is_empty()).then(|| self.lost.clone())
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(inode) = self.inode {
            write!(f, "inode {inode}: ")?;
        }
        write!(f, "{}", self.structure)?;
        if let Some(block) = self.block {
            write!(f, " in block {block}")?;
        }
        f.write_str(" is damaged")?;
        if let Some(entry) = self.entry {
            write!(f, " at entry {entry}")?;
        }
        write!(f, ": {}", self.fault)?;
        if let Some(lost) = self.lost_range() {
            write!(f, "; {} are lost", DisplayBlocks(&lost))?;
        }
        Ok(())
    }
}

impl fmt::Display for Structure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Superblock => f.write_str("the superblock"),
            Self::Descriptor { group } => write!(f, "the descriptor of group {group}"),
            Self::InodeBitmap { group } => write!(f, "the inode bitmap of group {group}"),
            Self::Inode => f.write_str("the inode"),
            Self::Root => f.write_str("the tree's root"),
            Self::ExtentNode => f.write_str("the extent tree node"),
            Self::IndirectBlock => f.write_str("the indirect block"),
            Self::Directory => f.write_str("the directory"),
            Self::BlockBitmap { group } => write!(f, "the block bitmap of group {group}"),
            Self::OrphanFile => f.write_str("the orphan file"),
            Self::InodeAttributes => f.write_str("the inode's list of attributes"),
            Self::AttributeBlock => f.write_str("the list of attributes"),
            Self::Journal => f.write_str("the journal"),
            Self::JournalSuperblock => f.write_str("the journal's superblock"),
            Self::Transaction { sequence } => write!(f, "journal transaction {sequence}"),
            Self::FastCommit { sequence } => {
                write!(f, "the fast commit of journal transaction {sequence}")
            }
        }
    }
}
