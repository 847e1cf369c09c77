//! A file that may be recoverable, and all that is known of it.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

use super::conflict::Conflict;
use super::map::Map;
use crate::debug::debug_fields;
use crate::geometry::Geometry;
use crate::journal::Overlay;
use crate::run::Run;

/// Where a [`Candidate`]'s map comes from, from the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Evidence {
    /// An old copy of the inode in the journal, whose tree adds up to its block count.
    Journal,
    /// What is left of the root in a deleted inode, with nothing to prove the tree below it whole.
    /// An old copy of an inode whose tree no longer adds up counts as this too.
    Slack,
    /// Blocks that look like nodes and have checksums from one seed.
    Carved,
}

/// `journal`, `slack` or `carved`.
impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Journal => "journal",
            Self::Slack => "slack",
            Self::Carved => "carved",
        })
    }
}

/// A file that no live inode points at. Unlike a [`Tree`](crate::Tree), **it is not verified**: its
/// map may be out of date, and its blocks may hold another file's bytes.
///
/// Judge it by [`is_whole`](Self::is_whole), [`lost_ranges`](Self::lost_ranges) and
/// [`conflicts`](Self::conflicts). The [module](super) has an example.
#[derive(Clone)]
pub struct Candidate {
    pub(super) evidence: Evidence,
    pub(super) geometry: Geometry,
    pub(super) map: Map,
    pub(super) identity: Option<Identity>,
    pub(super) size: Option<u64>,
    pub(super) name: Option<Vec<u8>>,
    pub(super) contents: Contents,
    pub(super) conflicts: Vec<Conflict>,
    pub(super) superseded: Vec<Range<u64>>,
    pub(super) is_still_allocated: bool,
}

/// What tells a file from all others that the filesystem has held.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Identity {
    pub number: u32,
    pub generation: u32,
}

#[derive(Clone)]
pub(super) enum Contents {
    InPlace,
    /// Under `data=journal`, some blocks may never have been written in place.
    Journalled(Box<Overlay>),
    Inline(Vec<u8>),
    Encrypted,
}

debug_fields!(Candidate, |candidate| {
    evidence: candidate.evidence,
    inode: candidate.inode(),
    generation: candidate.generation(),
    size: candidate.size,
    extents: candidate.map.extents.len(),
    lost_ranges: candidate.map.lost
});

impl Candidate {
    pub(super) fn new(evidence: Evidence, geometry: Geometry, map: Map) -> Self {
        Self {
            evidence,
            geometry,
            map,
            identity: None,
            size: None,
            name: None,
            contents: Contents::InPlace,
            conflicts: Vec::new(),
            superseded: Vec::new(),
            is_still_allocated: false,
        }
    }

    /// Where the map comes from.
    #[must_use]
    pub const fn evidence(&self) -> Evidence {
        self.evidence
    }

    /// The inode number that the file had. A carved file has one if its checksums match an inode
    /// that is left in a table or in the journal.
    #[must_use]
    pub fn inode(&self) -> Option<u32> {
        self.identity.map(|identity| identity.number)
    }

    /// That inode's generation.
    #[must_use]
    pub fn generation(&self) -> Option<u32> {
        self.identity.map(|identity| identity.generation)
    }

    /// The size in bytes, if a copy of the inode still states it. Linux erases it on deletion.
    #[must_use]
    pub const fn size(&self) -> Option<u64> {
        self.size
    }

    /// The last name that the journal shows for the file, without its directory. Escape it before
    /// you print it.
    #[must_use]
    pub fn name(&self) -> Option<&[u8]> {
        self.name.as_deref()
    }

    /// Whether the map is proven to be the file's whole map, as of its last change that reached the
    /// journal. Otherwise the file may have been longer or shorter than its runs say.
    #[must_use]
    pub fn is_whole(&self) -> bool {
        self.evidence == Evidence::Journal
    }

    /// Whether the file seems never to have been deleted: its inode is destroyed, but all its blocks
    /// are marked in use, and no live file has them.
    #[must_use]
    pub const fn is_still_allocated(&self) -> bool {
        self.is_still_allocated
    }

    /// Whether the data lay in the inode, so that the file has bytes but no runs.
    #[must_use]
    pub const fn is_inline(&self) -> bool {
        matches!(self.contents, Contents::Inline(_))
    }

    /// The logical blocks of which nothing is known, in order, because the nodes that mapped them
    /// are gone. Any of them may have been a hole. A range that ends at 2<sup>32</sup> means the
    /// rest of the file.
    #[must_use]
    pub fn lost_ranges(&self) -> &[Range<u64>] {
        &self.map.lost
    }

    /// The physical blocks of its data that someone else has or had, in order of their first block.
    /// An empty list does not prove the bytes right: a later owner may have left no trace.
    #[must_use]
    pub fn conflicts(&self) -> &[Conflict] {
        &self.conflicts
    }

    /// The physical blocks whose newest data is in the journal, as under `data=journal`. The image
    /// may hold older bytes there. [`read_at`](Self::read_at) takes them from the journal, unless
    /// that is external.
    #[must_use]
    pub fn superseded(&self) -> &[Range<u64>] {
        &self.superseded
    }

    /// The extents and holes in logical order, up to the size or the last extent, whichever is
    /// later. They leave out the [lost ranges](Self::lost_ranges).
    pub fn runs(&self) -> impl Iterator<Item = Run> {
        let in_blocks = if self.is_inline() { 0 } else { self.byte_count() };
        let end = self.map.end().max(self.geometry.blocks_for(in_blocks));
        let mut next = 0;
        core::iter::from_fn(move || {
            while next < end {
                match self.map.lookup(next as u32) {
                    Ok(run) => {
                        next = run.end();
                        return Some(run.clipped(end));
                    }
                    Err(lost) => next = lost.end,
                }
            }
            None
        })
    }

    /// The number of bytes to [read](Self::read_at): the size, or without one, up to the end of the
    /// last extent.
    #[must_use]
    pub fn byte_count(&self) -> u64 {
        self.size.unwrap_or_else(|| self.geometry.offset_of(self.map.end()))
    }
}
