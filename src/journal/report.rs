//! What a replay did.

use alloc::vec::Vec;

use crate::error::Damage;

/// What a replay did, and what it left out.
///
/// ```
/// let image = std::fs::read("examples/demo.img")?;
/// let fs = ext4_extents::journal::open(&image[..])?;
/// let report = fs.source().report();
/// assert_eq!((report.transactions(), report.blocks()), (0, 0)); // The image is clean.
/// assert!(report.fast_commit_inodes().is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub(super) transactions: u32,
    pub(super) blocks: u64,
    pub(super) has_torn_tail: bool,
    pub(super) fast_commit_inodes: Vec<u32>,
    pub(super) damage: Option<Damage>,
}

impl Report {
    pub(super) const NOTHING: Self = Self {
        transactions: 0,
        blocks: 0,
        has_torn_tail: false,
        fast_commit_inodes: Vec::new(),
        damage: None,
    };

    /// The number of transactions that were replayed.
    #[must_use]
    pub const fn transactions(&self) -> u32 {
        self.transactions
    }

    /// The number of distinct blocks that are now read from the journal.
    /// [`Replayed::superseded`](super::Replayed::superseded) lists them.
    #[must_use]
    pub const fn blocks(&self) -> u64 {
        self.blocks
    }

    /// Whether the log ends in a transaction that was still being written, and was dropped. That
    /// is normal in a snapshot, and Linux drops it too.
    #[must_use]
    pub const fn has_torn_tail(&self) -> bool {
        self.has_torn_tail
    }

    /// The inodes that pending fast commits would change, in order, with the directories that gain
    /// or lose a name. Fast commits are not applied, so these read as of the last full commit, and
    /// some may not exist yet.
    #[must_use]
    pub fn fast_commit_inodes(&self) -> &[u32] {
        &self.fast_commit_inodes
    }

    /// The damage at which the replay stopped. Only
    /// [`Replay::stopping_at_damage`](super::Replay::stopping_at_damage) leaves any.
    #[must_use]
    pub const fn damage(&self) -> Option<&Damage> {
        self.damage.as_ref()
    }
}
