//! A part of a file that cannot be mapped.

use core::num::NonZeroU64;
use core::ops::Range;

use crate::error::{Damage, Error, wraps_a_cause};
use crate::node::Place;
use crate::run::DisplayBlocks;

/// A range of logical blocks that cannot be mapped, because its tree node is damaged or unreadable.
/// Nothing is known about the blocks; in particular, they are not a hole. See
/// [`Salvage`](crate::Salvage) for an example.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("{} cannot be mapped", DisplayBlocks(.logical))]
pub struct Lost<E> {
    logical: Range<u64>,
    /// The physical block and depth of the failed node; `None` for the root or an invalid indirect
    /// pointer.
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

    /// Creates the lost range for one invalid pointer in an indirect map. The node that holds the
    /// pointer stays usable.
    pub(super) fn under_pointer(damage: Damage) -> Self {
        Self { logical: damage.lost_range().unwrap_or_default(), node: None, cause: damage.into() }
    }

    /// Clips the lost blocks to `range`, which must overlap them.
    pub(super) fn clipped(self, range: Range<u64>) -> Self {
        Self {
            logical: self.logical.start.max(range.start)..self.logical.end.min(range.end),
            ..self
        }
    }

    /// The logical blocks that cannot be mapped, within the range that was requested. Like extents,
    /// they may extend past the file's size.
    #[must_use]
    pub fn logical_range(&self) -> Range<u64> {
        self.logical.clone()
    }

    /// The physical block of the damaged or unreadable node; `None` for the root, and for an
    /// invalid pointer in an indirect map.
    #[must_use]
    pub fn block(&self) -> Option<u64> {
        self.node.map(|(block, _)| block.get())
    }

    /// The expected depth of the damaged or unreadable node; `None` for the root, and for an
    /// invalid pointer in an indirect map.
    #[must_use]
    pub fn depth(&self) -> Option<u16> {
        self.node.map(|(_, depth)| depth)
    }
}
