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
/// assert!(report.fast_commits() == 0 && report.stale_blocks().is_empty());
/// assert!(report.damage().is_none() && report.journal_inode_damage().is_none());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub(super) transactions: u32,
    pub(super) blocks: u64,
    pub(super) has_torn_tail: bool,
    pub(super) fast_commits: u32,
    pub(super) fast_commit_inodes: Vec<u32>,
    pub(super) damage: Option<Damage>,
    pub(super) stale_blocks: Vec<u64>,
    pub(super) journal_inode_damage: Option<Damage>,
}

impl Report {
    pub(super) const NOTHING: Self = Self {
        transactions: 0,
        blocks: 0,
        has_torn_tail: false,
        fast_commits: 0,
        fast_commit_inodes: Vec::new(),
        damage: None,
        stale_blocks: Vec::new(),
        journal_inode_damage: None,
    };

    /// The number of transactions that were replayed.
    #[must_use]
    pub const fn transactions(&self) -> u32 {
        self.transactions
    }

    /// The number of distinct blocks whose bytes now come from the journal, or follow from it.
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

    /// The number of fast commits that were applied after the last transaction.
    #[must_use]
    pub const fn fast_commits(&self) -> u32 {
        self.fast_commits
    }

    /// The inodes that fast commits which are still pending would change, in order, with the
    /// directories that gain or lose a name. These read as of the last full commit, and some may
    /// not exist yet. There are none unless [damage](Self::damage) kept the fast commits from being
    /// applied.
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

    /// The physical blocks whose newest copy was skipped, in order. Each reads as an older version.
    /// Only [`Replay::skipping_bad_copies`](super::Replay::skipping_bad_copies) leaves any.
    #[must_use]
    pub fn stale_blocks(&self) -> &[u64] {
        &self.stale_blocks
    }

    /// The damage that kept the journal's inode from being used. The journal was then found by the
    /// superblock's copy of that inode's root, as `e2fsck` finds it. Linux would refuse to mount.
    #[must_use]
    pub const fn journal_inode_damage(&self) -> Option<&Damage> {
        self.journal_inode_damage.as_ref()
    }
}
