//! What the check of a filesystem reports.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::fmt;
use core::ops::RangeInclusive;

use crate::error::Error;
use crate::owners::Claim;
use crate::tree::{Lost, Note};

/// The findings that have been made, and not yet handed out.
pub(super) type Queue<E> = VecDeque<Finding<E>>;

/// One result of a [`Check`](super::Check) of a whole filesystem: a [`Problem`], and whom it
/// concerns. The root's [`Finding`](crate::Finding) is of one tree.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Finding<E> {
    inodes: Option<RangeInclusive<u32>>,
    problem: Problem<E>,
}

/// What a [`Finding`] is about: an [`Error`] in one structure, or something that is wrong or odd
/// between several.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Problem<E> {
    /// A structure is damaged, or could not be read.
    Error(Error<E>),
    /// A node could not be read: the source failed, or ends early.
    UnreadableNode(Lost<E>),
    /// Something in a tree is odd, but harmless.
    Note(Note),
    /// The image ends before some of a file's data.
    #[non_exhaustive]
    DataCutOff {
        /// The first of the file's physical blocks that the image lacks.
        block: u64,
    },
    /// A symbolic link's target holds a zero byte.
    ZeroInLink,
    /// A directory's entry names an inode that is not in use.
    #[non_exhaustive]
    DanglingEntry {
        /// The entry's name, as stored.
        name: Vec<u8>,
        /// The inode that it names.
        target: u32,
    },
    /// Two owners claim the same blocks.
    #[non_exhaustive]
    Overlap {
        /// The claim of the finding's inode, if it has one.
        claim: Claim,
        /// The claim of another inode, of a table, or of another part of the same file.
        other: Claim,
    },
    /// Two owners have different blocks of one `bigalloc` cluster. If either gave up its blocks,
    /// the other's would be freed too.
    #[non_exhaustive]
    SharedCluster {
        /// The claim of the finding's inode.
        claim: Claim,
        /// The claim of another inode, or of a table.
        other: Claim,
    },
    /// Blocks have an owner, but the block bitmap calls them free.
    MarkedFree(Claim),
    /// A directory's entry names an inode that it must not: a deleted one, one of the filesystem's
    /// own, or a directory that has another name. Or `.` or `..` names the wrong directory.
    #[non_exhaustive]
    WrongEntry {
        /// The entry's name, as stored.
        name: Vec<u8>,
        /// The inode that it names.
        target: u32,
        /// What it must name, in words that may change.
        expected: &'static str,
    },
    /// Under `bigalloc`, a file's data does not lie in whole clusters: its logical and physical
    /// offsets in a cluster differ, or one logical cluster lies in two physical ones.
    Misaligned(Claim),
    /// A note: the file was being deleted or truncated, which Linux finishes at the next mount.
    Orphan,
    /// A note: no entry that could be read leads to the file or directory. It can be read by its number.
    Unreached,
}

impl<E> Finding<E> {
    pub(super) fn new(inode: Option<u32>, problem: Problem<E>) -> Self {
        Self { inodes: inode.map(|inode| inode..=inode), problem }
    }

    pub(super) fn of_inodes(inodes: RangeInclusive<u32>, error: Error<E>) -> Self {
        Self { inodes: Some(inodes), problem: Problem::Error(error) }
    }

    /// The inode concerned, or all that depend on a damaged descriptor or part of an inode table.
    /// `None` if the finding concerns only the filesystem's own tables. If two owners claim a
    /// block, this is one of them, and the [`problem`](Self::problem) names both.
    #[must_use]
    pub fn inodes(&self) -> Option<RangeInclusive<u32>> {
        self.inodes.clone()
    }

    /// What was found.
    #[must_use]
    pub const fn problem(&self) -> &Problem<E> {
        &self.problem
    }

    /// Whether it is harmless: it keeps no file from being read right.
    #[must_use]
    pub const fn is_note(&self) -> bool {
        matches!(self.problem, Problem::Note(_) | Problem::Orphan | Problem::Unreached)
    }

    /// The error behind it, if any. Only this leads to a source's own error.
    #[must_use]
    pub fn error(&self) -> Option<&Error<E>> {
        match &self.problem {
            Problem::Error(error) => Some(error),
            Problem::UnreadableNode(lost) => Some(lost.cause()),
            _ => None,
        }
    }
}

/// One line, such as `inode 12: error: ...` or `inode 12: note: ...`.
impl<E> fmt::Display for Finding<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(inodes) = &self.inodes {
            write!(f, "inode {}: ", inodes.start())?;
        }
        write!(f, "{}: {}", if self.is_note() { "note" } else { "error" }, self.problem)?;
        match self.inodes().map(RangeInclusive::into_inner) {
            Some((first, last)) if first < last => {
                write!(f, " (this bears on inodes {first} to {last})")
            }
            _ => Ok(()),
        }
    }
}

/// One sentence, which speaks of the finding's inode as "it".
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
            Self::ZeroInLink => f.write_str("the link's target holds a zero byte"),
            Self::DanglingEntry { name, target } => {
                let name = name.escape_ascii();
                write!(f, "its entry \"{name}\" names inode {target}, which is not in use")
            }
            Self::WrongEntry { name, target, expected } => {
                let name = name.escape_ascii();
                write!(f, "its entry \"{name}\" names inode {target}, but must name {expected}")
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
            Self::Unreached => f.write_str("no entry leads to it"),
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
                write!(f, "the block bitmap marks {} as free, in use by {claim}", ClaimPlace(claim))
            }
        }
    }
}

/// A claim's blocks in words. It always starts with `block N`, for scripts to find.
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
