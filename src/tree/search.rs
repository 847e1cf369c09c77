//! The descent that every lookup and iteration shares. It does no I/O.

use super::view::View;
use crate::error::Error;
use crate::node::{Found, Place};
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
    /// The first block that has no answer yet.
    probe: u32,
    /// The run may stop at this block, if finding its real end would take another read.
    limit: u64,
    /// The run from the first block up to `probe`.
    so_far: Option<Run>,
}

impl Search {
    #[inline]
    pub fn new(block: u32, limit: u64) -> Self {
        Self { probe: block, limit, so_far: None }
    }

    /// Goes as far as it can with the nodes at hand. `nearest` gives the lowest of them whose
    /// range holds a block.
    #[inline(always)]
    pub fn advance<'a>(&mut self, nearest: impl Fn(u32) -> View<'a>) -> Progress {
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

    /// The block that the next node is needed for.
    #[inline]
    pub fn probe(&self) -> u64 {
        self.probe.into()
    }

    /// The part of the run that is proven without the node that the search needs.
    pub fn so_far(&self) -> Option<Run> {
        self.so_far
    }

    /// The outcome of a lookup whose next node is damaged or cannot be read.
    #[cold]
    pub fn settle<E>(&self, error: Error<E>) -> Result<Run, Error<E>> {
        self.so_far.filter(|_| ends_a_run(&error)).ok_or(error)
    }
}

/// Whether a run that leads up to a node is complete, given the error that the node gave.
///
/// Damage loses only the blocks under that node, so the run ends there. If the source failed, the
/// run might be longer on another try, so the failure is reported in its place.
pub(super) fn ends_a_run<E>(error: &Error<E>) -> bool {
    !error.is_from_source()
}
