//! A tree's extents, a leaf at a time. Every iterator over runs is built on this.

use core::ops::Range;

use zerocopy::{FromBytes, FromZeros};

use super::position::Search;
use super::{Lost, Nodes, Root};
use crate::error::Error;
use crate::raw::{Leaf, RECORD_LEN, ROOT_LEN};
use crate::run::{Run, RunKind};
use crate::source::Source;

/// How many extents are copied out of a leaf at once.
const BATCH: usize = 16;
const ROOT_SLOTS: usize = ROOT_LEN / RECORD_LEN - 1;

/// Hands out a tree's extents in order. Once those at hand are used up, [`advance`](Self::advance)
/// takes more from the current leaf, loads the next leaf, or finds that it is lost.
///
/// An iterator cannot keep a slice into bytes that it owns, and finding the slice again for every
/// extent costs ten more instructions. So a batch of extents is copied out at a time.
pub(super) struct Leaves<S: Source> {
    batch: [Leaf; BATCH],
    /// The part of the batch that has not been taken.
    untaken: Range<usize>,
    walk: LeafWalk<S>,
}

/// Finds the next verified leaf.
struct LeafWalk<S: Source> {
    nodes: Nodes<S>,
    /// The indexes of the current leaf's extents that have not been in a batch.
    uncopied: Range<usize>,
    /// An indirect map stores no extents, so its written runs are found one by one.
    indirect_run: Option<Run>,
    /// A damaged or unreadable node that comes after the extents at hand.
    loss: Option<Lost<S::Error>>,
}

impl<S: Source<Bytes: Clone, Error: Clone> + Clone> Clone for Leaves<S> {
    fn clone(&self) -> Self {
        let LeafWalk { nodes, uncopied, indirect_run, loss } = &self.walk;
        let (nodes, uncopied, loss) = (nodes.clone(), uncopied.clone(), loss.clone());
        let walk = LeafWalk { nodes, uncopied, indirect_run: *indirect_run, loss };
        Self { batch: self.batch, untaken: self.untaken.clone(), walk }
    }
}

impl<S: Source> Leaves<S> {
    /// The extents of the leaves that answer for `blocks`. They may reach outside that range.
    #[inline(always)]
    pub fn new(root: Root, source: S, blocks: Range<u64>) -> Self {
        // Most files have all their extents in the root, and need no walk.
        let in_root = root.sole_leaves().map(|extents| reaching(extents, blocks.start));
        let nodes = Nodes::new(root, source, if in_root.is_some() { 0..0 } else { blocks });
        let mut batch: [Leaf; BATCH] = FromZeros::new_zeroed();
        batch[..ROOT_SLOTS].copy_from_slice(slots_of(root.bytes()));
        let walk = LeafWalk { nodes, uncopied: 0..0, indirect_run: None, loss: None };
        Self { batch, untaken: in_root.unwrap_or_default(), walk }
    }

    /// The next extent at hand.
    #[inline]
    pub fn peek(&self) -> Option<Run> {
        if self.untaken.is_empty() {
            return self.walk.indirect_run;
        }
        Some(self.batch[self.untaken.start % BATCH].run())
    }

    /// Moves past the extent that [`peek`](Self::peek) gives.
    #[inline]
    pub fn skip(&mut self) {
        if self.untaken.next().is_none() {
            self.walk.indirect_run = None;
        }
    }

    /// Takes the next extent of the batch.
    #[inline]
    pub fn take_one(&mut self) -> Option<Run> {
        Some(self.batch[self.untaken.next()? % BATCH].run())
    }

    /// Takes the rest of the current leaf, as two slices.
    #[inline]
    pub fn take_all(&mut self) -> [&[Leaf]; 2] {
        let copied = self.batch.get(core::mem::take(&mut self.untaken)).unwrap_or_default();
        [copied, self.walk.take(usize::MAX)]
    }

    /// Reads on until an extent or a loss is at hand, or the walk ends. Call it when none is.
    /// Returns whether there is a new batch.
    #[inline]
    pub fn advance(&mut self) -> bool {
        self.untaken = 0..self.walk.fill(&mut self.batch);
        !self.untaken.is_empty()
    }

    /// Whether nothing comes after the batch.
    #[inline]
    pub fn is_last_batch(&self) -> bool {
        let LeafWalk { nodes, uncopied, indirect_run, loss } = &self.walk;
        nodes.walk.rest.is_empty()
            && uncopied.is_empty()
            && indirect_run.is_none()
            && loss.is_none()
    }

    /// The logical block at which the loss at hand starts.
    pub fn loss_start(&self) -> Option<u64> {
        Some(self.walk.loss.as_ref()?.logical_range().start)
    }

    pub fn take_loss(&mut self) -> Option<Lost<S::Error>> {
        self.walk.loss.take()
    }

    /// Whether `run` may be longer than it seems, because the next node could not be read.
    #[inline]
    pub fn has_cut_short(&self, run: Run) -> bool {
        self.walk
            .loss
            .as_ref()
            .is_some_and(|lost| lost.logical_range().start == run.end() && !lost.ends_a_run())
    }

    /// Ends the walk, and gives the cause of the loss at hand.
    #[inline]
    pub fn stop(&mut self) -> Option<Error<S::Error>> {
        (self.untaken, self.walk.uncopied, self.walk.indirect_run) = (0..0, 0..0, None);
        self.walk.nodes.walk.rest = 0..0;
        self.take_loss().map(Lost::into_cause)
    }
}

impl<S: Source> LeafWalk<S> {
    /// Reads on until there is something to give, and returns how many extents it put in `batch`.
    #[inline(never)]
    fn fill(&mut self, batch: &mut [Leaf; BATCH]) -> usize {
        if self.uncopied.is_empty() {
            self.read_on();
        }
        let extents = self.take(BATCH);
        match extents.try_into() {
            Ok(whole) => *batch = whole,
            Err(_) => batch[..extents.len()].copy_from_slice(extents),
        }
        extents.len()
    }

    /// Takes up to `most` extents from the current leaf.
    #[inline]
    fn take(&mut self, most: usize) -> &[Leaf] {
        let start = self.uncopied.start;
        self.uncopied.start += most.min(self.uncopied.len());
        slots_of(self.nodes.walk.position.leaf_bytes())
            .get(start..self.uncopied.start)
            .unwrap_or_default()
    }

    /// Goes on to the next leaf with an extent, the next run of an indirect map, or a loss.
    #[inline(never)]
    fn read_on(&mut self) {
        while self.uncopied.is_empty()
            && self.indirect_run.is_none()
            && self.loss.is_none()
            && !self.nodes.walk.rest.is_empty()
        {
            if self.nodes.walk.position.root.is_indirect() {
                self.find_indirect_run()
            } else {
                self.load_node()
            }
        }
    }

    fn load_node(&mut self) {
        match self.nodes.next() {
            Some(Ok(node)) if node.depth() == 0 => {
                let extents = slots_of(self.nodes.walk.position.leaf_bytes())
                    .get(..node.entry_count().into());
                self.uncopied = reaching(extents.unwrap_or_default(), self.nodes.walk.rest.start);
                self.nodes.walk.rest.start = node.logical_range().end;
            }
            Some(Err(lost)) => self.loss = Some(lost),
            Some(Ok(_)) | None => {}
        }
    }

    /// A run may span several indirect blocks, so this takes the same search as a lookup.
    fn find_indirect_run(&mut self) {
        let Nodes { walk, source, guard } = &mut self.nodes;
        let mut search = Search::new(walk.rest.start as u32, walk.rest.end);
        let (run, end) = match walk.position.complete(source, guard, &mut search) {
            Ok(run) => (Some(run), run.end()),
            Err(lost) => (search.so_far, self.loss.insert(lost).logical_range().end),
        };
        self.indirect_run = run.filter(|run| run.kind() != RunKind::Hole);
        walk.rest.start = end;
    }
}

/// All slots of a leaf node, whether in use or not.
#[inline]
fn slots_of(node: &[u8]) -> &[Leaf] {
    let behind_header = node.get(RECORD_LEN..).unwrap_or_default();
    <[Leaf]>::ref_from_prefix(behind_header).map_or(&[], |(slots, _)| slots)
}

/// The indexes of the extents that reach logical block `from` or beyond.
#[inline]
fn reaching(extents: &[Leaf], from: u64) -> Range<usize> {
    let is_before = |extent: &Leaf| extent.run().end() <= from;
    // Only the first leaf of a walk can need the search.
    let needs_search = from > 0 && extents.first().is_some_and(is_before);
    (if needs_search { extents.partition_point(is_before) } else { 0 })..extents.len()
}
