//! The view of a node in an indirect map, as ext2 and ext3 write them.
//!
//! The root has twelve pointers to data, then one each to a block of depth 0, 1 and 2. A block of
//! depth 0 points at data; a deeper one at blocks of the next depth. A zero pointer is a hole.

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::{Flaw, Found, Place, Report, physical_fault};
use crate::error::Fault;
use crate::geometry::Geometry;
use crate::run::{LOGICAL_END, Run, RunKind};

const DIRECT: usize = 12;

#[derive(Clone, Copy)]
pub(crate) struct Pointers<'a> {
    pointers: &'a [U32],
    place: Place,
    geometry: Geometry,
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
        let pointers = self.pointers.iter().take(count).map(|pointer| u64::from(pointer.get()));
        (pointers.zip(self.place.logical_range()).filter(|&(physical, _)| physical != 0))
            .map(|(physical, logical)| Run::new(logical as u32, 1, RunKind::Written { physical }))
    }

    /// Reports each pointer that leads outside the filesystem, to this block or one above it, or to
    /// the same child as the pointer before it.
    pub fn report_flaws(&self, report: &mut Report<'_>) -> Result<(), Flaw> {
        let (place, mut previous) = (&self.place, 0);
        for (at, pointer) in self.pointers.iter().enumerate() {
            let (pointer, block) = (pointer.get(), u64::from(pointer.get()));
            let is_twin = core::mem::replace(&mut previous, pointer) == pointer && place.depth > 0;
            if pointer == 0 {
                continue;
            }
            let is_above = block == place.block || place.ancestors.contains(&pointer);
            let is_cross_linked = !place.is_root && (is_above || is_twin);
            let fault = physical_fault(block, 1, self.geometry)
                .or(is_cross_linked.then_some(Fault::CrossLinked { block }));
            fault.map_or(Ok(()), |fault| report(Flaw { entry: Some(at as u16), fault }))?;
        }
        Ok(())
    }

    /// What the node says of `block`, which must lie in its range.
    pub fn locate(self, block: u32) -> Found {
        if self.place.is_root {
            self.locate_in_root(block)
        } else if let Some(depth) = self.place.depth.checked_sub(1) {
            let span = span(self.geometry, depth);
            let slot = (u64::from(block) - self.place.start) / span;
            let slots = self.pointers.get(slot as usize..).unwrap_or_default();
            self.locate_child(slots, depth, self.place.start + slot * span, block)
        } else {
            self.locate_data(self.pointers, block)
        }
    }

    fn locate_in_root(&self, block: u32) -> Found {
        let mut start = DIRECT as u64;
        if u64::from(block) < start {
            return self.locate_data(self.pointers.get(..DIRECT).unwrap_or_default(), block);
        }
        for depth in 0..3 {
            if u64::from(block) < start + span(self.geometry, depth) {
                let slot = DIRECT + usize::from(depth);
                return self.locate_child(
                    self.pointers.get(slot..=slot).unwrap_or_default(),
                    depth,
                    start,
                    block,
                );
            }
            start += span(self.geometry, depth);
        }
        Found::Complete(Run::hole(block, LOGICAL_END))
    }

    /// `block` lies under the first of `slots`, which begins at logical block `start`. Their
    /// children have `depth`.
    fn locate_child(&self, slots: &[U32], depth: u16, start: u64, block: u32) -> Found {
        let empty = slots.iter().take_while(|pointer| pointer.get() == 0).count() as u64;
        // With blocks of 8 KiB or more, the map is wider than a file can be.
        let end = (start + empty.max(1) * span(self.geometry, depth)).min(LOGICAL_END);
        match slots.first().map_or(0, |pointer| pointer.get()) {
            0 => Found::MayContinue(Run::hole(block, end)),
            child => {
                let own = if self.place.is_root { 0 } else { self.place.block as u32 };
                let ancestors = [own, self.place.ancestors[0]];
                Found::Child(Place { ancestors, ..Place::child(child.into(), depth, start..end) })
            }
        }
    }

    fn locate_data(&self, pointers: &[U32], block: u32) -> Found {
        let rest =
            pointers.get((u64::from(block) - self.place.start) as usize..).unwrap_or_default();
        let (kind, physical, stride) =
            match rest.first().map_or(0, |pointer| u64::from(pointer.get())) {
                0 => (RunKind::Hole, 0, 0),
                physical => (RunKind::Written { physical }, physical, 1),
            };
        let continues =
            |(pointer, at): &(&U32, u64)| u64::from(pointer.get()) == physical + at * stride;
        let length = rest.iter().zip(0..).take_while(continues).count();
        let run = Run::new(block, length.max(1) as u64, kind).clipped(LOGICAL_END);
        if length < rest.len() { Found::Complete(run) } else { Found::MayContinue(run) }
    }
}

/// How many logical blocks lie under a block of `depth`.
fn span(geometry: Geometry, depth: u16) -> u64 {
    u64::from(geometry.block_size() / 4).pow(u32::from(depth) + 1)
}
