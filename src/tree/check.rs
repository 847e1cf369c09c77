//! The full check of one tree.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::fmt;
use core::iter::FusedIterator;

use super::view::View;
use super::{Lost, Nodes, Root, Tree};
use crate::debug::debug_fields;
use crate::error::{Damage, Fault};
use crate::node::{Flaw, Place};
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;

/// One result of [`Tree::check`], in one tree. The check of a whole filesystem gives an
/// [`owners::Finding`](crate::owners::Finding) instead.
///
/// Needs the feature `alloc`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Finding<E> {
    /// A node breaks a rule.
    Damaged(Damage),
    /// A node could not be read: the source failed, or ends early.
    Unreadable(Lost<E>),
    /// Something is odd, but its meaning is clear and nothing is lost.
    Note(Note),
}

/// One sentence. A source's own error is not part of it: see [`Lost::cause`].
impl<E> fmt::Display for Finding<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Damaged(damage) => damage.fmt(f),
            Self::Unreadable(lost) => write!(f, "{lost}: {}", lost.cause()),
            Self::Note(note) => note.fmt(f),
        }
    }
}

/// An oddity that every lookup reads without complaint.
///
/// Needs the feature `alloc`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Note {
    /// A leaf node below the root has no extents.
    #[non_exhaustive]
    EmptyLeaf {
        /// The node's physical block.
        block: u64,
    },
    /// A node starts later than its parent's key says. Recent versions of Linux refuse this.
    #[non_exhaustive]
    LowKey {
        /// The node's physical block.
        block: u64,
        /// The key in its parent.
        key: u32,
        /// Its own first logical block.
        first: u32,
    },
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::EmptyLeaf { block } => write!(f, "the leaf node in block {block} is empty"),
            Self::LowKey { block, key, first } => write!(
                f,
                "the node in block {block} starts at logical block {first}, above its key, {key}"
            ),
        }
    }
}

/// Everything that is wrong or odd in a tree, from [`Tree::check`].
///
/// Needs the feature `alloc`.
#[must_use = "iterators are lazy"]
pub struct Findings<S: Source> {
    nodes: Nodes<S>,
    /// The findings of the last node.
    queue: VecDeque<Finding<S::Error>>,
}

debug_fields!(Findings<S: Source>, |findings| { nodes: findings.nodes });

impl<S: Source + Clone> Tree<S> {
    /// Checks every node that can be reached, and yields every finding, not only the first.
    ///
    /// Needs the feature `alloc`.
    ///
    /// It goes below a node whose only fault is its checksum, but not below one that breaks
    /// another rule. If the tree points at the same damaged nodes again and again, each is
    /// soon reported by its first finding only, so that the output stays bounded.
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
}

impl<S: Source> Findings<S> {
    /// Shows `visit` each finding, and passes over the nodes that `repeats` refuses.
    pub(crate) fn within(
        mut self,
        repeats: &mut RepeatGuard,
        visit: impl FnMut(Finding<S::Error>),
    ) {
        core::mem::swap(&mut self.nodes.repeats, repeats);
        self.by_ref().for_each(visit);
        core::mem::swap(&mut self.nodes.repeats, repeats);
    }

    fn visit(&mut self, place: Place) {
        let root = self.nodes.held.root;
        if place.is_root {
            if let Err(damage) = root.verdict() {
                self.list_damage(damage, root.view(), place);
            }
            return;
        }
        if self.nodes.repeats.allow(place.block).is_err() {
            return self.nodes.skip_to(place.end);
        }
        let bytes = match root.fetch(&self.nodes.source, &place) {
            Ok(bytes) => bytes,
            Err(cause) => {
                self.nodes.skip_to(place.end);
                return self.queue.push_back(Finding::Unreadable(Lost::new(place, cause)));
            }
        };
        let view = root.view_of(bytes.get(), place);
        if let Err(damage) =
            root.admit((bytes.get(), None), place, place.start, &mut self.nodes.repeats)
            && !self.list_damage(damage, view, place)
        {
            return;
        }
        self.queue.extend(note(view, &place).map(Finding::Note));
        self.nodes.held.keep(place, bytes);
    }

    /// Queues every fault of a damaged node, starting with `first`. Returns whether the walk can
    /// still go below the node, and skips the node's range if not.
    fn list_damage(&mut self, first: Damage, view: View<'_>, place: Place) -> bool {
        let root = self.nodes.held.root;
        let lost_end = first.lost_range().map_or(place.end, |lost| lost.end);
        let is_listed = place.is_root || self.nodes.repeats.count(place.block).is_ok();
        let all = if is_listed { flaws(&root, view) } else { Vec::new() };
        let is_usable = matches!(all[..], [Flaw { fault: Fault::Checksum { .. }, .. }]);
        let others =
            all.into_iter().map(|flaw| root.damage(flaw, &place)).filter(|other| *other != first);
        self.queue.push_back(Finding::Damaged(first.clone()));
        self.queue.extend(others.map(Finding::Damaged));
        if !is_usable {
            self.nodes.skip_to(lost_end);
        }
        is_usable
    }
}

fn flaws(root: &Root, view: View<'_>) -> Vec<Flaw> {
    let mut all = Vec::new();
    let _never_stopped = root.report_flaws(view, &mut |flaw| {
        all.push(flaw);
        Ok(())
    });
    all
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
        while self.queue.is_empty() {
            let place = self.nodes.next_place()?;
            self.visit(place);
        }
        self.queue.pop_front()
    }
}

impl<S: Source> FusedIterator for Findings<S> {}
