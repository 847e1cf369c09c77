//! The one form in which every kind of evidence is handed to the judge.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;

use super::blocks::BlockSet;
use super::map::Map;
use crate::geometry::Geometry;
use crate::journal::{Moment, Overlay};
use crate::source::Handle;

/// Where a [`Candidate`](super::Candidate)'s map comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Evidence {
    /// An old copy of the inode in the journal, whose tree adds up to its block count.
    Journal,
    /// What is left in a deleted inode, with nothing to prove the tree below it whole. An old copy
    /// of an inode whose tree no longer adds up, or whose nodes were reused, counts as this too.
    Slack,
    /// Blocks that look like nodes and have checksums from one seed.
    Carved,
    /// The inode of a file that was deleted while it was open. It still has its blocks.
    Orphan,
}

/// `journal`, `slack`, `carved` or `orphan`.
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

/// What the evidence says of one file, before it is held against the rest of the filesystem.
///
/// There may be millions, so each is boxed, and lists of them can grow and be sorted cheaply.
#[derive(Clone)]
pub(super) struct Lead {
    pub evidence: Evidence,
    pub geometry: Geometry,
    pub map: Map,
    /// No checksum ties its nodes to its inode, so they may be those of a later file.
    pub has_loose_nodes: bool,
    pub identity: Option<Identity>,
    pub slot: SlotState,
    pub period: Period,
    /// A part of the journal that could speak against its blocks is missing.
    pub has_gap: bool,
    /// In seconds, if its inode in the table says.
    pub deleted_at: Option<u32>,
    pub size: Option<u64>,
    pub name: Option<Box<FormerName>>,
    pub contents: DataLocation,
}

#[derive(Clone)]
pub(super) struct FormerName {
    pub bytes: Box<[u8]>,
    /// The path of the directory that held it, if that is known. It ends with a slash.
    pub directory: Option<Handle<Vec<u8>>>,
}

/// What tells a file from all others that the filesystem has held.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Identity {
    pub number: u32,
    pub generation: u32,
}

/// What the inode table now holds in the file's place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SlotState {
    /// A free inode, or another file's.
    GivenUp,
    /// The file's own inode, without a link but still in use.
    Open,
    /// An inode that is in use and cannot be read.
    Destroyed,
    /// The file's inode number is not known.
    Unknown,
}

/// When a file had its blocks, on the journal's clock.
#[derive(Clone, Copy)]
pub(super) struct Period {
    /// The last moment at which it is known to have had them all.
    pub held: Moment,
    /// The last moment at which it may have had them.
    pub latest: Moment,
    /// By this moment it had given them up.
    pub released: Moment,
}

/// Any time before the oldest transaction that is left.
pub(super) const LONG_AGO: Moment = 0;
/// Any time after the newest.
pub(super) const NOW: Moment = Moment::MAX;

#[derive(Clone)]
pub(super) enum DataLocation {
    InPlace,
    /// Under `data=journal`, some blocks may never have been written in place.
    /// These are their copies, and the blocks that those are for.
    Journalled(Box<(Handle<Overlay>, BlockSet)>),
    Inline(Box<[u8]>),
    Encrypted,
}

impl Lead {
    /// A map of which nothing else is known. Linux logs the inode of each file that gets a block,
    /// so a file that the journal does not show is older than the journal.
    pub fn new(evidence: Evidence, geometry: Geometry, mut map: Map) -> Box<Self> {
        map.extents.shrink_to_fit();
        map.lost.shrink_to_fit();
        map.nodes.shrink_to_fit();
        Box::new(Self {
            evidence,
            geometry,
            map,
            has_loose_nodes: false,
            identity: None,
            slot: SlotState::Unknown,
            period: Period { held: LONG_AGO, latest: LONG_AGO, released: NOW },
            has_gap: false,
            deleted_at: None,
            size: None,
            name: None,
            contents: DataLocation::InPlace,
        })
    }

    /// The blocks whose data is read from the journal.
    pub fn superseded(&self) -> &BlockSet {
        const NONE: &BlockSet = &BlockSet(Vec::new());
        if let DataLocation::Journalled(journalled) = &self.contents { &journalled.1 } else { NONE }
    }

    pub fn is_whole(&self) -> bool {
        matches!(self.evidence, Evidence::Journal | Evidence::Orphan) && self.map.lost.is_empty()
    }
}
