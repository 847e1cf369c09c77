//! A part of a file that cannot be mapped.

use core::num::NonZeroU64;
use core::ops::Range;

use crate::error::{Error, wraps_a_cause};
use crate::node::Place;
use crate::run::Blocks;

/// Logical blocks whose node is damaged or unreadable. Nothing is known of them; in particular,
/// they are not a hole. See [`Salvage`](crate::Salvage) for an example.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("{} cannot be mapped", Blocks(.logical))]
pub struct Lost<E> {
    logical: Range<u64>,
    /// The node's block and depth, unless it is the root.
    node: Option<(NonZeroU64, u16)>,
    #[source]
    cause: Error<E>,
}

wraps_a_cause!(Lost);

impl<E> Lost<E> {
    #[cold]
    pub(crate) fn new(place: Place, cause: Error<E>) -> Self {
        let lost = cause.damage().and_then(|damage| damage.lost_range());
        let node = NonZeroU64::new(place.block)
            .filter(|_| !place.is_root)
            .map(|block| (block, place.depth));
        Self { logical: lost.unwrap_or(place.logical_range()), node, cause }
    }

    /// Whether a run that leads up to the lost range is complete.
    ///
    /// Damage loses only the blocks under its node, so the run ends there. If the source failed, the
    /// run might be longer on another try, so the failure is reported in its place.
    pub(super) fn ends_a_run(&self) -> bool {
        !self.cause.is_from_source()
    }

    /// Keeps the part within `range`, which must share a block with it.
    pub(super) fn clipped(self, range: Range<u64>) -> Self {
        Self {
            logical: self.logical.start.max(range.start)..self.logical.end.min(range.end),
            ..self
        }
    }

    /// The logical blocks that are lost, within the range that was asked for. They may reach
    /// past the file's size, as extents may.
    #[must_use]
    pub fn logical_range(&self) -> Range<u64> {
        self.logical.clone()
    }

    /// The physical block of the node; `None` for the root.
    #[must_use]
    pub fn block(&self) -> Option<u64> {
        self.node.map(|(block, _)| block.get())
    }

    /// The depth that the node should have; `None` for the root.
    #[must_use]
    pub fn depth(&self) -> Option<u16> {
        self.node.map(|(_, depth)| depth)
    }
}
