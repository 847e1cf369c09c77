//! A file's runs in order: its extents, and the holes between them.

use core::iter::FusedIterator;
use core::ops::Range;

use super::Salvage;
use super::leaves::Leaves;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::run::Run;
use crate::source::Source;

/// An iterator over a file's runs in logical order. Holes are included, so there are no gaps. Each
/// node is read and verified once. Ends after the first error.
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
    /// The logical blocks that the iterator has not yielded yet.
    pub(super) rest: Range<u64>,
    /// The logical block at which the hole after the last extent ends: the end of the file for
    /// `Inode::runs`, or 2^32 for a `Tree`, which does not know the file's size.
    pub(super) file_end: u64,
}

debug_fields!(Runs<S: Source>, |runs| { rest: runs.rest });

impl<S: Source> Runs<S> {
    /// Returns an iterator that continues past damaged and unreadable nodes, and reports the
    /// logical blocks that are lost with each.
    pub fn salvage(self) -> Salvage<S> {
        Salvage { runs: self, leaf: None }
    }

    /// Returns the next extent or hole. Returns `None` at the end, or if a damaged or unreadable node
    /// comes next; [`Leaves::take_loss`] then returns that node's error.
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

/// Removes the blocks before `end` from the front of `rest`, and returns them as a hole.
#[inline]
pub(super) fn take_hole(rest: &mut Range<u64>, end: u64) -> Option<Run> {
    let Range { start, end } = rest.start..end.min(rest.end);
    (start < end).then(|| {
        rest.start = end;
        Run::hole(start as u32, end)
    })
}

/// Removes the blocks that `extent` maps from the front of `rest`, and returns them as a run.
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

    /// Processes each leaf's extents in one tight loop, rather than calling `next` for each.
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
