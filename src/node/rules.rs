//! A straightforward implementation of the seven validation rules listed on [`Node`]. It identifies
//! which rule is broken, whereas [`fast_check`] only says whether the entries pass.

use super::{Entries, Flaw, FlawSink, Node, Place, fast_check};
use crate::checksum::Checksums;
use crate::error::Fault;
use crate::geometry::Geometry;
use crate::raw::{Index, Leaf, MAGIC, MAX_DEPTH, RECORD_LEN};

impl Node<'_> {
    /// Whether the node is valid. Equivalent to [`Self::report_flaws`] finding nothing, but much
    /// faster.
    #[inline]
    pub(crate) fn is_valid(&self, geometry: Geometry, checksums: Checksums) -> bool {
        self.fits_its_place() && self.has_valid_contents(geometry, checksums)
    }

    /// Checks the rules that depend on the node's position in the tree: the header is valid for the
    /// expected depth, and the entries are within the logical range that the parent gives.
    #[inline]
    pub(crate) fn fits_its_place(&self) -> bool {
        self.header_fault().is_none() && fast_check::are_within(self.entries(), &self.place)
    }

    /// Checks the entries and the checksum of a node that has passed [`Self::fits_its_place`]. The
    /// result depends only on the node's bytes and on the arguments, so it can be cached.
    #[inline(always)]
    pub(crate) fn has_valid_contents(&self, geometry: Geometry, checksums: Checksums) -> bool {
        #[cfg(fuzzing)]
        fast_check::cross_check::assert_all_levels_agree(self.entries(), &self.place, geometry);
        // Check the entries before the checksum. Whichever runs first has to bring the node into the
        // CPU's cache, and the SIMD loads of the entry check do that faster.
        fast_check::are_valid(self.entries(), geometry) && self.checksum_fault(checksums).is_none()
    }

    /// Calls `report` for each flaw in the node, and stops when it returns an error. If the header
    /// is invalid, the rest cannot be parsed, so only the header's flaw is reported.
    pub(crate) fn report_flaws(
        &self,
        geometry: Geometry,
        checksums: Checksums,
        report: &mut FlawSink<'_>,
    ) -> Result<(), Flaw> {
        if let Some(fault) = self.header_fault() {
            return report(fault.into());
        }
        #[cfg(fuzzing)]
        fast_check::cross_check::assert_all_levels_agree(self.entries(), &self.place, geometry);
        if let Some(fault) = self.checksum_fault(checksums) {
            report(fault.into())?;
        }
        report_entry_flaws(self.entries(), &self.place, geometry, report)
    }

    /// Whether the node's header and checksum are valid, so that any flaw must be in its entries.
    pub(crate) fn has_valid_header_and_checksum(&self, checksums: Checksums) -> bool {
        self.header_fault().is_none() && self.checksum_fault(checksums).is_none()
    }

    /// Validates the extent header: rules 1 and 2 of [`Node`], and that an index node is not empty.
    #[inline]
    fn header_fault(&self) -> Option<Fault> {
        let header = self.header();
        let (entries, capacity, depth) = (header.entry_count(), header.capacity(), header.depth());
        // The number of entries that fit after the header. A block's size is never a multiple of 12,
        // so at least 4 bytes are left over for the checksum tail.
        let limit = (self.bytes.len().saturating_sub(RECORD_LEN) / RECORD_LEN) as u16;
        Some(if header.magic() != MAGIC {
            Fault::Magic { found: header.magic() }
        } else if capacity == 0 || capacity > limit {
            Fault::Capacity { found: capacity, limit }
        } else if entries > capacity {
            Fault::TooManyEntries { found: entries, capacity }
        } else if depth != self.place.depth {
            Fault::WrongDepth { found: depth, expected: self.place.depth }
        } else if depth > MAX_DEPTH {
            Fault::TooDeep { found: depth }
        } else if depth > 0 && entries == 0 {
            Fault::EmptyIndex
        } else {
            return None;
        })
    }

    /// Compares the node's stored checksum with the computed one (rule 7 of [`Node`]).
    #[inline]
    fn checksum_fault(&self, checksums: Checksums) -> Option<Fault> {
        let Checksums::Verify(seed) = checksums else { return None };
        Fault::compare_checksums(self.tail()?.checksum(), seed.node_checksum(self.bytes)?).err()
    }
}

/// Calls `report` for each fault in the entries' order, lengths, physical blocks or logical range
/// (rules 3 to 6 of [`Node`]).
pub(super) fn report_entry_flaws(
    entries: Entries<'_>,
    place: &Place,
    geometry: Geometry,
    report: &mut FlawSink<'_>,
) -> Result<(), Flaw> {
    let count = match entries {
        Entries::Index(indexes) => indexes.len(),
        Entries::Leaf(leaves) => leaves.len(),
    };
    for at in 0..count {
        let faults = match entries {
            Entries::Index(all) => index_faults(&all[at], all[..at].last(), place, geometry),
            Entries::Leaf(all) => leaf_faults(&all[at], all[..at].last(), place, geometry),
        };
        for fault in &faults {
            fault.map_or(Ok(()), |fault| report(Flaw { entry: Some(at as u16), fault }))?;
        }
    }
    Ok(())
}

fn index_faults(
    index: &Index,
    previous: Option<&Index>,
    place: &Place,
    geometry: Geometry,
) -> [Option<Fault>; 3] {
    [
        previous.and_then(|previous| order_fault(index.logical(), previous.logical())),
        physical_fault(index.child(), 1, geometry),
        (!place.contains(index.logical()))
            .then_some(Fault::OutsideParent { found: index.logical() }),
    ]
}

fn leaf_faults(
    leaf: &Leaf,
    previous: Option<&Leaf>,
    place: &Place,
    geometry: Geometry,
) -> [Option<Fault>; 3] {
    let (logical, length) = (leaf.logical(), leaf.length());
    let order = previous.and_then(|previous| {
        let previous_end = u64::from(previous.logical()) + u64::from(previous.length());
        order_fault(logical, previous.logical()).or((u64::from(logical) < previous_end)
            .then_some(Fault::Overlap { found: logical, previous_end }))
    });
    let span = match logical.checked_add(length.into()) {
        _ if length == 0 => Some(Fault::ZeroLength { logical }),
        None => Some(Fault::LogicalOverflow { logical, length }),
        Some(end) => [logical, end - 1]
            .into_iter()
            .find(|&block| !place.contains(block))
            .map(|found| Fault::OutsideParent { found }),
    };
    [order, physical_fault(leaf.physical(), length.into(), geometry), span]
}

/// Whether the extent at `index` of a corrupt leaf can be trusted: it is valid by itself, it is in
/// order with the nearest valid extent on each side, and it overlaps no other valid extent.
pub(crate) fn is_salvageable(
    extents: &[Leaf],
    index: usize,
    place: &Place,
    geometry: Geometry,
) -> bool {
    let is_valid = |extent: &&Leaf| leaf_faults(extent, None, place, geometry) == [None; 3];
    let Some(own) = extents.get(index).filter(is_valid).map(Leaf::run) else { return false };
    let is_before = |other: &Leaf| other.run().end() <= own.logical().into();
    let is_after = |other: &Leaf| own.end() <= other.logical().into();
    let (earlier, later) = (&extents[..index], &extents[index + 1..]);
    earlier.iter().rfind(is_valid).is_none_or(is_before)
        && later.iter().find(is_valid).is_none_or(is_after)
        && !earlier
            .iter()
            .chain(later)
            .any(|other| !is_before(other) && !is_after(other) && is_valid(&other))
}

fn order_fault(found: u32, previous: u32) -> Option<Fault> {
    (found <= previous).then_some(Fault::OutOfOrder { found, previous })
}

/// Checks that a range of physical blocks is after the primary superblock and within the filesystem
/// (rule 5 of [`Node`]).
#[inline]
pub(crate) fn physical_fault(physical: u64, length: u32, geometry: Geometry) -> Option<Fault> {
    let block_count = geometry.block_count();
    (!geometry.holds(physical, length.into())).then_some(Fault::OutsideFilesystem {
        physical,
        length,
        block_count,
    })
}
