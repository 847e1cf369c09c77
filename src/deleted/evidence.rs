//! The common form in which the gathering step passes every kind of evidence to the classifying
//! step.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;

use super::blocks::BlockSet;
use super::map::Map;
use crate::geometry::Geometry;
use crate::journal::{Moment, Overlay};
use crate::source::Handle;

/// The kind of evidence from which a [`Candidate`](super::Candidate)'s block map was rebuilt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Evidence {
    /// An old copy of the inode in the jbd2 journal, whose tree accounts for exactly its
    /// `i_blocks`.
    Journal,
    /// The pointers left in a deleted inode's `i_block`, with no proof that the tree below them is
    /// complete. Also used for a journalled inode whose tree no longer matches `i_blocks`, or whose
    /// nodes were reused.
    Slack,
    /// Blocks found by scanning the device that are valid extent nodes, and whose checksums share
    /// one inode's seed.
    Carved,
    /// The inode of a file that was deleted while it was open. Its blocks are still allocated.
    Orphan,
}

/// Writes `journal`, `slack`, `carved` or `orphan`.
impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Journal => "journal",
            Self::Slack => "slack",
            Self::Carved => "carved",
            Self::Orphan => "orphan",
        })
    }
}

/// Everything gathered about one deleted file, before its blocks are checked for reuse.
///
/// A search may find millions of files, so each is boxed to keep growing and sorting the list
/// cheap.
#[derive(Clone)]
pub(super) struct FileEvidence {
    pub evidence: Evidence,
    pub geometry: Geometry,
    pub map: Map,
    /// Whether the tree nodes lack a checksum that ties them to this inode, so that they may belong
    /// to a later file.
    pub has_unverified_nodes: bool,
    pub identity: Option<Identity>,
    pub slot: SlotState,
    pub period: Period,
    /// Whether journal transactions are missing that could have shown that the file's blocks were
    /// reused, or that its newest data was never written to them.
    pub has_journal_gap: bool,
    /// The deletion time in seconds, if the inode in the inode table has one in `i_dtime`.
    pub deleted_at: Option<u32>,
    pub size: Option<u64>,
    pub name: Option<Box<FormerName>>,
    pub contents: DataLocation,
}

#[derive(Clone)]
pub(super) struct FormerName {
    pub bytes: Box<[u8]>,
    /// The path of the file's parent directory, with a trailing slash, if known.
    pub directory: Option<Handle<Vec<u8>>>,
}

/// An inode number and generation, which together distinguish a file from all others that the
/// filesystem has held.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Identity {
    pub number: u32,
    pub generation: u32,
}

/// The current state of the inode table slot that a deleted file used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SlotState {
    /// The inode is free, or has been reused for another file.
    Released,
    /// The slot still holds the file's own inode, unlinked but in use: an orphan.
    Open,
    /// The file's inode is corrupt. After `settle_allocation`, this means that the file lost only its
    /// inode, whose number may be unknown, and that its blocks are still allocated.
    Destroyed,
    /// The file's inode number is not known.
    Unknown,
}

/// The time during which a file owned its blocks, measured in journal transactions.
#[derive(Clone, Copy)]
pub(super) struct Period {
    /// The last transaction in which the file is known to have owned all its blocks.
    pub held: Moment,
    /// The last transaction in which the file may have owned its blocks.
    pub latest: Moment,
    /// The transaction by which the file had certainly freed its blocks.
    pub released: Moment,
}

/// Stands for any time before the oldest transaction left in the journal.
pub(super) const LONG_AGO: Moment = 0;
/// Stands for any time after the newest transaction in the journal.
pub(super) const NOW: Moment = Moment::MAX;

#[derive(Clone)]
pub(super) enum DataLocation {
    InPlace,
    /// Some data blocks must be read from the journal, since under `data=journal` they may never
    /// have been checkpointed. Holds the journalled blocks, and the set of blocks that they
    /// replace.
    Journalled(Box<(Handle<Overlay>, BlockSet)>),
    Inline(Box<[u8]>),
    Encrypted,
}

impl FileEvidence {
    /// Creates the evidence for a file of which only the block map is known. Its `period` starts out
    /// as [`LONG_AGO`]: Linux journals the inode whenever a file gets a block, so a file with no inode
    /// in the journal got its blocks before the oldest transaction.
    pub fn new(evidence: Evidence, geometry: Geometry, mut map: Map) -> Box<Self> {
        map.extents.shrink_to_fit();
        map.lost.shrink_to_fit();
        map.nodes.shrink_to_fit();
        Box::new(Self {
            evidence,
            geometry,
            map,
            has_unverified_nodes: false,
            identity: None,
            slot: SlotState::Unknown,
            period: Period { held: LONG_AGO, latest: LONG_AGO, released: NOW },
            has_journal_gap: false,
            deleted_at: None,
            size: None,
            name: None,
            contents: DataLocation::InPlace,
        })
    }

    /// The file's physical blocks whose newest data is in the journal, and is read from there.
    pub fn superseded(&self) -> &BlockSet {
        const NONE: &BlockSet = &BlockSet(Vec::new());
        if let DataLocation::Journalled(journalled) = &self.contents { &journalled.1 } else { NONE }
    }

    pub fn is_whole(&self) -> bool {
        matches!(self.evidence, Evidence::Journal | Evidence::Orphan) && self.map.lost.is_empty()
    }
}
