//! A part of a file that cannot be mapped.

use core::num::NonZeroU64;
use core::ops::Range;

use crate::error::{Damage, Error, wraps_a_cause};
use crate::node::Place;
use crate::run::DisplayBlocks;

/// Logical blocks whose node is damaged or unreadable. Nothing is known of them; in particular,
/// they are not a hole. See [`Salvage`](crate::Salvage) for an example.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("{} cannot be mapped", DisplayBlocks(.logical))]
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

    /// The blocks under a bad pointer of an indirect map. No node is lost.
    pub(super) fn under_pointer(damage: Damage) -> Self {
        Self { logical: damage.lost_range().unwrap_or_default(), node: None, cause: damage.into() }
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

    /// The physical block of the node; `None` for the root, and for a bad pointer in an indirect map.
    #[must_use]
    pub fn block(&self) -> Option<u64> {
        self.node.map(|(block, _)| block.get())
    }

    /// The depth that the node should have; `None` for the root, and for a bad pointer in an indirect map.
    #[must_use]
    pub fn depth(&self) -> Option<u16> {
        self.node.map(|(_, depth)| depth)
    }
}
