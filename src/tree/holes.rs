//! From extents to runs: putting the holes between them.

use core::ops::Range;

use super::leaves::Leaves;
use crate::run::Run;
use crate::source::Source;

/// Covers a range of logical blocks with a tree's extents and the holes between them.
#[derive(Clone)]
pub(super) struct HoleFiller {
    /// The logical blocks that are still to be covered.
    pub rest: Range<u64>,
    /// Where the hole after the last extent is cut off.
    pub file_end: u64,
}

impl HoleFiller {
    /// The next run. `None` at the end, or if the loss that `leaves` holds comes next.
    #[inline]
    pub fn next_run<S: Source>(&mut self, leaves: &mut Leaves<S>) -> Option<Run> {
        if self.rest.is_empty() {
            return None;
        }
        let extent = leaves.peek().or_else(|| {
            leaves.advance();
            leaves.peek()
        });
        let hole_end = match extent {
            Some(extent) => extent.logical().into(),
            None => leaves.loss_start().unwrap_or(self.file_end),
        };
        self.hole_until(hole_end).or_else(|| {
            leaves.skip();
            self.cover(extent?)
        })
    }

    /// Folds the runs up to the current leaf's last extent.
    #[inline]
    pub fn fold_leaf<S: Source, T>(
        &mut self,
        leaves: &mut Leaves<S>,
        mut folded: T,
        mut fold: impl FnMut(T, Run) -> T,
    ) -> T {
        for extent in leaves.take_all().into_iter().flatten() {
            if let Some(hole) = self.hole_until(extent.logical().into()) {
                folded = fold(folded, hole);
            }
            let Some(run) = self.cover(extent.run()) else { break };
            folded = fold(folded, run);
        }
        folded
    }

    #[inline]
    fn hole_until(&mut self, end: u64) -> Option<Run> {
        let Range { start, end } = self.rest.start..end.min(self.rest.end);
        (start < end).then(|| {
            self.rest.start = end;
            Run::hole(start as u32, end)
        })
    }

    /// The part of `extent` that lies in the rest of the range, whose start it must reach.
    #[inline]
    fn cover(&mut self, extent: Run) -> Option<Run> {
        if self.rest.is_empty() {
            return None;
        }
        let run = extent.rest_from(self.rest.start as u32)?.clipped(self.rest.end);
        self.rest.start = run.end();
        Some(run)
    }
}
