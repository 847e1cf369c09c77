//! The seven rules for an extent node, stated plainly. This is the code that names a fault.

use super::{Entries, Flaw, FlawSink, Node, Place, fast_check};
use crate::checksum::Checksums;
use crate::error::Fault;
use crate::geometry::Geometry;
use crate::raw::{Index, Leaf, MAGIC, MAX_DEPTH, RECORD_LEN};

impl Node<'_> {
    /// Whether [`Self::report_flaws`] would find none. This is much faster.
    #[inline]
    pub(crate) fn is_valid(&self, geometry: Geometry, checksums: Checksums) -> bool {
        self.fits_its_place() && self.has_valid_contents(geometry, checksums)
    }

    /// The rules that depend on the node's place: those of the header, and the range of the entries.
    #[inline]
    pub(crate) fn fits_its_place(&self) -> bool {
        self.header_fault().is_none() && fast_check::are_within(self.entries(), &self.place)
    }

    /// The other rules, for a node that [fits its place](Self::fits_its_place). The answer depends
    /// only on the node's bytes and on the arguments.
    #[inline(always)]
    pub(crate) fn has_valid_contents(&self, geometry: Geometry, checksums: Checksums) -> bool {
        #[cfg(fuzzing)]
        fast_check::cross_check::assert_all_levels_agree(self.entries(), &self.place, geometry);
        // The entries go before the checksum, because vector loads fill the CPU's cache fastest.
        fast_check::are_valid(self.entries(), geometry) && self.checksum_fault(checksums).is_none()
    }

    /// Passes each flaw to `report`, until that fails. If the header is bad, the rest cannot be
    /// read, so its flaw is the only one.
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

    /// Whether its header and checksum are valid, so that any flaw is in its entries.
    pub(crate) fn has_valid_frame(&self, checksums: Checksums) -> bool {
        self.header_fault().is_none() && self.checksum_fault(checksums).is_none()
    }

    /// Rules 1 and 2, and the first half of rule 3.
    #[inline]
    fn header_fault(&self) -> Option<Fault> {
        let header = self.header();
        let (entries, capacity, depth) = (header.entry_count(), header.capacity(), header.depth());
        // No block size is a multiple of 12, so this always leaves room for the tail.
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

    /// Rule 7.
    #[inline]
    fn checksum_fault(&self, checksums: Checksums) -> Option<Fault> {
        let Checksums::Verify(seed) = checksums else { return None };
        Fault::compare_sums(self.tail()?.checksum(), seed.node_checksum(self.bytes)?).err()
    }
}

/// Rules 3 to 6.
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

/// Whether the extent at `index` of a corrupt leaf can be believed: it is valid in itself, it is in
/// order with the nearest such extents, and it overlaps none of them.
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

/// Rule 5.
#[inline]
pub(crate) fn physical_fault(physical: u64, length: u32, geometry: Geometry) -> Option<Fault> {
    let block_count = geometry.block_count();
    (!geometry.holds(physical, length.into())).then_some(Fault::OutsideFilesystem {
        physical,
        length,
        block_count,
    })
}
