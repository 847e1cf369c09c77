//! One pass over a tree's nodes and extents, for jobs that go through many trees.

use super::nodes::NodeWalk;
use super::{Lost, NodeInfo, Tree};
use crate::node::{Entries, Place, View};
use crate::repeat_guard::RepeatGuard;
use crate::run::{LOGICAL_END, Run};
use crate::source::Source;

/// What [`Tree::survey`] finds.
pub(crate) enum Part<E> {
    Node(NodeInfo),
    /// As [`Tree::extents`] gives them, in logical order.
    Extent(Run),
    Lost(Lost<E>),
}

impl<S: Source> Tree<S> {
    /// Shows `visit` each part of the tree. A node that `guard` refuses is lost. A node below the
    /// root that `is_wanted` does not pick is skipped, with all below it.
    pub(crate) fn survey(
        &self,
        guard: &mut RepeatGuard,
        mut is_wanted: impl FnMut(&Place) -> bool,
        mut visit: impl FnMut(Part<S::Error>),
    ) {
        let mut walk = NodeWalk::new(self.root, 0..LOGICAL_END);
        // A run of an indirect map, which the next pointer may continue.
        let mut open = None::<Run>;
        while let Some(place) = walk.next_place() {
            if !place.is_root && !is_wanted(&place) {
                walk.rest.start = place.end;
                continue;
            }
            match walk.enter(&self.source, guard, place) {
                Ok(node) => visit(Part::Node(node)),
                Err(lost) => {
                    visit(Part::Lost(lost));
                    continue;
                }
            }
            match walk.current() {
                View::Extent(node) => {
                    if let Entries::Leaf(extents) = node.entries() {
                        extents.iter().for_each(|extent| visit(Part::Extent(extent.run())));
                    }
                }
                View::Indirect(pointers) => {
                    for block in pointers.data_blocks() {
                        if let Some(joined) = open.and_then(|run| run.joined(block)) {
                            open = Some(joined);
                        } else if let Some(complete) = open.replace(block) {
                            visit(Part::Extent(complete));
                        }
                    }
                }
            }
        }
        open.into_iter().map(Part::Extent).for_each(visit);
    }
}
