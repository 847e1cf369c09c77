//! Records that a cached block has been verified, so that it is verified only once.

use core::sync::atomic::{AtomicU32, Ordering};

use crate::checksum::InodeSeed;
use crate::geometry::Geometry;

/// The type of metadata that a block is verified as. Each type has its own validity rules.
#[derive(Clone, Copy)]
pub(crate) enum BlockKind {
    ExtentNode = 1,
    DirectoryEntries,
    HtreeRoot,
    HtreeNode,
}

/// Records that a cached, immutable block has been verified. Holds the key (block kind, geometry and
/// inode checksum seed) with which the block first passed, and is written only once. The first word is 0
/// while the slot is empty.
#[derive(Debug, Default)]
pub(super) struct MemoSlot([AtomicU32; 4]);

/// The value of a `MemoSlot`'s first word while a thread is writing the slot. The first word of a real
/// key is always greater.
const CLAIMED: u32 = 1;

impl Clone for MemoSlot {
    fn clone(&self) -> Self {
        let words = self.0.each_ref().map(|word| word.load(Ordering::Acquire));
        Self(if words[0] > CLAIMED { words } else { [0; 4] }.map(AtomicU32::new))
    }
}

/// A reference to the [`MemoSlot`] that records whether a block has been verified, if the block's source
/// keeps such slots. Other crates cannot name this type.
#[derive(Clone, Copy, Debug)]
pub struct Memo<'a>(pub(super) Option<&'a MemoSlot>);

impl Memo<'_> {
    pub(crate) const NONE: Self = Self(None);

    /// Runs `check`, unless the block has already passed it with the same kind, geometry and seed. The
    /// result of `check` must depend only on the block's bytes and on those three values.
    #[inline(always)]
    pub(crate) fn check_once<E>(
        self,
        (kind, geometry, seed): (BlockKind, Geometry, Option<InodeSeed>),
        check: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        // Pack the arguments into four words. A block size is a multiple of 1024, which leaves its low
        // ten bits free for the kind and for a flag that says whether there is a seed.
        let key = [
            geometry.block_size() | u32::from(seed.is_some()) << 8 | kind as u32,
            geometry.block_count() as u32,
            (geometry.block_count() >> 32) as u32,
            seed.map_or(0, |seed| seed.0),
        ];
        if !self.0.is_some_and(|slot| slot.holds(key)) {
            check()?;
            self.0.inspect(|slot| slot.record(key));
        }
        Ok(())
    }
}

impl MemoSlot {
    #[inline]
    fn holds(&self, key: [u32; 4]) -> bool {
        self.0.iter().zip(key).all(|(word, expected)| word.load(Ordering::Acquire) == expected)
    }

    /// Stores `key` if the slot is empty. Only the thread that changes the first word from 0 to
    /// `CLAIMED` writes the key, and it writes the first word last, so no thread can match a partial
    /// key.
    #[cfg(target_has_atomic = "32")]
    fn record(&self, key: [u32; 4]) {
        if self.0[0].compare_exchange(0, CLAIMED, Ordering::Relaxed, Ordering::Relaxed).is_ok() {
            self.0.iter().zip(key).rev().for_each(|(word, new)| word.store(new, Ordering::Release));
        }
    }

    /// Does nothing. On a target without atomic compare-and-swap there is no `Arc`, so each fetch gets
    /// its own copy of the cached page and its slots, and a recorded key would never be seen again.
    #[cfg(not(target_has_atomic = "32"))]
    fn record(&self, _: [u32; 4]) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_check_runs_until_it_passes_and_then_only_for_other_keys() -> Result<(), crate::Error> {
        let (slot, geometry) = (MemoSlot::default(), Geometry::new(1024, 99)?);
        let check = |key, verdict| Memo(Some(&slot)).check_once(key, || verdict);
        let key = (BlockKind::ExtentNode, geometry, Some(InodeSeed(0)));
        assert_eq!([Err(1), Ok(()), Err(2)].map(|it| check(key, it)), [Err(1), Ok(()), Ok(())]);
        for other in [
            (BlockKind::HtreeNode, geometry, key.2),
            (key.0, Geometry::new(2048, 99)?, key.2),
            (key.0, geometry, None),
        ] {
            assert_eq!([Ok(()), Err(3)].map(|it| check(other, it)), [Ok(()), Err(3)]);
        }
        Ok(())
    }
}
