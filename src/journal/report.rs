//! The [`Report`] of a journal replay.

use alloc::vec::Vec;

use crate::error::Damage;

/// A summary of what a journal replay applied and what it skipped.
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

    /// The number of distinct blocks whose contents now come from the journal, or were computed by
    /// the replay. [`Replayed::superseded`](super::Replayed::superseded) lists them.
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

    /// The inodes that unapplied fast commits would change, in ascending order, including
    /// directories that would gain or lose an entry. These inodes read as of the last full commit,
    /// and some may not exist yet. Empty unless [damage](Self::damage) kept the fast commits from
    /// being applied.
    #[must_use]
    pub fn fast_commit_inodes(&self) -> &[u32] {
        &self.fast_commit_inodes
    }

    /// The damage at which the replay stopped. Always `None` without
    /// [`Replay::stopping_at_damage`](super::Replay::stopping_at_damage).
    #[must_use]
    pub const fn damage(&self) -> Option<&Damage> {
        self.damage.as_ref()
    }

    /// The physical blocks whose newest journalled copy was skipped, in ascending order. Each reads
    /// as an older version. Always empty without
    /// [`Replay::skipping_bad_copies`](super::Replay::skipping_bad_copies).
    #[must_use]
    pub fn stale_blocks(&self) -> &[u64] {
        &self.stale_blocks
    }

    /// The damage that made the journal inode unusable. The journal was then located through the
    /// superblock's backup of its `i_block` (`s_jnl_blocks`), as `e2fsck` does. Linux would refuse
    /// to mount.
    #[must_use]
    pub const fn journal_inode_damage(&self) -> Option<&Damage> {
        self.journal_inode_damage.as_ref()
    }
}
