//! Checks a whole extent tree or indirect map, and reports every problem.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::fmt;
use core::iter::FusedIterator;

use super::nodes::NodeWalk;
use super::{Lost, Nodes, Tree};
use crate::debug::debug_fields;
use crate::error::{Damage, Fault};
use crate::node::{Flaw, Place, View};
use crate::repeat_guard::RepeatGuard;
use crate::source::{FullRead, Source};

/// A problem or oddity that [`Tree::check`] found in one file's tree. The filesystem check yields
/// [`owners::Finding`](crate::owners::Finding) instead.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Finding<E> {
    /// A node is corrupt: it breaks a validation rule.
    Damaged(Damage),
    /// A node could not be read: the source failed, or ends early.
    Unreadable(Lost<E>),
    /// A node is unusual, but its meaning is clear and no data is lost.
    Note(Note),
}

/// Formats the finding as one sentence. The source's own I/O error is left out; get it from
/// [`Lost::cause`].
impl<E> fmt::Display for Finding<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Damaged(damage) => damage.fmt(f),
            Self::Unreadable(lost) => write!(f, "{lost}: {}", lost.cause()),
            Self::Note(note) => note.fmt(f),
        }
    }
}

/// A harmless irregularity in an extent tree. Lookups accept it without an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Note {
    /// A leaf node below the root has no extents.
    #[non_exhaustive]
    EmptyLeaf {
        /// The node's physical block.
        block: u64,
    },
    /// A node's first entry starts after the key (`ei_block`) in its parent. Recent versions of
    /// Linux reject this.
    #[non_exhaustive]
    LowKey {
        /// The node's physical block.
        block: u64,
        /// The `ei_block` of the parent's entry for the node.
        key: u32,
        /// The logical block at which the node's first entry starts.
        first: u32,
    },
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::EmptyLeaf { block } => {
                write!(f, "the leaf node in block {block} is empty (eh_entries is 0)")
            }
            Self::LowKey { block, key, first } => write!(
                f,
                "the node in block {block} starts at logical block {first}, \
                 above its ei_block key, {key}"
            ),
        }
    }
}

/// An iterator over every problem and oddity in a tree, from [`Tree::check`].
#[must_use = "iterators are lazy"]
pub struct Findings<S: Source> {
    nodes: Nodes<S>,
    /// Findings from the most recently checked node that have not been yielded yet.
    queue: VecDeque<Finding<S::Error>>,
}

debug_fields!(Findings<S: Source>, |findings| { nodes: findings.nodes });

impl<S: Source + Clone> Tree<S> {
    /// Checks every node that can be reached, and yields every finding, not only the first.
    ///
    /// The check descends into a node whose only fault is its checksum, but not into one that
    /// breaks another rule. If the tree points to the same damaged nodes repeatedly, then after a
    /// few repeats only each node's first finding is reported, so that the output stays bounded.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// assert_eq!(fs.file("/deep")?.tree()?.check().count(), 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn check(&self) -> Findings<S> {
        Findings { nodes: self.nodes(), queue: VecDeque::new() }
    }

    /// Like [`check`](Self::check), but passes each finding to `report`, and counts node reads in a
    /// `guard` that is shared between many trees. Skips the nodes that `guard` rejects as read too
    /// often.
    pub(crate) fn check_among(
        &self,
        guard: &mut RepeatGuard,
        mut report: impl FnMut(Finding<S::Error>),
    ) {
        let mut walk = self.nodes().walk;
        while let Some(place) = walk.next_place() {
            check_node(&mut walk, &self.source, guard, place, &mut report);
        }
    }
}

/// Reports the findings for the node at `place`. Then descends into the node or, if it is unusable,
/// skips its logical range.
fn check_node<S: Source>(
    walk: &mut NodeWalk<S::Bytes>,
    source: &S,
    guard: &mut RepeatGuard,
    place: Result<Place, Damage>,
    mut report: impl FnMut(Finding<S::Error>),
) {
    let Ok(place) = place.map_err(|damage| report(Finding::Damaged(damage))) else { return };
    let root = walk.position.root;
    if place.is_root {
        if let Err(damage) = root.check_valid() {
            report_damage(walk, damage, Some(root.bytes()), place, report);
        }
        return;
    }
    let read = guard.allow(place.block).is_ok().then(|| {
        FullRead::fetch_block(source, root.geometry(), place.block)
            .map_err(|cause| report(Finding::Unreadable(Lost::new(place, cause))))
    });
    let Some(Ok(bytes)) = read else {
        walk.rest.start = place.end;
        return;
    };
    let verdict = (root.verify(bytes.as_ref(), place, bytes.memo(source)))
        .and_then(|()| root.count(guard, place, place.start));
    if let Err(damage) = verdict {
        let listed = guard.count(place.block).is_ok().then(|| bytes.as_ref());
        if !report_damage(walk, damage, listed, place, &mut report) {
            return;
        }
    }
    note(root.view_of(bytes.as_ref(), place), &place)
        .map(Finding::Note)
        .into_iter()
        .for_each(report);
    walk.position.keep(place, bytes);
}

/// Reports `first`, the damage that made the node fail verification, and, if the node's `bytes` are
/// given, all its other faults. Returns whether the walk can still descend into the node, which it
/// can if the only fault is the checksum. If not, moves the walk past the lost logical blocks.
fn report_damage<B, E>(
    walk: &mut NodeWalk<B>,
    first: Damage,
    bytes: Option<&[u8]>,
    place: Place,
    report: impl FnMut(Finding<E>),
) -> bool {
    let (root, mut flaws) = (&walk.position.root, Vec::new());
    if let Some(bytes) = bytes {
        let _never_stopped = root.report_flaws(root.view_of(bytes, place), &mut |flaw| {
            flaws.push(flaw);
            Ok(())
        });
    }
    let is_usable = matches!(flaws[..], [Flaw { fault: Fault::Checksum { .. }, .. }]);
    if !is_usable {
        walk.rest.start = first.lost_range().map_or(place.end, |lost| lost.end);
    }
    let others = flaws.into_iter().map(|flaw| root.damage(flaw, place)).filter(|at| *at != first);
    [first.clone()].into_iter().chain(others).map(Finding::Damaged).for_each(report);
    is_usable
}

fn note(view: View<'_>, place: &Place) -> Option<Note> {
    let View::Extent(node) = view else { return None };
    let (block, key) = (place.block, place.start as u32);
    match node.first_key() {
        None => Some(Note::EmptyLeaf { block }),
        Some(first) => (first != key).then_some(Note::LowKey { block, key, first }),
    }
}

impl<S: Source> Iterator for Findings<S> {
    type Item = Finding<S::Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let Nodes { walk, source, guard } = &mut self.nodes;
        while self.queue.is_empty() {
            let place = walk.next_place()?;
            check_node(walk, source, guard, place, |finding| self.queue.push_back(finding));
        }
        self.queue.pop_front()
    }
}

impl<S: Source> FusedIterator for Findings<S> {}
