//! The verdict on a deleted file, and the conflicts over its blocks.

use core::fmt;
use core::ops::Range;

/// How far a [`Candidate`](super::Candidate) can be trusted. Verdicts sort in the order given here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Verdict {
    /// The block map is complete, the bitmaps and the journal are valid, and they show no later use
    /// of the blocks. Data has no checksum, so a change that [leaves no
    /// trace](super#what-cannot-be-recovered) is still possible.
    Intact,
    /// The block map is complete, but the blocks listed as [conflicts](super::Candidate::conflicts)
    /// have been reused. The other blocks are as reliable as those of an intact file.
    Overwritten,
    /// The block map is not proven complete, and parts of it are lost or have conflicts.
    Partial,
    /// No loss or reuse is known, but the block map is not proven complete, or some blocks are
    /// [unchecked](Claimant::Unchecked).
    Unjudged,
}

/// Writes `intact`, `overwritten`, `partial` or `unjudged`.
impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Intact => "intact",
            Self::Overwritten => "overwritten",
            Self::Partial => "partial",
            Self::Unjudged => "unjudged",
        })
    }
}

/// A range of a [`Candidate`](super::Candidate)'s physical blocks that may hold another owner's
/// data.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Conflict {
    pub(super) blocks: Range<u64>,
    /// The logical block that maps to `blocks.start`.
    pub(super) logical: u64,
    pub(super) claimant: Claimant,
}

/// The other current or former user of the blocks in a deleted file's [`Conflict`]. Unlike an
/// [`Owner`](crate::owners::Owner), a claimant may itself have been deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Claimant {
    /// A live file uses the blocks for its data, its tree or its extended attributes.
    #[non_exhaustive]
    Live {
        /// The file's inode number.
        inode: u32,
    },
    /// The filesystem uses the blocks for its own metadata, such as a bitmap or an inode table.
    Table,
    /// Another deleted file used the blocks for its data or its tree, either later or in an unknown
    /// order.
    #[non_exhaustive]
    Candidate {
        /// The other file's index in [`Found::candidates`](super::Found::candidates).
        index: usize,
    },
    /// The journal shows that the blocks were put to another use later.
    Journal,
    /// The blocks are marked in use, but their owner is unknown. Also used when there are too many
    /// claims to list, such as after the 64th in one extent.
    Unknown,
    /// No reuse is known, but the blocks could not be checked: their bitmap is corrupt, a relevant
    /// part of the journal is gone, or the image ends before them.
    Unchecked,
}

impl Conflict {
    /// Extends this conflict with `next` if that has the same claimant, and directly follows it both
    /// physically and logically. Returns whether it did.
    pub(super) fn absorb(&mut self, next: &Self) -> bool {
        let continues = (self.claimant, self.blocks.end, self.logical_range().end)
            == (next.claimant, next.blocks.start, next.logical);
        if continues {
            self.blocks.end = next.blocks.end;
        }
        continues
    }

    /// The physical blocks that are in conflict.
    #[must_use]
    pub fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }

    /// The logical blocks of the deleted file that the conflict affects.
    #[must_use]
    pub const fn logical_range(&self) -> Range<u64> {
        self.logical..self.logical + (self.blocks.end - self.blocks.start)
    }

    /// The other user of the blocks.
    #[must_use]
    pub const fn claimant(&self) -> Claimant {
        self.claimant
    }
}
