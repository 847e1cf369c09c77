//! Runs that are laid over each other.

use alloc::collections::BTreeMap;
use core::ops::Range;

use crate::run::Run;

/// Runs that do not overlap, by their first logical block. Some blocks may have none.
#[derive(Default)]
pub(super) struct RunMap(BTreeMap<u64, Run>);

impl RunMap {
    /// Adds `run`, in place of whatever had its logical blocks.
    pub fn assign(&mut self, run: Run) {
        let (start, end) = (u64::from(run.logical()), run.end());
        while let Some(old) = self.last_in(start..end) {
            self.0.remove(&old.logical().into());
            let before = (old.logical() < run.logical()).then(|| old.clipped(start));
            let after = run.next_logical().and_then(|next| old.rest_from(next));
            self.0
                .extend(before.into_iter().chain(after).map(|part| (part.logical().into(), part)));
        }
        self.0.insert(start, run);
    }

    /// The last run that reaches into `blocks`.
    pub fn last_in(&self, blocks: Range<u64>) -> Option<Run> {
        let (_, &last) = self.0.range(..blocks.end).next_back()?;
        (last.end() > blocks.start).then_some(last)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Run> {
        self.0.values().copied()
    }
}
