//! The findings that the filesystem check reports.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::fmt;
use core::ops::RangeInclusive;

use crate::error::Error;
use crate::owners::Claim;
use crate::tree::{Lost, Note};

/// The findings that the check has made but not yet yielded.
pub(super) type Queue<E> = VecDeque<Finding<E>>;

/// One result of a whole-filesystem [`Check`](super::Check): a [`Problem`], and the inodes that it
/// affects. For findings in a single extent tree, see [`crate::Finding`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Finding<E> {
    inodes: Option<RangeInclusive<u32>>,
    problem: Problem<E>,
}

/// The subject of a [`Finding`]: an [`Error`] in one structure, or an inconsistency or oddity that
/// involves several.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Problem<E> {
    /// A structure is damaged, or could not be read.
    Error(Error<E>),
    /// A tree node could not be read, because the source failed or is truncated.
    UnreadableNode(Lost<E>),
    /// Something in an extent tree is unusual, but harmless.
    Note(Note),
    /// The image ends before some of a file's data.
    #[non_exhaustive]
    DataCutOff {
        /// The file's first physical block that is past the end of the image.
        block: u64,
    },
    /// A symbolic link's target holds a zero byte.
    ZeroInLink,
    /// A directory entry points to an inode that is not in use.
    #[non_exhaustive]
    DanglingEntry {
        /// The entry's name, as stored.
        name: Vec<u8>,
        /// The inode number that the entry points to.
        target: u32,
    },
    /// Two owners claim the same blocks.
    #[non_exhaustive]
    #[doc(alias = "multiply-claimed")]
    Overlap {
        /// The claim that is more likely to be wrong. It belongs to the finding's inode, if the
        /// finding has one.
        claim: Claim,
        /// The claim of another inode, of a table, or of another part of the same file.
        other: Claim,
    },
    /// Two owners use different blocks of the same `bigalloc` cluster. If either freed its blocks,
    /// the other's would be freed too.
    #[non_exhaustive]
    SharedCluster {
        /// The claim of the finding's inode.
        claim: Claim,
        /// The claim of another inode, or of a table.
        other: Claim,
    },
    /// Blocks are in use, but the block bitmap marks them as free.
    MarkedFree(Claim),
    /// A directory entry points to a forbidden inode: a deleted one, one reserved for the
    /// filesystem itself, or a directory that already has an entry. Also reported if `.` or `..`
    /// points to the wrong directory.
    #[non_exhaustive]
    WrongEntry {
        /// The entry's name, as stored.
        name: Vec<u8>,
        /// The inode number that the entry points to.
        target: u32,
        /// A description of what the entry should point to. The wording may change between
        /// releases.
        expected: &'static str,
    },
    /// Under `bigalloc`, a file's data is not aligned to clusters: its logical and physical offsets
    /// within a cluster differ, or one logical cluster maps to two physical clusters.
    Misaligned(Claim),
    /// The inode is on an orphan list: it was being deleted or truncated, which Linux finishes at
    /// the next mount. This is a note, not an error.
    Orphan,
    /// No readable directory entry points to the file or directory. It can still be opened by inode
    /// number. This is a note, not an error.
    #[doc(alias = "unattached")]
    Unreached,
}

impl<E> Finding<E> {
    pub(super) fn new(inode: Option<u32>, problem: Problem<E>) -> Self {
        Self { inodes: inode.map(|inode| inode..=inode), problem }
    }

    pub(super) fn of_inodes(inodes: RangeInclusive<u32>, error: Error<E>) -> Self {
        Self { inodes: Some(inodes), problem: Problem::Error(error) }
    }

    /// The affected inode, or all inodes that depend on a damaged group descriptor or part of an
    /// inode table. `None` if only the filesystem's own tables are affected. If two owners claim a
    /// block, this is one of them, and the [`problem`](Self::problem) has both.
    #[must_use]
    pub fn inodes(&self) -> Option<RangeInclusive<u32>> {
        self.inodes.clone()
    }

    /// The problem that the check found.
    #[must_use]
    pub const fn problem(&self) -> &Problem<E> {
        &self.problem
    }

    /// Whether the finding is only a note: it does not keep any file from being read correctly.
    #[must_use]
    pub const fn is_note(&self) -> bool {
        matches!(self.problem, Problem::Note(_) | Problem::Orphan | Problem::Unreached)
    }

    /// The error that caused the finding, if any. This is the only way to reach the source's own
    /// error.
    #[must_use]
    pub fn error(&self) -> Option<&Error<E>> {
        match &self.problem {
            Problem::Error(error) => Some(error),
            Problem::UnreadableNode(lost) => Some(lost.cause()),
            _ => None,
        }
    }
}

/// Formats the finding as one line, such as `inode 12: error: ...` or `inode 12: note: ...`.
impl<E> fmt::Display for Finding<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(inodes) = &self.inodes {
            write!(f, "inode {}: ", inodes.start())?;
        }
        write!(f, "{}: {}", if self.is_note() { "note" } else { "error" }, self.problem)?;
        match self.inodes().map(RangeInclusive::into_inner) {
            Some((first, last)) if first < last => {
                write!(f, " (this affects inodes {first} to {last})")
            }
            _ => Ok(()),
        }
    }
}

/// Formats the problem as one sentence, in which "it" means the finding's inode.
impl<E> fmt::Display for Problem<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Error(Error::Damaged(damage)) => damage.clone().in_inode(0).fmt(f),
            Self::Error(error) => error.fmt(f),
            Self::UnreadableNode(lost) => {
                let block = lost.block().unwrap_or_default();
                write!(f, "the node in block {block} is unreadable: {lost}: {}", lost.cause())
            }
            Self::Note(note) => note.fmt(f),
            Self::DataCutOff { block } => {
                write!(f, "the image ends early, before its data in block {block}")
            }
            Self::ZeroInLink => f.write_str("the symlink's target contains a zero byte"),
            Self::DanglingEntry { name, target } => {
                let name = name.escape_ascii();
                write!(f, "its entry \"{name}\" points to inode {target}, which is not in use")
            }
            Self::WrongEntry { name, target, expected } => {
                let name = name.escape_ascii();
                write!(
                    f,
                    "its entry \"{name}\" points to inode {target}, but must point to {expected}"
                )
            }
            Self::Misaligned(claim) => {
                write!(
                    f,
                    "its data in {} is not aligned with its cluster: {claim}",
                    ClaimPlace(claim)
                )
            }
            Self::Orphan => {
                f.write_str("it is an orphan, which Linux deletes or truncates at the next mount")
            }
            Self::Unreached => f.write_str("unattached inode: no directory entry points to it"),
            Self::Overlap { claim, other } => {
                write!(f, "two owners claim {}: {claim}; and {other}", ClaimPlace(claim))
            }
            Self::SharedCluster { claim, other } => write!(
                f,
                "two owners share a cluster: in {}, {claim}; and in {}, {other}",
                ClaimPlace(claim),
                ClaimPlace(other)
            ),
            Self::MarkedFree(claim) => {
                write!(
                    f,
                    "the block bitmap marks {} as free, though in use by {claim}",
                    ClaimPlace(claim)
                )
            }
        }
    }
}

/// Displays a claim's block range. The text always starts with `block N`, so that scripts can find
/// it.
struct ClaimPlace<'a>(&'a Claim);

impl fmt::Display for ClaimPlace<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let blocks = self.0.blocks();
        write!(f, "block {}", blocks.start)?;
        match blocks.end - 1 {
            last if last > blocks.start => write!(f, " to block {last}"),
            _ => Ok(()),
        }
    }
}
