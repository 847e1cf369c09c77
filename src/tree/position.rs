//! Where a walk is in a tree, and the descent that every lookup and iteration shares.
//!
//! A position holds no source. Each step is passed one, with the guard against repeated blocks. A
//! [`Cursor`] is a position together with a source.

use super::{Lost, Root};
use crate::debug::debug_fields;
use crate::error::{Damage, Error};
use crate::node::{NodeAnswer, Place, Pointers};
use crate::raw::MAX_DEPTH;
use crate::repeat_guard::RepeatGuard;
use crate::run::{LOGICAL_END, Run};
use crate::source::{FullRead, Source};

/// A root, and the node that was verified last at each depth. With a `KEPT` of 1, it keeps only the
/// last node of all, and drops that before it reads the next.
///
/// A node is valid for its own range whatever else has been read since, so a failed read leaves the
/// position usable.
#[derive(Clone)]
pub(crate) struct Position<B, const KEPT: usize = { MAX_DEPTH as usize }> {
    pub(super) root: Root,
    by_depth: [Option<(Place, FullRead<B>)>; KEPT],
    /// The last run that was returned. It is kept because finding a hole's end may evict its leaf.
    pub(super) last: Option<Run>,
}

/// The search for the run that starts at one block.
///
/// A hole may go on in the next leaf, and so may a run in an indirect map. The search then probes
/// the first block that it has no answer for, until it meets one that does not continue the run.
#[derive(Clone)]
pub(super) struct RunSearch {
    /// The first block that has no answer yet.
    pub probe: u32,
    /// The run may stop at this block, if finding its real end would take another read.
    limit: u64,
    /// The run from the first block up to `probe`.
    pub so_far: Option<Run>,
}

/// Where a [`RunSearch`] stands.
#[derive(Clone, Copy)]
pub(super) enum LookupProgress {
    Need(Place),
    Done(Run),
    /// The block is under a bad pointer, in the indirect block or root at this place.
    BadPointer(Place),
}

impl<B: AsRef<[u8]>, const KEPT: usize> Position<B, KEPT> {
    #[inline]
    pub fn new(root: Root) -> Self {
        Self { root, by_depth: core::array::from_fn(|_| None), last: None }
    }

    /// The run at block `logical`. It may stop short anywhere from `limit` on, which can save reads.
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
        // If a later node is lost, the run ends where that loss begins.
        let run =
            self.complete(source, guard, &mut search).or_else(|lost| search.so_far.ok_or(lost))?;
        Ok(*self.last.insert(run))
    }

    /// Runs `search` to its end, reading each node that it needs from `source`.
    // Inlining this, `read_node` and `verify` saves a fifth of a cached lookup, but costs stack.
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
                // The source may have only one buffer.
                self.by_depth[0] = None;
            }
            match self.root.read_node(source, guard, place, search.probe.into()) {
                Ok(bytes) => self.keep(place, bytes),
                Err(cause) => return Err(Lost::new(place, cause)),
            }
        }
    }

    /// Takes `search` as far as the root and the kept nodes lead.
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

    /// The damage of the bad pointer that `block` is under.
    #[cold]
    pub(super) fn bad_pointer(&self, block: u32) -> Damage {
        let (bytes, place) = self.nearest(block);
        let (flaw, lost) = Pointers::new(bytes, place, self.root.geometry()).loss_at(block);
        self.root.damage(flaw, place).losing(lost)
    }

    /// The lowest kept node whose range holds `block`, or else the root.
    #[inline]
    pub(super) fn nearest(&self, block: u32) -> (&[u8], Place) {
        match self.by_depth.iter().flatten().find(|(place, _)| place.contains(block)) {
            Some((place, bytes)) => (bytes.as_ref(), *place),
            None => (self.root.bytes(), self.root.place()),
        }
    }

    /// The bytes of the leaf that was kept last, or of the root if there is no other.
    #[inline]
    pub(super) fn leaf_bytes(&self) -> &[u8] {
        self.by_depth[0].as_ref().map_or(self.root.bytes(), |(_, bytes)| bytes.as_ref())
    }

    /// Keeps a node that has been verified.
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

/// Looks up blocks and keeps the nodes that it has verified, so that a nearby lookup reads and
/// checks nothing again. Unlike `std::io::Cursor`, it reads no contents. Moving forward through a
/// file reads each node once.
///
/// It holds at most five blocks, and stays right after an error.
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
    /// The same answer as [`Tree::lookup`](crate::Tree::lookup).
    ///
    /// # Errors
    ///
    /// If a node on the way to it is damaged or cannot be read.
    #[inline]
    pub fn lookup(&mut self, logical: u32) -> Result<Run, Error<S::Error>> {
        (self.position.lookup(&self.source, &mut RepeatGuard::for_one_walk(), logical, LOGICAL_END))
            .map_err(Lost::into_cause)
    }
}
