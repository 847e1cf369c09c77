//! Where a walk is in a tree, and the descent that every lookup and iteration shares.
//!
//! A position holds no source. Each step is passed one, with the guard against repeated blocks.

use super::{Lost, Root};
use crate::node::{Found, Place, View};
use crate::raw::MAX_DEPTH;
use crate::repeat_guard::RepeatGuard;
use crate::run::Run;
use crate::source::{FullRead, Source};

/// A root, and the node that was verified last at each of the lowest `KEPT` depths.
///
/// A node is valid for its own range whatever else has been read since, so a failed read leaves the
/// position usable. With a `KEPT` of 0, each node is dropped before the next is read.
#[derive(Clone)]
pub(crate) struct Position<B, const KEPT: usize = { MAX_DEPTH as usize }> {
    pub(super) root: Root,
    by_depth: [Option<(Place, FullRead<B>)>; KEPT],
    /// The last answer. To find the end of a hole, its leaf may have been replaced by the next.
    pub(super) last: Option<Run>,
}

/// The search for the run that starts at one block.
///
/// A hole may go on in the next leaf, and so may a run in an indirect map. The search then probes
/// the first block that it has no answer for, until it meets one that does not continue the run.
#[derive(Clone)]
pub(super) struct Search {
    /// The first block that has no answer yet.
    pub probe: u32,
    /// The run may stop at this block, if finding its real end would take another read.
    limit: u64,
    /// The run from the first block up to `probe`.
    pub so_far: Option<Run>,
}

/// Where a [`Search`] stands.
#[derive(Clone, Copy)]
pub(super) enum Progress {
    Need(Place),
    Done(Run),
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
        let mut search = Search::new(logical, limit);
        let run = (self.complete(source, guard, &mut search))
            .or_else(|lost| search.so_far.filter(|_| lost.ends_a_run()).ok_or(lost))?;
        Ok(*self.last.insert(run))
    }

    /// Runs `search` to its end, reading each node that it needs from `source`.
    pub(super) fn complete<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        guard: &mut RepeatGuard,
        search: &mut Search,
    ) -> Result<Run, Lost<S::Error>> {
        self.root.verdict().map_err(|damage| Lost::new(self.root.place(), damage.into()))?;
        let mut progress = self.begin(search);
        loop {
            let place = match progress {
                Progress::Need(place) => place,
                Progress::Done(run) => return Ok(run),
            };
            match self.root.read_node(source, guard, place, search.probe.into()) {
                Ok(bytes) => progress = self.descend(search, place, bytes),
                Err(cause) => return Err(Lost::new(place, cause)),
            }
        }
    }

    /// Takes `search` as far as the root and the kept nodes lead.
    #[inline]
    pub(super) fn begin(&self, search: &mut Search) -> Progress {
        search.advance(|block| self.nearest(block).0)
    }

    /// Takes `search` on through the node that it needed, which has been verified.
    #[inline]
    pub(super) fn descend(
        &mut self,
        search: &mut Search,
        place: Place,
        bytes: FullRead<B>,
    ) -> Progress {
        let node = self.root.view_of(bytes.get(), place);
        let progress = search
            .advance(|block| if place.contains(block) { node } else { self.nearest(block).0 });
        self.keep(place, bytes);
        progress
    }

    /// The lowest kept node whose range holds `block`, or else the root.
    #[inline]
    pub(super) fn nearest(&self, block: u32) -> (View<'_>, Place) {
        match self.by_depth.iter().flatten().find(|(place, _)| place.contains(block)) {
            Some((place, bytes)) => (self.root.view_of(bytes.get(), *place), *place),
            None => (self.root.view_of(self.root.bytes(), self.root.place()), self.root.place()),
        }
    }

    /// The bytes of the leaf that was kept last, or of the root if there is no other.
    #[inline]
    pub(super) fn leaf_bytes(&self) -> &[u8] {
        self.by_depth[0].as_ref().map_or(self.root.bytes(), |(_, bytes)| bytes.get())
    }

    /// Keeps a node that has been verified, if there is a slot for its depth.
    #[inline]
    pub(super) fn keep(&mut self, place: Place, bytes: FullRead<B>) {
        if let Some(slot) = self.by_depth.get_mut(usize::from(place.depth)) {
            *slot = Some((place, bytes));
        }
    }
}

impl Search {
    #[inline]
    pub fn new(block: u32, limit: u64) -> Self {
        Self { probe: block, limit, so_far: None }
    }

    /// Goes as far as it can with the nodes at hand. `nearest` gives the lowest of them whose
    /// range holds a block.
    #[inline(always)]
    fn advance<'a>(&mut self, nearest: impl Fn(u32) -> View<'a>) -> Progress {
        loop {
            let (next, is_whole) = match nearest(self.probe).locate(self.probe) {
                Found::Child(place) => return Progress::Need(place),
                Found::Whole(run) => (run, true),
                Found::Open(run) => (run, false),
            };
            let run = match self.so_far {
                None => next,
                Some(so_far) => match so_far.joined(next) {
                    Some(joined) => joined,
                    None => return Progress::Done(so_far),
                },
            };
            if is_whole || run.end() >= self.limit {
                return Progress::Done(run);
            }
            (self.probe, self.so_far) = (run.end() as u32, Some(run));
        }
    }
}
