//! Reads a tree's extents one leaf at a time. Every iterator over runs is built on this module.

use core::iter::FusedIterator;
use core::ops::Range;

use zerocopy::{FromBytes, FromZeros};

use super::nodes::NodeWalk;
use super::position::RunSearch;
use super::{Lost, Root};
use crate::debug::debug_fields;
use crate::error::Error;
use crate::raw::{Leaf, RECORD_LEN, ROOT_LEN};
use crate::repeat_guard::RepeatGuard;
use crate::run::{Run, RunKind};
use crate::source::Source;

/// How many extents [`Leaves`] copies from a leaf node into its buffer at once.
const BATCH: usize = 16;
const ROOT_SLOTS: usize = ROOT_LEN / RECORD_LEN - 1;

/// Yields a tree's extents in order, from a small buffer. When the buffer is empty,
/// [`advance`](Self::advance) refills it from the current or the next leaf, or records that the
/// next node is damaged or unreadable.
///
/// The extents are copied into the buffer, a *batch* at a time, because a struct cannot hold both a
/// leaf's bytes and a slice into them. Rebuilding the slice for every extent instead would cost ten
/// more instructions each time.
#[derive(Clone)]
pub(super) struct Leaves<B, E> {
    batch: [Leaf; BATCH],
    /// The indexes in `batch` of the extents that have not been yielded yet.
    untaken: Range<usize>,
    walk: LeafWalk<B, E>,
}

/// A walk over a tree that reads and verifies one leaf after another.
#[derive(Clone)]
struct LeafWalk<B, E> {
    nodes: NodeWalk<B>,
    guard: RepeatGuard,
    /// The indexes of the current leaf's extents that have not been copied to [`Leaves::batch`] yet.
    uncopied: Range<usize>,
    /// The next written run of an indirect map. Such a map stores no extents, so its runs are found
    /// one at a time.
    indirect_run: Option<Run>,
    /// A damaged or unreadable node, to be reported after the buffered extents.
    loss: Option<Lost<E>>,
}

impl<B: AsRef<[u8]>, E> Leaves<B, E> {
    /// Starts a walk over the leaves that cover the logical `blocks`. Their extents may extend
    /// outside that range.
    #[inline(always)]
    pub fn new(root: Root, blocks: Range<u64>) -> Self {
        // Most files have all their extents in the root. Those go straight into `batch`, and the node
        // walk gets an empty range, so that it reads nothing.
        let in_root = root.extents_in_root().map(|extents| reaching(extents, blocks.start));
        let nodes = NodeWalk::new(root, if in_root.is_some() { 0..0 } else { blocks });
        let mut batch: [Leaf; BATCH] = FromZeros::new_zeroed();
        batch[..ROOT_SLOTS].copy_from_slice(slots_of(root.bytes()));
        let walk = LeafWalk {
            nodes,
            guard: RepeatGuard::for_one_walk(),
            uncopied: 0..0,
            indirect_run: None,
            loss: None,
        };
        Self { batch, untaken: in_root.unwrap_or_default(), walk }
    }

    pub fn root(&self) -> &Root {
        &self.walk.nodes.position.root
    }

    /// Returns the next buffered extent without consuming it. Does no I/O.
    #[inline]
    pub fn peek(&self) -> Option<Run> {
        if self.untaken.is_empty() {
            return self.walk.indirect_run;
        }
        Some(self.batch[self.untaken.start % BATCH].run())
    }

    /// Consumes the extent that [`peek`](Self::peek) returns.
    #[inline]
    pub fn skip(&mut self) {
        if self.untaken.next().is_none() {
            self.walk.indirect_run = None;
        }
    }

    /// Removes and returns the next extent in `batch`. `None` if `batch` is used up; does not refill
    /// it.
    #[inline]
    pub fn take_one(&mut self) -> Option<Run> {
        Some(self.batch[self.untaken.next()? % BATCH].run())
    }

    /// Consumes all remaining extents of the current leaf. Returns them as two slices, in order:
    /// those already copied to `batch`, and those that are still only in the leaf's bytes.
    #[inline]
    pub fn take_all(&mut self) -> [&[Leaf]; 2] {
        let copied = self.batch.get(core::mem::take(&mut self.untaken)).unwrap_or_default();
        [copied, self.walk.take(usize::MAX)]
    }

    /// Reads nodes until it finds an extent or a damaged or unreadable node, or the walk ends. Call
    /// it only when nothing is buffered. Returns whether the batch was refilled.
    #[inline]
    pub fn advance(&mut self, source: &impl Source<Bytes = B, Error = E>) -> bool {
        self.untaken = 0..self.walk.fill(source, &mut self.batch);
        !self.untaken.is_empty()
    }

    /// Whether the walk has no more extents or errors to yield after those now buffered in `batch`.
    #[inline]
    pub fn is_last_batch(&self) -> bool {
        let LeafWalk { nodes, uncopied, indirect_run, loss, .. } = &self.walk;
        nodes.rest.is_empty() && uncopied.is_empty() && indirect_run.is_none() && loss.is_none()
    }

    /// The first logical block of the damaged or unreadable node that is waiting to be reported, if
    /// any.
    pub fn loss_start(&self) -> Option<u64> {
        Some(self.walk.loss.as_ref()?.logical_range().start)
    }

    pub fn take_loss(&mut self) -> Option<Lost<E>> {
        self.walk.loss.take()
    }

    /// Ends the walk. Returns the error for a damaged or unreadable node that was not yet reported,
    /// if any.
    #[inline]
    pub fn stop(&mut self) -> Option<Error<E>> {
        (self.untaken, self.walk.uncopied, self.walk.indirect_run) = (0..0, 0..0, None);
        self.walk.nodes.rest = 0..0;
        self.take_loss().map(Lost::into_cause)
    }
}

impl<B: AsRef<[u8]>, E> LeafWalk<B, E> {
    /// Copies the next extents into `batch`, reading more nodes if the current leaf is exhausted.
    /// Returns the number of extents copied.
    #[inline(never)]
    fn fill(
        &mut self,
        source: &impl Source<Bytes = B, Error = E>,
        batch: &mut [Leaf; BATCH],
    ) -> usize {
        if self.uncopied.is_empty() {
            self.read_until_next_item(source);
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
        slots_of(self.nodes.position.leaf_bytes())
            .get(start..self.uncopied.start)
            .unwrap_or_default()
    }

    /// Reads nodes until it reaches a leaf with an extent, the next written run of an indirect map,
    /// a damaged or unreadable node, or the end of the walk.
    #[inline(never)]
    fn read_until_next_item(&mut self, source: &impl Source<Bytes = B, Error = E>) {
        while self.uncopied.is_empty()
            && self.indirect_run.is_none()
            && self.loss.is_none()
            && !self.nodes.rest.is_empty()
        {
            if self.nodes.position.root.is_indirect() {
                self.find_indirect_run(source)
            } else {
                self.load_node(source)
            }
        }
    }

    fn load_node(&mut self, source: &impl Source<Bytes = B, Error = E>) {
        let Some(entered) = self.nodes.next(source, &mut self.guard) else { return };
        match entered {
            Ok(node) if node.depth() == 0 => {
                let extents =
                    slots_of(self.nodes.position.leaf_bytes()).get(..node.entry_count().into());
                self.uncopied = reaching(extents.unwrap_or_default(), self.nodes.rest.start);
                self.nodes.rest.start = node.logical_range().end;
            }
            Err(lost) => self.loss = Some(lost),
            Ok(_) => {}
        }
    }

    /// Maps the next run of an indirect map and moves the walk past it. Stores the run in
    /// `indirect_run` unless it is a hole, and any failure in `loss`. A run may span several indirect
    /// blocks, so this uses the same [`RunSearch`] as a lookup.
    fn find_indirect_run(&mut self, source: &impl Source<Bytes = B, Error = E>) {
        let Self { nodes: walk, guard, .. } = self;
        let mut search = RunSearch::new(walk.rest.start as u32, walk.rest.end);
        let (run, end) = match walk.position.complete(source, guard, &mut search) {
            Ok(run) => (Some(run), run.end()),
            Err(lost) => (search.so_far, self.loss.insert(lost).logical_range().end),
        };
        self.indirect_run = run.filter(|run| run.kind() != RunKind::Hole);
        walk.rest.start = end;
    }
}

/// All extent slots of a leaf node, whether in use or not.
#[inline]
fn slots_of(node: &[u8]) -> &[Leaf] {
    let after_header = node.get(RECORD_LEN..).unwrap_or_default();
    <[Leaf]>::ref_from_prefix(after_header).map_or(&[], |(slots, _)| slots)
}

/// The indexes of the extents that contain logical block `from` or come after it.
#[inline]
fn reaching(extents: &[Leaf], from: u64) -> Range<usize> {
    let is_before = |extent: &Leaf| extent.run().end() <= from;
    // Only the first leaf of a walk can have extents before `from`, so the others skip the search.
    let needs_search = from > 0 && extents.first().is_some_and(is_before);
    (if needs_search { extents.partition_point(is_before) } else { 0 })..extents.len()
}

/// An iterator over a file's extents in logical order, exactly as stored: holes are omitted, and
/// adjacent extents are not merged. For an indirect map, which stores no extents, it yields the
/// written runs. Ends after the first error.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let extents = fs.file("/deep")?.tree()?.extents().collect::<Result<Vec<_>, _>>()?;
/// assert_eq!(extents.len(), 350);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use = "iterators are lazy"]
pub struct Extents<S: Source> {
    pub(super) leaves: Leaves<S::Bytes, S::Error>,
    pub(super) source: S,
}

debug_fields!(Extents<S: Source>, |extents| { next: extents.leaves.peek() });

impl<S: Source> Iterator for Extents<S> {
    type Item = Result<Run, Error<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(extent) = self.leaves.take_one() {
                return Some(Ok(extent));
            } else if self.leaves.is_last_batch() {
                return None;
            } else if !self.leaves.advance(&self.source) {
                break;
            }
        }
        // No extents are left to buffer, so the next item is a run of an indirect map (which `peek`
        // returns, as it is never buffered), an error, or the end.
        match self.leaves.peek() {
            Some(extent) => {
                self.leaves.skip();
                Some(Ok(extent))
            }
            None => self.leaves.stop().map(Err),
        }
    }

    #[inline]
    fn fold<T, F: FnMut(T, Self::Item) -> T>(mut self, mut folded: T, mut fold: F) -> T {
        while let Some(item) = self.next() {
            folded = fold(folded, item);
            let extents = self.leaves.take_all().into_iter().flatten();
            folded = extents.fold(folded, |all, extent| fold(all, Ok(extent.run())));
        }
        folded
    }
}

impl<S: Source> FusedIterator for Extents<S> {}
