//! Iteration that goes on past damage. All other iteration over runs is built on it.

use core::iter::FusedIterator;
use core::ops::Range;

use zerocopy::FromBytes;

use super::held_nodes::HeldNodes;
use super::search::Search;
use super::view::View;
use super::{Lost, Root};
use crate::debug::debug_fields;
use crate::node::Entries;
use crate::raw::{Leaf, RECORD_LEN};
use crate::run::{LOGICAL_END, Run, RunKind};
use crate::source::Source;

/// Every run that is still provably right, and between them each range that is [`Lost`]. Together
/// they cover the range without gap or overlap. From [`Runs::salvage`](crate::Runs::salvage).
///
/// A run says where the data lies, not that it can be read: the image may end before it.
///
/// ```
/// use ext4_extents::Filesystem;
///
/// let mut image = std::fs::read("examples/demo.img")?;
/// let leaf = Filesystem::open(&image[..])?.file("/deep")?.tree()?.lookup_path(300).last().unwrap()?;
/// image[leaf.block().unwrap() as usize * 1024 + 1020] ^= 1; // in its checksum
///
/// let fs = Filesystem::open(&image[..])?;
/// let tree = fs.file("/deep")?.tree()?;
/// let lost: Vec<_> = tree.runs().salvage().filter_map(Result::err).map(|lost| lost.logical_range()).collect();
/// assert_eq!(lost, [leaf.logical_range()]);
///
/// // That node's only fault is its checksum, so a recovery tool may choose to trust it.
/// assert!(tree.ignoring_checksums().runs().salvage().all(|run| run.is_ok()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use = "iterators are lazy"]
pub struct Salvage<S: Source> {
    held: HeldNodes<S::Bytes>,
    source: S,
    search: Search,
    /// The logical blocks still to be reported.
    pub(super) rest: Range<u64>,
    /// Where the extents from `rest.start` on lie in the leaf at hand, or else in the root. They
    /// are taken in turn, with no search.
    ahead: Range<u32>,
    /// Where the hole after the last extent is cut off.
    file_end: u64,
    /// A loss that was met while extending the run before it.
    pending: Option<Lost<S::Error>>,
    /// False under [`Runs`](super::Runs), where a failing source cuts no run short.
    pub(super) goes_on: bool,
}

debug_fields!(Salvage<S: Source>, |salvage| { root: salvage.held.root, rest: salvage.rest });

impl<S: Source> Salvage<S> {
    #[inline]
    pub(super) fn new(root: Root, source: S, blocks: Range<u64>, file_end: u64) -> Self {
        let in_root = root.sole_leaves().filter(|_| blocks.start == 0).map_or(0, <[Leaf]>::len);
        Self {
            held: HeldNodes::new(root),
            source,
            search: Search::new(0, blocks.end),
            rest: blocks,
            ahead: slots(0..in_root),
            file_end,
            pending: None,
            goes_on: false,
        }
    }

    /// The next extent, if it is at hand.
    #[inline]
    fn peek(&self) -> Option<Run> {
        if self.ahead.is_empty() {
            return None;
        }
        let start = self.ahead.start as usize;
        let extent_in = |bytes: &[u8]| {
            Some(Leaf::ref_from_bytes(bytes.get(start..start + RECORD_LEN)?).ok()?.run())
        };
        match self.held.leaf_bytes() {
            Some(bytes) => extent_in(bytes),
            None => {
                // No loop over a root is long, so a leaf should have the straight path.
                #[cold]
                fn unlikely() {}
                unlikely();
                extent_in(self.held.root.bytes())
            }
        }
    }

    /// Takes the next extent if it is at hand, and leaves `rest` to [`Self::pass_leaf`].
    #[inline]
    pub(super) fn take_extent(&mut self) -> Option<Run> {
        self.peek().inspect(|_| self.ahead.start += RECORD_LEN as u32)
    }

    /// Moves `rest` past the leaf whose extents are ahead, for a walk that wants no holes.
    pub(super) fn pass_leaf(&mut self) {
        if !self.ahead.is_empty() {
            self.rest.start = self.held.nearest(self.rest.start as u32).1.end;
        }
    }

    /// Whether no extent is left once [`Self::take_extent`] has none, going by what is at hand.
    #[inline]
    pub(super) fn is_out_of_extents(&self) -> bool {
        self.rest.is_empty() || self.held.root.sole_leaves().is_some()
    }

    pub(super) fn stop(&mut self) {
        self.rest.start = self.rest.end;
        self.ahead = 0..0;
    }

    #[inline(never)]
    fn search_next(&mut self) -> Option<Result<Run, Lost<S::Error>>> {
        let found = self.pending.take().map_or_else(|| self.find_run(), Err);
        let rest = self.rest.clone();
        match found {
            Ok(run) => {
                self.rest.start = run.end();
                self.ahead = self.extents_ahead().unwrap_or_default();
                let is_last_hole = run.kind() == RunKind::Hole && run.end() == LOGICAL_END;
                let end = if is_last_hole { rest.end.min(self.file_end) } else { rest.end };
                (rest.start < end).then(|| Ok(run.clipped(end)))
            }
            Err(lost) => {
                self.rest.start = lost.logical_range().end;
                Some(Err(lost.clipped(rest)))
            }
        }
    }

    fn find_run(&mut self) -> Result<Run, Lost<S::Error>> {
        self.search.move_to(self.rest.start as u32);
        self.held.finish(&self.source, &mut self.search).or_else(|lost| {
            match self.search.so_far().filter(|_| self.goes_on || !lost.cause().is_from_source()) {
                Some(run) => {
                    self.pending = Some(lost);
                    Ok(run)
                }
                None => Err(lost),
            }
        })
    }

    fn extents_ahead(&self) -> Option<Range<u32>> {
        let block = u32::try_from(self.rest.start).ok()?;
        let (View::Extent(node), _) = self.held.nearest(block) else { return None };
        let Entries::Leaf(leaves) = node.entries() else { return None };
        // Unless the walk began inside this leaf, it has passed one extent at most.
        let candidates = if leaves.get(1).is_some_and(|second| second.logical() >= block) {
            &leaves[..1]
        } else {
            leaves
        };
        let passed = candidates.partition_point(|leaf| leaf.logical() < block);
        Some(slots(passed..leaves.len()))
    }
}

/// Where the entries with these indexes lie in their node.
#[inline]
fn slots(entries: Range<usize>) -> Range<u32> {
    let offset = |entry| (RECORD_LEN * (1 + entry)) as u32;
    offset(entries.start)..offset(entries.end)
}

impl<S: Source> Iterator for Salvage<S> {
    type Item = Result<Run, Lost<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        let Some(extent) = self.peek() else { return self.search_next() };
        let run = if self.rest.start < extent.logical().into() {
            Run::hole(self.rest.start as u32, extent.logical().into())
        } else {
            self.ahead.start += RECORD_LEN as u32;
            extent
        };
        self.rest.start = run.end();
        Some(Ok(run.clipped(self.rest.end)))
    }
}

impl<S: Source> FusedIterator for Salvage<S> {}
