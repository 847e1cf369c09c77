//! The view of a node in an indirect map, as ext2 and ext3 write them.
//!
//! The root has twelve pointers to data, then one each to a block of depth 0, 1 and 2. A block of
//! depth 0 points at data; a deeper one at blocks of the next depth. A zero pointer is a hole.

use core::ops::Range;

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::{Flaw, FlawSink, NodeAnswer, Place, physical_fault};
use crate::error::Fault;
use crate::geometry::Geometry;
use crate::raw::MAGIC;
use crate::run::{LOGICAL_END, Run, RunKind};

const DIRECT: usize = 12;
/// A block with more bad pointers than this holds something else. Its other words may look like
/// pointers or holes by chance, so none is believed.
const MOST_BAD_POINTERS: usize = 8;

#[derive(Clone, Copy)]
pub(crate) struct Pointers<'a> {
    pointers: &'a [U32],
    place: Place,
    geometry: Geometry,
}

/// The pointer that a logical block is under.
struct PointerSlot {
    index: usize,
    /// All logical blocks under it.
    logical: Range<u64>,
    /// `None` if it points at data.
    child_depth: Option<u16>,
    /// The index after the last pointer of the same kind.
    peers_end: usize,
}

impl<'a> Pointers<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8], place: Place, geometry: Geometry) -> Self {
        let pointers = <[U32]>::ref_from_bytes(bytes).unwrap_or_default();
        Self { pointers, place, geometry }
    }

    /// The depth of a root: one more than that of its deepest child.
    pub fn root_depth(i_block: &[u8]) -> u16 {
        let children = i_block.as_chunks::<4>().0.iter().skip(DIRECT);
        children
            .enumerate()
            .rfind(|(_, pointer)| **pointer != [0; 4])
            .map_or(0, |(depth, _)| depth as u16 + 1)
    }

    /// How many logical blocks a map can address.
    pub fn reach(geometry: Geometry) -> u64 {
        (0..3).map(|depth| span(geometry, depth)).sum::<u64>() + DIRECT as u64
    }

    /// How many pointers are not holes, and how many there are.
    pub fn fill(&self) -> (u16, u16) {
        let used = self.pointers.iter().filter(|pointer| pointer.get() != 0).count();
        (used as u16, self.pointers.len() as u16)
    }

    /// The data blocks that the node points at directly, each as a run of its own.
    pub fn data_blocks(self) -> impl Iterator<Item = Run> {
        let Place { is_root, depth, .. } = self.place;
        let count = if is_root {
            DIRECT
        } else if depth == 0 {
            usize::MAX
        } else {
            0
        };
        let slots = self.pointers.iter().enumerate().take(count).zip(self.place.logical_range());
        let valid =
            slots.filter(move |((slot, to), _)| **to != 0 && self.fault_at(*slot).is_none());
        valid.map(|((_, to), at)| {
            Run::new(at as u32, 1, RunKind::Written { physical: to.get().into() })
        })
    }

    /// Whether the node can be used, with each bad pointer costing only the blocks under it. Text or a
    /// directory's entries have several bad pointers and few good ones, so below the root, more than
    /// one must be outnumbered four times.
    pub fn is_usable(&self) -> bool {
        let bad = (0..self.pointers.len()).filter(|&slot| self.fault_at(slot).is_some()).count();
        let is_extent_node = self.fault_at(0).is_some() && self.pointers[0].get() as u16 == MAGIC;
        let is_outnumbered = || usize::from(self.fill().0) - bad >= 4 * bad;
        !is_extent_node
            && bad <= MOST_BAD_POINTERS
            && (bad <= 1 || self.place.is_root || is_outnumbered())
    }

    /// Passes each flaw to `report`, until that fails.
    pub fn report_flaws(&self, report: &mut FlawSink<'_>) -> Result<(), Flaw> {
        let flaw_at = |slot| Some(Flaw { entry: Some(slot as u16), fault: self.fault_at(slot)? });
        (0..self.pointers.len()).filter_map(flaw_at).try_for_each(report)
    }

    /// A pointer must be within the filesystem. It must not lead to its own block or one above, or to
    /// the same child as a pointer next to it.
    #[inline]
    fn fault_at(&self, slot: usize) -> Option<Fault> {
        let pointer = self.pointers.get(slot).map(|it| it.get()).filter(|&it| it != 0)?;
        let (place, block) = (&self.place, u64::from(pointer));
        let is_twin = place.depth > 0
            && !place.allows_twins
            && [slot.wrapping_sub(1), slot + 1]
                .iter()
                .any(|&next| self.pointers.get(next).is_some_and(|next| *next == pointer));
        let is_above = block == place.block || place.ancestors.contains(&pointer);
        let is_cross_linked = !place.is_root && (is_above || is_twin);
        physical_fault(block, 1, self.geometry)
            .or(is_cross_linked.then_some(Fault::CrossLinked { block }))
    }

    /// The flaw of the bad pointer that `block` is under, and all logical blocks under it.
    pub fn loss_at(&self, block: u32) -> (Flaw, Range<u64>) {
        let PointerSlot { index, logical, .. } = self.slot_for(block);
        let fault = self.fault_at(index).unwrap_or(Fault::Missing { what: "a valid pointer" });
        (Flaw { entry: Some(index as u16), fault }, logical)
    }

    /// What the node says of `block`, which must be in its range.
    pub fn locate(self, block: u32) -> NodeAnswer {
        let PointerSlot { index, logical, child_depth, peers_end } = self.slot_for(block);
        let (pointer, width) =
            (self.pointers.get(index).map_or(0, |it| it.get()), logical.end - logical.start);
        if self.fault_at(index).is_some() {
            return NodeAnswer::BadPointer;
        } else if let (Some(depth), 1..) = (child_depth, pointer) {
            let own = if self.place.is_root { 0 } else { self.place.block as u32 };
            let ancestors = [own, self.place.ancestors[0]];
            return NodeAnswer::Child(Place {
                ancestors,
                allows_twins: self.place.allows_twins,
                ..Place::child(pointer.into(), depth, logical)
            });
        }
        // The run goes on over further holes, or over pointers to the next physical blocks.
        let physical = u64::from(pointer);
        let continues = |&next: &usize| {
            let expected = if pointer == 0 { 0 } else { physical + (next - index) as u64 };
            u64::from(self.pointers[next].get()) == expected && self.fault_at(next).is_none()
        };
        let count = 1 + (index + 1..peers_end).take_while(continues).count();
        let end = LOGICAL_END.min(logical.start + count as u64 * width);
        let kind = if pointer == 0 { RunKind::Hole } else { RunKind::Written { physical } };
        let run = Run::new(block, end - u64::from(block), kind);
        let is_complete = child_depth.is_none() && index + count < peers_end;
        if is_complete { NodeAnswer::Complete(run) } else { NodeAnswer::MayContinue(run) }
    }

    fn slot_for(&self, block: u32) -> PointerSlot {
        let (block, Place { start, depth, is_root, .. }) = (u64::from(block), self.place);
        // `slots` are those of one width, and the first of them starts at logical block `start`.
        let among = |slots: Range<usize>, start: u64, child_depth: Option<u16>| {
            let width = child_depth.map_or(1, |depth| span(self.geometry, depth));
            let (skipped, peers_end) =
                ((block - start) / width, slots.end.min(self.pointers.len()));
            let first = start + skipped * width;
            // With blocks of 8 KiB or more, the map is wider than a file can be.
            let logical = first..LOGICAL_END.min(first + width);
            PointerSlot { index: slots.start + skipped as usize, logical, child_depth, peers_end }
        };
        if !is_root {
            return among(0..usize::MAX, start, depth.checked_sub(1));
        } else if block < DIRECT as u64 {
            return among(0..DIRECT, 0, None);
        }
        let mut start = DIRECT as u64;
        for (depth, slot) in (0..3).zip(DIRECT..) {
            if block < start + span(self.geometry, depth) {
                return among(slot..slot + 1, start, Some(depth));
            }
            start += span(self.geometry, depth);
        }
        // Past the map's reach, the file is one hole.
        PointerSlot {
            index: DIRECT + 3,
            logical: start..LOGICAL_END,
            child_depth: None,
            peers_end: 0,
        }
    }
}

/// How many logical blocks lie under a block of `depth`.
fn span(geometry: Geometry, depth: u16) -> u64 {
    u64::from(geometry.block_size() / 4).pow(u32::from(depth) + 1)
}
