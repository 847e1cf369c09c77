//! A view of one extent tree node, and lookups within it.

use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::{NodeAnswer, Place};
use crate::checksum::Checksums;
use crate::debug::debug_fields;
use crate::error::{Error, Structure};
use crate::geometry::Geometry;
use crate::raw::{Header, Index, Leaf, RECORD_LEN, ROOT_LEN, Tail};
use crate::run::{Run, RunKind};

/// A validated view of the bytes of one extent tree node. For a summary that does not borrow the
/// bytes, see [`NodeInfo`](crate::NodeInfo).
///
/// [`Tree`](crate::Tree) validates every node that it reads. Use `Node` to look at the records
/// themselves, or at a block that no tree points at.
///
/// # Rules
///
/// 1. `eh_magic` is 0xF30A, `eh_max` is from 1 to what fits, and `eh_entries` is at most `eh_max`.
/// 2. `eh_depth` is one less than the parent's. The root's is at most 5.
/// 3. An index node has at least one entry, and its keys strictly increase.
/// 4. Extents are not empty, are in order, do not overlap, and end before block 2<sup>32</sup> − 1.
/// 5. Physical blocks are after the primary superblock and within the filesystem.
/// 6. All entries are within the logical range that the node's ancestors give it.
/// 7. The checksum matches. The root has none, because the inode's checksum covers it.
///
/// ```
/// use ext4_extents::{Entries, Filesystem, Node};
///
/// let image = std::fs::read("examples/demo.img")?;
/// let root = Filesystem::open(&image[..])?.file("/deep")?.tree()?.root();
///
/// let mut node = Node::root(root.bytes(), root.geometry())?;
/// while let Some(place) = node.child(0) {
///     let bytes = &image[place.block() as usize * 1024..];
///     node = Node::new(bytes, place, root.geometry(), root.checksums())?;
/// }
/// let Entries::Leaf(extents) = node.entries() else { panic!("an index node has a child") };
/// assert_eq!(extents[1].logical(), 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Node<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) place: Place,
}

debug_fields!(Node<'a>, |node| { header: node.header(), logical: node.place.logical_range() });

/// The entries in use in a [`Node`]: either index entries or extents. For directory entries, see
/// [`DirEntries`](crate::DirEntries).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Entries<'a> {
    /// The entries of an index node (depth 1 or more), sorted by key.
    Index(&'a [Index]),
    /// The extents of a leaf node (depth 0), in logical order.
    Leaf(&'a [Leaf]),
}

impl<'a> Node<'a> {
    /// Validates the root, which is the inode's `i_block`.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] with the first [rule](#rules) that the root breaks.
    pub fn root(i_block: &'a [u8; ROOT_LEN], geometry: Geometry) -> Result<Self, Error> {
        let place = Place::root(0, Self::stated_depth(i_block));
        Self::unchecked(i_block, place).validated(geometry, Checksums::Absent)
    }

    /// Validates the node in the first block of `bytes`.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] with the first [rule](#rules) that the node breaks, or
    /// [`Error::Truncated`] if `bytes` is shorter than a block.
    pub fn new(
        bytes: &'a [u8],
        place: Place,
        geometry: Geometry,
        checksums: Checksums,
    ) -> Result<Self, Error> {
        let bytes =
            Error::expect_bytes(bytes, geometry.offset_of(place.block), geometry.block_len())?;
        Self::unchecked(bytes, place).validated(geometry, checksums)
    }

    fn validated(self, geometry: Geometry, checksums: Checksums) -> Result<Self, Error> {
        if self.is_valid(geometry, checksums) {
            return Ok(self);
        }
        match self.report_flaws(geometry, checksums, &mut Err) {
            Ok(()) => Ok(self),
            Err(flaw) => Err(flaw.at(&self.place, Structure::ExtentNode).into()),
        }
    }

    /// Wraps `bytes` without validating them, for a node that is already validated or is about to
    /// be. No method panics on invalid bytes.
    #[inline]
    pub(crate) const fn unchecked(bytes: &'a [u8], place: Place) -> Self {
        Self { bytes, place }
    }

    /// Reads `eh_depth` from the root in `i_block`. Other nodes get their expected depth from their
    /// parent, but a root has no parent, so its [`Place`] takes this value.
    #[inline]
    pub(crate) fn stated_depth(i_block: &[u8; ROOT_LEN]) -> u16 {
        Header::ref_from_prefix(i_block).map_or(0, |(header, _)| header.depth())
    }

    /// The node's `ext4_extent_header`.
    #[inline]
    #[must_use]
    pub fn header(&self) -> &'a Header {
        const BLANK: &Header = zerocopy::transmute_ref!(&[0_u8; RECORD_LEN]);
        Header::ref_from_prefix(self.bytes).map_or(BLANK, |(header, _)| header)
    }

    /// The node's first `eh_entries` entries: those in use.
    #[inline]
    #[must_use]
    pub fn entries(&self) -> Entries<'a> {
        if self.place.depth == 0 {
            Entries::Leaf(self.records())
        } else {
            Entries::Index(self.records())
        }
    }

    /// The node's checksum tail; `None` for a root. Without `metadata_csum`, its contents are
    /// meaningless.
    #[inline]
    #[must_use]
    pub fn tail(&self) -> Option<&'a Tail> {
        let after_slots =
            self.bytes.get(self.header().tail_offset()..).filter(|_| !self.place.is_root)?;
        Tail::ref_from_prefix(after_slots).ok().map(|(tail, _)| tail)
    }

    /// The [`Place`] of the child that entry `index` points to; `None` if there is no such entry,
    /// or if the node is a leaf.
    #[inline]
    #[must_use]
    pub fn child(&self, index: usize) -> Option<Place> {
        let depth = self.place.depth.checked_sub(1)?;
        let (entry, later) = self.records::<Index>().get(index..)?.split_first()?;
        let end = later.first().map_or(self.place.end, |next| next.logical().into());
        Some(Place::child(entry.child(), depth, entry.logical().into()..end))
    }

    #[inline]
    pub(crate) fn records<T: FromBytes + KnownLayout + Immutable>(&self) -> &'a [T] {
        let slots = self.bytes.get(RECORD_LEN..).unwrap_or_default();
        <[T]>::ref_from_prefix_with_elems(slots, self.header().entry_count().into())
            .map_or(&[], |(records, _)| records)
    }

    /// The logical block at which the node's first entry starts; `None` if the node is empty.
    pub(crate) fn first_key(&self) -> Option<u32> {
        // `ei_block` and `ee_block` are both at offset 0, so this works for extents too.
        self.records::<Index>().first().map(Index::logical)
    }

    /// Looks up logical `block`, which must be within the node's range.
    #[inline(always)]
    pub(crate) fn locate(&self, block: u32) -> NodeAnswer {
        match self.entries() {
            // Fast path: a sequential walk enters each leaf at its first extent, so no search is
            // needed.
            Entries::Leaf([first, ..]) if first.logical() == block => {
                NodeAnswer::Complete(first.run())
            }
            Entries::Leaf(leaves) => {
                let started = count_up_to(leaves, Leaf::logical, block);
                let run = run_among(leaves, started, block, self.place.end);
                let reaches_end = run.end() == self.place.end && run.kind() == RunKind::Hole;
                if reaches_end { NodeAnswer::MayContinue(run) } else { NodeAnswer::Complete(run) }
            }
            Entries::Index(indexes) => {
                let after = count_up_to(indexes, Index::logical, block);
                match after.checked_sub(1).and_then(|index| self.child(index)) {
                    Some(child) => NodeAnswer::Child(child),
                    None => NodeAnswer::MayContinue(Run::hole(
                        block,
                        self.first_key().map_or(self.place.end, u64::from),
                    )),
                }
            }
        }
    }
}

/// Returns the run that starts at `block`, given the extents of a leaf whose logical range ends at
/// `end`. `count` is the number of extents that start at or before `block`.
#[inline(always)]
pub(crate) fn run_among(leaves: &[Leaf], count: usize, block: u32, end: u64) -> Run {
    let (started, later) = leaves.split_at(count);
    let next_start = later.first().map_or(end, |next| next.logical().into());
    match started.last() {
        Some(leaf) => Run::between(leaf.run(), block, next_start),
        None => Run::hole(block, next_start),
    }
}

/// How many of the sorted `entries` start at or before `block`.
#[inline(always)]
fn count_up_to<T>(mut entries: &[T], logical: impl Fn(&T) -> u32, block: u32) -> usize {
    let mut count = 0;
    // An eight-way search: each round compares seven evenly spaced entries with `block`, and keeps an
    // eighth of the list. The CPU loads those seven cache lines in parallel, whereas a binary search
    // waits for each in turn. That saves a third of the time of a lookup through `Cached`.
    while entries.len() > 16 {
        let step = entries.len() / 8;
        let passed = step * (1..8).filter(|nth| logical(&entries[nth * step]) <= block).count();
        (count, entries) = (count + passed, &entries[passed..][..entries.len() - 7 * step]);
    }
    count + entries.iter().filter(|entry| logical(entry) <= block).count()
}
