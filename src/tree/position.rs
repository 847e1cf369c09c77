//! The current path through a tree, and the descent that every lookup and iterator shares.
//!
//! A [`Position`] holds no source. Each step takes the source and a [`RepeatGuard`] as arguments. A
//! [`Cursor`] is a position together with a source.

use super::{Lost, Root};
use crate::debug::debug_fields;
use crate::error::{Damage, Error};
use crate::node::{NodeAnswer, Place, Pointers};
use crate::raw::MAX_DEPTH;
use crate::repeat_guard::RepeatGuard;
use crate::run::{LOGICAL_END, Run};
use crate::source::{FullRead, Source};

/// A tree's root, plus a cache of the most recently verified node at each depth. With `KEPT` = 1,
/// only one node is cached, and it is dropped before the next is read.
///
/// A cached node stays valid for its logical range whatever is read later, so a failed read leaves
/// the position usable.
#[derive(Clone)]
pub(crate) struct Position<B, const KEPT: usize = { MAX_DEPTH as usize }> {
    pub(super) root: Root,
    by_depth: [Option<(Place, FullRead<B>)>; KEPT],
    /// The most recently returned run, which answers later lookups inside it. The cached nodes may
    /// not be able to: finding the end of a hole can evict the leaf in which the hole starts.
    pub(super) last: Option<Run>,
}

/// The state of a search for the run that starts at a given logical block.
///
/// A hole may continue in the next leaf, and a run in an indirect map may continue in the next
/// indirect block. The search then looks up the first block not yet mapped, and repeats until it
/// finds a block that does not continue the run.
#[derive(Clone)]
pub(super) struct RunSearch {
    /// The next logical block to look up: the first that the search has not mapped yet.
    pub probe: u32,
    /// The end of the logical range that the caller needs. Once the run reaches this block, the
    /// search stops instead of reading more nodes to find where the run really ends.
    limit: u64,
    /// The part of the run found so far, from the requested block up to `probe`.
    pub so_far: Option<Run>,
}

/// The outcome of advancing a [`RunSearch`]: it needs another node, is done, or has failed.
#[derive(Clone, Copy)]
pub(super) enum LookupProgress {
    Need(Place),
    Done(Run),
    /// The requested block is mapped through an invalid pointer, in the indirect block or root at
    /// this place.
    BadPointer(Place),
}

impl<B: AsRef<[u8]>, const KEPT: usize> Position<B, KEPT> {
    #[inline]
    pub fn new(root: Root) -> Self {
        Self { root, by_depth: core::array::from_fn(|_| None), last: None }
    }

    /// Returns the run that starts at block `logical`. Once the run reaches logical block `limit`, no
    /// more nodes are read to extend it, so it may be returned shorter than it really is.
    #[inline]
    pub fn lookup<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        guard: &mut RepeatGuard,
        logical: u32,
        limit: u64,
    ) -> Result<Run, Lost<S::Error>> {
        if let Some(run) = self.last.and_then(|last| last.rest_from(logical)) {
            return Ok(run);
        }
        let mut search = RunSearch::new(logical, limit);
        // If the search fails after it has mapped `logical`, the failed node was needed only to
        // extend the run. Return the run found so far, which ends where that node's range begins.
        let run =
            self.complete(source, guard, &mut search).or_else(|lost| search.so_far.ok_or(lost))?;
        Ok(*self.last.insert(run))
    }

    /// Runs `search` to its end, reading each node that it needs from `source`.
    // Inlining this function, `read_node` and `verify` saves a fifth of a cached lookup's time, but
    // uses more stack.
    #[cfg_attr(feature = "hardware", inline(always))]
    pub(super) fn complete<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        guard: &mut RepeatGuard,
        search: &mut RunSearch,
    ) -> Result<Run, Lost<S::Error>> {
        self.root.check_valid().map_err(|damage| Lost::new(self.root.place(), damage.into()))?;
        loop {
            let place = match self.advance(search) {
                LookupProgress::Need(place) => place,
                LookupProgress::Done(run) => return Ok(run),
                LookupProgress::BadPointer(_) => {
                    return Err(Lost::under_pointer(self.bad_pointer(search.probe)));
                }
            };
            if KEPT == 1 {
                // Drop the cached node before reading the next, since the source may have only one
                // buffer.
                self.by_depth[0] = None;
            }
            match self.root.read_node(source, guard, place, search.probe.into()) {
                Ok(bytes) => self.keep(place, bytes),
                Err(cause) => return Err(Lost::new(place, cause)),
            }
        }
    }

    /// Advances `search` as far as possible without I/O, using only the root and the cached nodes.
    #[inline(always)]
    pub(super) fn advance(&self, search: &mut RunSearch) -> LookupProgress {
        loop {
            let (bytes, place) = self.nearest(search.probe);
            let (next, is_complete) = match self.root.locate(bytes, place, search.probe) {
                NodeAnswer::Child(place) => return LookupProgress::Need(place),
                NodeAnswer::BadPointer => {
                    return search
                        .so_far
                        .map_or(LookupProgress::BadPointer(place), LookupProgress::Done);
                }
                NodeAnswer::Complete(run) => (run, true),
                NodeAnswer::MayContinue(run) => (run, false),
            };
            let run = match search.so_far {
                None => next,
                Some(so_far) => match so_far.joined(next) {
                    Some(joined) => joined,
                    None => return LookupProgress::Done(so_far),
                },
            };
            if is_complete || run.end() >= search.limit {
                return LookupProgress::Done(run);
            }
            (search.probe, search.so_far) = (run.end() as u32, Some(run));
        }
    }

    /// Builds the [`Damage`] report for the invalid indirect pointer that maps logical `block`.
    #[cold]
    pub(super) fn bad_pointer(&self, block: u32) -> Damage {
        let (bytes, place) = self.nearest(block);
        let (flaw, lost) = Pointers::new(bytes, place, self.root.geometry()).loss_at(block);
        self.root.damage(flaw, place).losing(lost)
    }

    /// The cached node closest to the leaves whose range contains `block`, or else the root.
    #[inline]
    pub(super) fn nearest(&self, block: u32) -> (&[u8], Place) {
        match self.by_depth.iter().flatten().find(|(place, _)| place.contains(block)) {
            Some((place, bytes)) => (bytes.as_ref(), *place),
            None => (self.root.bytes(), self.root.place()),
        }
    }

    /// The bytes of the cached leaf, or of the root if no leaf is cached.
    #[inline]
    pub(super) fn leaf_bytes(&self) -> &[u8] {
        self.by_depth[0].as_ref().map_or(self.root.bytes(), |(_, bytes)| bytes.as_ref())
    }

    /// Caches a verified node, replacing the previous one at its depth.
    #[inline]
    pub(super) fn keep(&mut self, place: Place, bytes: FullRead<B>) {
        self.by_depth[usize::from(place.depth) % KEPT] = Some((place, bytes));
    }
}

impl RunSearch {
    #[inline]
    pub fn new(block: u32, limit: u64) -> Self {
        Self { probe: block, limit, so_far: None }
    }
}

/// Maps logical blocks, caching the tree nodes it has verified so that a nearby lookup need not
/// read or verify them again. Moving forward through a file reads each node once. Unlike
/// `std::io::Cursor`, it does not read the file's contents.
///
/// A cursor holds at most five blocks, and remains usable after an error.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let tree = fs.file("/deep")?.tree()?;
/// let mut cursor = tree.cursor();
/// for block in 0..700 {
///     assert_eq!(cursor.lookup(block)?, tree.lookup(block)?);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Cursor<S: Source> {
    pub(super) position: Position<S::Bytes>,
    pub(super) source: S,
}

debug_fields!(Cursor<S: Source>, |cursor| { root: cursor.position.root, last: cursor.position.last });

impl<S: Source> Cursor<S> {
    /// Maps block `logical`, with the same result as [`Tree::lookup`](crate::Tree::lookup).
    ///
    /// # Errors
    ///
    /// If a node on the path to block `logical` is damaged or cannot be read.
    #[inline]
    pub fn lookup(&mut self, logical: u32) -> Result<Run, Error<S::Error>> {
        (self.position.lookup(&self.source, &mut RepeatGuard::for_one_walk(), logical, LOGICAL_END))
            .map_err(Lost::into_cause)
    }
}
