//! A file's runs in order: its extents, and the holes between them.

use core::iter::FusedIterator;
use core::ops::Range;

use super::Salvage;
use super::leaves::Leaves;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::run::Run;
use crate::source::Source;

/// A file's runs in logical order, holes included, with no gap between them. Each node is read
/// and verified once. The first error is the last item.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let mut spans = Vec::new();
/// for run in fs.file("/sparse")?.tree()?.runs_in(50..100) {
///     let run = run?;
///     spans.push((run.logical(), run.length()));
/// }
/// assert_eq!(spans, [(50, 47), (97, 1), (98, 2)]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use = "iterators are lazy"]
pub struct Runs<S: Source> {
    pub(super) leaves: Leaves<S::Bytes, S::Error>,
    pub(super) source: S,
    /// The logical blocks that are still to be covered.
    pub(super) rest: Range<u64>,
    /// Where the hole after the last extent is cut off.
    pub(super) file_end: u64,
}

debug_fields!(Runs<S: Source>, |runs| { rest: runs.rest });

impl<S: Source> Runs<S> {
    /// Goes on past damaged and unreadable nodes, and reports the blocks that each one loses.
    pub fn salvage(self) -> Salvage<S> {
        Salvage { runs: self, leaf: None }
    }

    /// The next extent or hole. `None` at the end, or if the loss that `leaves` holds comes next.
    #[inline]
    pub(super) fn next_run(&mut self) -> Option<Run> {
        if self.rest.is_empty() {
            return None;
        }
        let extent = self.leaves.peek().or_else(|| {
            self.leaves.advance(&self.source);
            self.leaves.peek()
        });
        let hole_end = match extent {
            Some(extent) => extent.logical().into(),
            None => self.leaves.loss_start().unwrap_or(self.file_end),
        };
        take_hole(&mut self.rest, hole_end).or_else(|| {
            self.leaves.skip();
            take_extent(&mut self.rest, extent?)
        })
    }
}

/// Takes the blocks before `end` from the start of `rest`, as a hole.
#[inline]
pub(super) fn take_hole(rest: &mut Range<u64>, end: u64) -> Option<Run> {
    let Range { start, end } = rest.start..end.min(rest.end);
    (start < end).then(|| {
        rest.start = end;
        Run::hole(start as u32, end)
    })
}

/// Takes the blocks that `extent` maps from the start of `rest`.
#[inline]
pub(super) fn take_extent(rest: &mut Range<u64>, extent: Run) -> Option<Run> {
    if rest.start >= rest.end {
        return None;
    }
    let run = extent.rest_from(rest.start as u32)?.clipped(rest.end);
    rest.start = run.end();
    Some(run)
}

impl<S: Source> Iterator for Runs<S> {
    type Item = Result<Run, Error<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.next_run().map(Ok).or_else(|| {
            self.rest = 0..0;
            self.leaves.stop().map(Err)
        })
    }

    /// Goes through a whole leaf in one loop.
    #[inline]
    fn fold<T, F: FnMut(T, Self::Item) -> T>(mut self, mut folded: T, mut fold: F) -> T {
        while let Some(item) = self.next() {
            folded = fold(folded, item);
            for extent in self.leaves.take_all().into_iter().flatten() {
                if let Some(hole) = take_hole(&mut self.rest, extent.logical().into()) {
                    folded = fold(folded, Ok(hole));
                }
                let Some(run) = take_extent(&mut self.rest, extent.run()) else { break };
                folded = fold(folded, Ok(run));
            }
        }
        folded
    }
}

impl<S: Source> FusedIterator for Runs<S> {}
