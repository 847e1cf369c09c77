//! How far a candidate can be trusted, and who else has its blocks.

use core::fmt;
use core::ops::Range;

/// How far a [`Candidate`](super::Candidate) can be trusted. Verdicts sort in the order given here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Verdict {
    /// Its map is whole, the bitmaps and the journal are sound, and they show no later use.
    /// Data has no checksum, so a change that [leaves no trace](super#what-cannot-be-recovered)
    /// is still possible.
    Intact,
    /// Its map is whole, but others have had the blocks of its
    /// [conflicts](super::Candidate::conflicts) since. The rest is as if intact.
    Overwritten,
    /// Its map is not proven whole, and parts of it are lost or have conflicts.
    Partial,
    /// Nothing is known against it, but its map is not proven whole, or some blocks are
    /// [unchecked](Claimant::Unchecked).
    Unjudged,
}

/// `intact`, `overwritten`, `partial` or `unjudged`.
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

/// Physical blocks of a [`Candidate`](super::Candidate) that may hold someone else's bytes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Conflict {
    pub(super) blocks: Range<u64>,
    /// The logical block of the first of them.
    pub(super) logical: u64,
    pub(super) claimant: Claimant,
}

/// Who else has, or has had, the blocks of a deleted file's [`Conflict`]. Unlike an
/// [`Owner`](crate::owners::Owner), it may be gone too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Claimant {
    /// A live file, for its data, its tree or its attributes.
    #[non_exhaustive]
    Live {
        /// The file's inode number.
        inode: u32,
    },
    /// The filesystem, for a bitmap, an inode table or the like.
    Table,
    /// Another candidate, for its data or its tree. It had the blocks later, or nothing tells which
    /// of the two did.
    #[non_exhaustive]
    Candidate {
        /// Its index in [`Found::candidates`](super::Found::candidates).
        index: usize,
    },
    /// The journal shows that the blocks were put to another use later.
    Journal,
    /// The blocks are marked in use, and their owner is not known. This also stands for claims that
    /// are too many to list, such as those after the 64th in one extent.
    Unknown,
    /// No one is known to have had the blocks, but what would show it is missing: their bitmap is
    /// damaged, a part of the journal that concerns them is gone, or the image ends before them.
    Unchecked,
}

impl Conflict {
    /// Takes in `next`, if it continues this one.
    pub(super) fn absorb(&mut self, next: &Self) -> bool {
        let continues = (self.claimant, self.blocks.end, self.logical_range().end)
            == (next.claimant, next.blocks.start, next.logical);
        if continues {
            self.blocks.end = next.blocks.end;
        }
        continues
    }

    /// The physical blocks.
    #[must_use]
    pub fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }

    /// Where they lie in the file, in blocks.
    #[must_use]
    pub const fn logical_range(&self) -> Range<u64> {
        self.logical..self.logical + (self.blocks.end - self.blocks.start)
    }

    /// Who else has them.
    #[must_use]
    pub const fn claimant(&self) -> Claimant {
        self.claimant
    }
}
