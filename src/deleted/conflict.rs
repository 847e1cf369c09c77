//! Who else has a candidate's blocks.

use core::ops::Range;

/// Physical blocks of a [`Candidate`] that may hold someone else's bytes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Conflict {
    pub(super) blocks: Range<u64>,
    pub(super) claimant: Claimant,
}

/// Who else has the blocks of a [`Conflict`].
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
    /// Another candidate, for its data or its tree. At most one of the two has its bytes there.
    /// Where more than two share a block, each names at least one other.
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
}

impl Conflict {
    pub(super) const fn new(blocks: Range<u64>, claimant: Claimant) -> Self {
        Self { blocks, claimant }
    }

    /// The physical blocks.
    #[must_use]
    pub fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }

    /// Who else has them.
    #[must_use]
    pub const fn claimant(&self) -> Claimant {
        self.claimant
    }
}
