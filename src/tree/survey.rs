//! The walk of one tree among many, which may share their nodes.

use alloc::vec::Vec;
use core::mem::swap;

use super::{Lost, NodeInfo, Tree};
use crate::repeat_guard::RepeatGuard;
use crate::run::{LOGICAL_END, Run};
use crate::source::Source;

impl<S: Source + Clone> Tree<S> {
    /// Shows `visit` each node, and gives the runs of all that is not lost. A node that `repeats`
    /// refuses is lost too.
    pub(crate) fn survey(
        &self,
        repeats: &mut RepeatGuard,
        visit: &mut dyn FnMut(Result<NodeInfo, Lost<S::Error>>),
    ) -> impl Iterator<Item = Result<Run, Lost<S::Error>>> + use<'_, S> {
        let (mut nodes, mut sound, mut start) = (self.nodes(), Vec::new(), 0);
        // A range without a leaf has no data, except at the start of an indirect map. To walk it
        // again would cost reads that `repeats` does not see.
        let mut has_leaf = true;
        swap(&mut nodes.repeats, repeats);
        for node in &mut nodes {
            match &node {
                Ok(node) => has_leaf |= node.depth() == 0,
                Err(lost) => {
                    let lost = lost.logical_range();
                    sound.extend(has_leaf.then_some(start..lost.start));
                    (start, has_leaf) = (lost.end, false);
                }
            }
            visit(node);
        }
        swap(&mut nodes.repeats, repeats);
        sound.extend(has_leaf.then_some(start..LOGICAL_END));
        sound.into_iter().flat_map(|logical| self.runs_in(logical).salvage())
    }
}
