//! A tree's extents, a leaf at a time. Every iterator over runs is built on this.

use core::ops::Range;

use zerocopy::FromBytes;

use super::search::{Search, ends_a_run};
use super::{Lost, Nodes, Root};
use crate::error::Error;
use crate::raw::{Leaf, RECORD_LEN};
use crate::run::{Run, RunKind};
use crate::source::Source;

/// Holds one verified leaf, and hands out its extents in order. Once they are used up,
/// [`advance`](Self::advance) loads the next leaf, or finds that it is lost.
///
/// An indirect map stores no extents, so each of its written runs counts as a leaf with one.
pub(super) struct Leaves<S: Source> {
    nodes: Nodes<S>,
    /// The indexes of the current leaf's extents that have not been taken.
    untaken: Range<u16>,
    /// The current run of an indirect map.
    indirect_run: Option<Run>,
    /// A damaged or unreadable node that comes after the extents at hand.
    loss: Option<Lost<S::Error>>,
}

impl<S: Source<Bytes: Clone, Error: Clone> + Clone> Clone for Leaves<S> {
    fn clone(&self) -> Self {
        let (nodes, untaken, loss) = (self.nodes.clone(), self.untaken.clone(), self.loss.clone());
        Self { nodes, untaken, loss, ..*self }
    }
}

impl<S: Source> Leaves<S> {
    /// The leaves that answer for `blocks`. Their extents may reach outside that range.
    #[inline]
    pub fn new(root: Root, source: S, blocks: Range<u64>) -> Self {
        // Most files have all their extents in the root, and need no walk.
        let (untaken, nodes) = match root.sole_leaves() {
            Some(leaves) => (reaching(leaves, blocks.start), Nodes::finished(root, source)),
            None => (0..0, Nodes::new(root, source, blocks)),
        };
        Self { nodes, untaken, indirect_run: None, loss: None }
    }

    pub fn root(&self) -> &Root {
        &self.nodes.held.root
    }

    /// The current leaf's extents with these indexes.
    #[inline]
    fn extents(&self, indexes: Range<u16>) -> Option<&[Leaf]> {
        let offset = |index| RECORD_LEN + RECORD_LEN * usize::from(index);
        let bytes = self.nodes.held.leaf_bytes().get(offset(indexes.start)..offset(indexes.end))?;
        <[Leaf]>::ref_from_bytes(bytes).ok()
    }

    #[inline]
    fn extent(&self, index: u16) -> Option<Run> {
        let start = RECORD_LEN + RECORD_LEN * usize::from(index);
        let bytes = self.nodes.held.leaf_bytes().get(start..start + RECORD_LEN)?;
        Some(Leaf::ref_from_bytes(bytes).ok()?.run())
    }

    /// The next extent at hand.
    #[inline]
    pub fn peek(&self) -> Option<Run> {
        if self.untaken.is_empty() {
            return self.indirect_run;
        }
        self.extent(self.untaken.start)
    }

    /// Moves past the extent that [`peek`](Self::peek) gives.
    #[inline]
    pub fn skip(&mut self) {
        if self.untaken.next().is_none() {
            self.indirect_run = None;
        }
    }

    /// Takes the next extent of the current leaf.
    #[inline]
    pub fn take_one(&mut self) -> Option<Run> {
        let index = self.untaken.next()?;
        self.extent(index)
    }

    /// Takes all that is left of the current leaf.
    #[inline]
    pub fn take_all(&mut self) -> &[Leaf] {
        let untaken = core::mem::take(&mut self.untaken);
        self.extents(untaken).unwrap_or_default()
    }

    /// Whether nothing comes after the extents at hand.
    #[inline]
    pub fn is_last(&self) -> bool {
        self.nodes.is_finished() && self.loss.is_none()
    }

    /// Reads on until an extent or a loss is at hand, or the walk ends.
    #[inline(never)]
    pub fn advance(&mut self) {
        while self.peek().is_none() && self.loss.is_none() && !self.nodes.is_finished() {
            if self.root().is_indirect() { self.find_indirect_run() } else { self.load_node() }
        }
    }

    fn load_node(&mut self) {
        match self.nodes.next() {
            Some(Ok(node)) if node.depth() == 0 => {
                let extents = self.extents(0..node.entry_count()).unwrap_or_default();
                self.untaken = reaching(extents, self.nodes.rest.start);
                self.nodes.skip_to(node.logical_range().end);
            }
            Some(Err(lost)) => self.loss = Some(lost),
            Some(Ok(_)) | None => {}
        }
    }

    /// A run may span several indirect blocks, so this takes the same search as a lookup.
    fn find_indirect_run(&mut self) {
        let Nodes { held, source, repeats, rest, .. } = &mut self.nodes;
        let mut search = Search::new(rest.start as u32, rest.end);
        let (run, end) = match held.finish(source, &mut search, repeats) {
            Ok(run) => (Some(run), run.end()),
            Err(lost) => (search.so_far(), self.loss.insert(lost).logical_range().end),
        };
        self.indirect_run = run.filter(|run| run.kind() != RunKind::Hole);
        self.nodes.skip_to(end);
    }

    /// The logical block at which the loss at hand starts.
    pub fn loss_start(&self) -> Option<u64> {
        self.loss.as_ref().map(|lost| lost.logical_range().start)
    }

    pub fn take_loss(&mut self) -> Option<Lost<S::Error>> {
        self.loss.take()
    }

    /// Whether `run` may be longer than it seems, because the next node could not be read.
    #[inline]
    pub fn has_cut_short(&self, run: Run) -> bool {
        (self.loss.as_ref()).is_some_and(|lost| {
            lost.logical_range().start == run.end() && !ends_a_run(lost.cause())
        })
    }

    /// Ends the walk, and gives the cause of the loss at hand.
    pub fn stop(&mut self) -> Option<Error<S::Error>> {
        self.nodes.skip_to(u64::MAX);
        self.loss.take().map(Lost::into_cause)
    }
}

/// The indexes of the extents that reach logical block `from` or beyond.
#[inline]
fn reaching(leaves: &[Leaf], from: u64) -> Range<u16> {
    let is_before = |leaf: &Leaf| leaf.run().end() <= from;
    // Only the first leaf of a walk can need the search.
    let needs_search = from > 0 && leaves.first().is_some_and(is_before);
    let first = if needs_search { leaves.partition_point(is_before) } else { 0 };
    first as u16..leaves.len() as u16
}
