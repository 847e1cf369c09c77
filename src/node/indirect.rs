//! A view of one node of an ext2/ext3 indirect block map: `i_block`, or an indirect block.
//!
//! The root, `i_block`, has twelve direct pointers, then one each to a single, double and triple
//! indirect block. Here those have depth 0, 1 and 2. A block of depth 0 points to data, and a
//! deeper one to blocks of the next lower depth. A zero pointer is a hole.

use core::ops::Range;

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::{Flaw, FlawSink, NodeAnswer, Place, physical_fault};
use crate::error::Fault;
use crate::geometry::Geometry;
use crate::raw::MAGIC;
use crate::run::{LOGICAL_END, Run, RunKind};

const DIRECT: usize = 12;
/// The maximum number of invalid pointers in a usable indirect block. A block with more is taken to
/// hold unrelated data. Its other words may look like pointers or holes by chance, so none is
/// trusted.
const MOST_BAD_POINTERS: usize = 8;

#[derive(Clone, Copy)]
pub(crate) struct Pointers<'a> {
    pointers: &'a [U32],
    place: Place,
    geometry: Geometry,
}

/// The pointer in an indirect map's node through which a given logical block is mapped.
struct PointerSlot {
    index: usize,
    /// All logical blocks that are mapped through the pointer.
    logical: Range<u64>,
    /// The depth of the indirect block that the pointer refers to; `None` if it points to data.
    child_depth: Option<u16>,
    /// The index just past the node's last pointer with the same level of indirection as this one.
    /// `locate` extends a run over the following pointers only up to this index.
    peers_end: usize,
}

impl<'a> Pointers<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8], place: Place, geometry: Geometry) -> Self {
        let pointers = <[U32]>::ref_from_bytes(bytes).unwrap_or_default();
        Self { pointers, place, geometry }
    }

    /// The depth of the indirect map in `i_block`: one more than that of its deepest indirect
    /// block, or 0 if it has only direct pointers.
    pub fn root_depth(i_block: &[u8]) -> u16 {
        let children = i_block.as_chunks::<4>().0.iter().skip(DIRECT);
        children
            .enumerate()
            .rfind(|(_, pointer)| **pointer != [0; 4])
            .map_or(0, |(depth, _)| depth as u16 + 1)
    }

    /// The number of logical blocks that an indirect map can address.
    pub fn reach(geometry: Geometry) -> u64 {
        (0..3).map(|depth| span(geometry, depth)).sum::<u64>() + DIRECT as u64
    }

    /// Returns the number of non-zero pointers in the node, and the total number of pointers.
    pub fn fill(&self) -> (u16, u16) {
        let used = self.pointers.iter().filter(|pointer| pointer.get() != 0).count();
        (used as u16, self.pointers.len() as u16)
    }

    /// The data blocks that the node's valid pointers refer to directly, each as a one-block run.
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

    /// Whether the node plausibly belongs to an indirect map. If so, its valid pointers are used, and
    /// each invalid one loses only the blocks mapped through it. If not, the whole node is rejected.
    ///
    /// An extent node, or a node with over [`MOST_BAD_POINTERS`] invalid pointers, is rejected. Text
    /// or directory entries, read as pointers, give several invalid pointers and few valid ones. So a
    /// non-root node with more than one invalid pointer also needs four times as many valid ones.
    pub fn is_usable(&self) -> bool {
        let bad = (0..self.pointers.len()).filter(|&slot| self.fault_at(slot).is_some()).count();
        let is_extent_node = self.fault_at(0).is_some() && self.pointers[0].get() as u16 == MAGIC;
        let is_outnumbered = || usize::from(self.fill().0) - bad >= 4 * bad;
        !is_extent_node
            && bad <= MOST_BAD_POINTERS
            && (bad <= 1 || self.place.is_root || is_outnumbered())
    }

    /// Calls `report` for each invalid pointer, and stops when it returns an error.
    pub fn report_flaws(&self, report: &mut FlawSink<'_>) -> Result<(), Flaw> {
        let flaw_at = |slot| Some(Flaw { entry: Some(slot as u16), fault: self.fault_at(slot)? });
        (0..self.pointers.len()).filter_map(flaw_at).try_for_each(report)
    }

    /// Validates the pointer at index `slot`. A non-zero pointer must be within the filesystem. In
    /// an indirect block, it must not point to that block or to an ancestor, nor to the same child
    /// indirect block as an adjacent pointer.
    #[inline]
    fn fault_at(&self, slot: usize) -> Option<Fault> {
        let pointer = self.pointers.get(slot).map(|it| it.get()).filter(|&it| it != 0)?;
        let (place, block) = (&self.place, u64::from(pointer));
        let repeats_neighbour = place.depth > 0
            && !place.allows_twins
            && [slot.wrapping_sub(1), slot + 1]
                .iter()
                .any(|&next| self.pointers.get(next).is_some_and(|next| *next == pointer));
        let is_cycle = block == place.block || place.ancestors.contains(&pointer);
        let is_cross_linked = !place.is_root && (is_cycle || repeats_neighbour);
        physical_fault(block, 1, self.geometry)
            .or(is_cross_linked.then_some(Fault::CrossLinked { block }))
    }

    /// Returns the flaw of the invalid pointer that maps logical `block`, and the range of logical
    /// blocks that are lost with that pointer.
    pub fn loss_at(&self, block: u32) -> (Flaw, Range<u64>) {
        let PointerSlot { index, logical, .. } = self.slot_for(block);
        let fault =
            self.fault_at(index).unwrap_or(Fault::Missing { what: "a valid block pointer" });
        (Flaw { entry: Some(index as u16), fault }, logical)
    }

    /// Looks up logical `block`, which must be within the node's range.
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
        // Extend a hole over further zero pointers, or data over physically consecutive pointers.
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
        // Finds the pointer for `block` among `slots`, which each map the same number of blocks.
        // The first of them starts at logical block `start`.
        let among = |slots: Range<usize>, start: u64, child_depth: Option<u16>| {
            let width = child_depth.map_or(1, |depth| span(self.geometry, depth));
            let (skipped, peers_end) =
                ((block - start) / width, slots.end.min(self.pointers.len()));
            let first = start + skipped * width;
            // With blocks of 8 KiB or more, an indirect map can address more than a file's 2^32
            // blocks.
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
        // Everything past the range of the triple indirect block is one hole.
        PointerSlot {
            index: DIRECT + 3,
            logical: start..LOGICAL_END,
            child_depth: None,
            peers_end: 0,
        }
    }
}

/// The number of logical blocks that an indirect block of the given `depth` maps.
fn span(geometry: Geometry, depth: u16) -> u64 {
    u64::from(geometry.block_size() / 4).pow(u32::from(depth) + 1)
}
