//! The descent that every lookup and iteration shares. It does no I/O.

use super::view::View;
use crate::error::Error;
use crate::node::{Found, Place};
use crate::repeat_guard::RepeatGuard;
use crate::run::Run;

/// Where a [`Search`] stands.
#[derive(Clone, Copy, Debug)]
pub(super) enum Progress {
    Need(Place),
    Done(Run),
}

/// The search for the run that starts at one block.
///
/// A hole may go on in the next leaf, and so may a run in an indirect map. The search then probes
/// the first block that it has no answer for, until it meets one that does not continue the run.
#[derive(Clone)]
pub(super) struct Search {
    probe: u32,
    /// No node is read only to learn about blocks from here on.
    limit: u64,
    /// The run from the first block up to `probe`.
    so_far: Option<Run>,
    pub repeats: RepeatGuard,
}

impl Search {
    #[inline]
    pub fn new(block: u32, limit: u64) -> Self {
        Self { probe: block, limit, so_far: None, repeats: RepeatGuard::default() }
    }

    /// Turns to a later block as part of the same walk.
    #[inline]
    pub fn move_to(&mut self, block: u32) {
        (self.probe, self.so_far) = (block, None);
    }

    /// Goes as far as it can with the nodes at hand. `nearest` gives the lowest of them whose
    /// range holds a block.
    #[inline(always)]
    pub fn advance<'a>(&mut self, nearest: impl Fn(u32) -> View<'a>) -> Progress {
        loop {
            let (piece, is_whole) = match nearest(self.probe).locate(self.probe) {
                Found::Child(place) => return Progress::Need(place),
                Found::Whole(run) => (run, true),
                Found::Open(run) => (run, false),
            };
            let run = match self.so_far {
                None => piece,
                Some(so_far) => match so_far.joined(piece) {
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

    /// The block that the next node is needed for.
    #[inline]
    pub fn probe(&self) -> u64 {
        self.probe.into()
    }

    /// The part of the run that is proven without the node that the search needs.
    pub fn so_far(&self) -> Option<Run> {
        self.so_far
    }

    /// The outcome of a lookup whose next node is not to be had. Damage costs only the blocks
    /// under that node, so a run that leads up to it stands. A failing source is always reported,
    /// since it may work the next time.
    #[cold]
    pub fn settle<E>(&self, error: Error<E>) -> Result<Run, Error<E>> {
        self.so_far.filter(|_| !error.is_from_source()).ok_or(error)
    }
}
