//! Corruption reports: a fault together with its location.

use core::fmt;
use core::num::{NonZeroU32, NonZeroU64};
use core::ops::Range;

use super::Fault;
use crate::run::DisplayBlocks;

/// A corrupt on-disk structure: which rule of the format it breaks, where it is, and which logical
/// blocks are lost as a result.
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
#[doc(alias("corruption", "EFSCORRUPTED"))]
pub struct Damage {
    structure: Structure,
    fault: Fault,
    inode: Option<NonZeroU32>,
    block: Option<NonZeroU64>,
    entry: Option<u16>,
    lost: Range<u64>,
}

/// The kind of on-disk structure that a [`Damage`] refers to.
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
    /// The root of an extent tree or indirect map, which is stored in the inode's `i_block`.
    Root,
    /// An extent block: a node of an extent tree below the root.
    #[doc(alias = "extent block")]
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
    /// The jbd2 journal as a whole: its inode's block map, or the ext4 superblock of an external
    /// journal.
    Journal,
    /// The jbd2 journal superblock.
    JournalSuperblock,
    /// A transaction in the journal.
    Transaction {
        /// The transaction's sequence number.
        sequence: u32,
    },
    /// The fast commits in the journal.
    FastCommit {
        /// The sequence number of the transaction that the fast commits belong to.
        sequence: u32,
    },
    /// The orphan file, which lists the inodes to be deleted or truncated at the next mount.
    OrphanFile,
    /// The extended attributes stored in the inode after `i_extra_isize`, with their values.
    InodeAttributes,
    /// A block of extended attributes, with their values.
    AttributeBlock,
}

impl Damage {
    /// Creates a report. A `block` of 0 means "no block", since only the superblock can be in block 0.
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

    /// Sets the inode that the damaged structure belongs to; 0 means none.
    pub(crate) fn in_inode(self, inode: u32) -> Self {
        Self { inode: NonZeroU32::new(inode), ..self }
    }

    pub(crate) fn at_entry(self, entry: Option<u16>) -> Self {
        Self { entry, ..self }
    }

    pub(crate) fn losing(self, lost: Range<u64>) -> Self {
        Self { lost, ..self }
    }

    /// Whether this is a [`Fault::SharedTooOften`]: the block was not found corrupt, but was skipped
    /// because the operation had reached its limit on repeated reads.
    pub(crate) fn is_refusal(&self) -> bool {
        matches!(self.fault, Fault::SharedTooOften { .. })
    }

    /// The rule that is broken, with the values found and expected.
    #[must_use]
    pub fn fault(&self) -> Fault {
        self.fault
    }

    /// The kind of structure that is damaged.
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

    /// The physical block that holds the structure. For a tree's root, this is the block that holds the
    /// inode. `None` for the superblock, and for a root parsed from bytes alone. For an external
    /// journal, the number is a block of the journal's device.
    #[must_use]
    pub fn block(&self) -> Option<u64> {
        self.block.map(NonZeroU64::get)
    }

    /// The zero-based index of the corrupt entry, or `None` if the fault is not in one particular
    /// entry.
    #[must_use]
    pub fn entry(&self) -> Option<usize> {
        self.entry.map(usize::from)
    }

    /// For damage in a tree, the logical blocks that can no longer be mapped. For the tree's rightmost
    /// subtree the range ends at 2<sup>32</sup>, since extents may exist past the file's size.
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
        match (self.structure, self.block) {
            (Structure::ExtentNode, Some(block)) => write!(f, "extent block {block}"),
            (Structure::IndirectBlock, Some(block)) => write!(f, "indirect block {block}"),
            (Structure::AttributeBlock, Some(block)) => {
                write!(f, "extended attribute block {block}")
            }
            (structure, Some(block)) => write!(f, "{structure} in block {block}"),
            (structure, None) => write!(f, "{structure}"),
        }?;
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
            Self::Root => f.write_str("the tree's root (i_block)"),
            Self::ExtentNode => f.write_str("the extent block"),
            Self::IndirectBlock => f.write_str("the indirect block"),
            Self::Directory => f.write_str("the directory"),
            Self::BlockBitmap { group } => write!(f, "the block bitmap of group {group}"),
            Self::OrphanFile => f.write_str("the orphan file"),
            Self::InodeAttributes => f.write_str("the in-inode extended attribute list"),
            Self::AttributeBlock => f.write_str("the extended attribute block"),
            Self::Journal => f.write_str("the journal"),
            Self::JournalSuperblock => f.write_str("the journal superblock"),
            Self::Transaction { sequence } => write!(f, "journal transaction {sequence}"),
            Self::FastCommit { sequence } => {
                write!(f, "the fast commit of journal transaction {sequence}")
            }
        }
    }
}
