//! Keeps inodes that share a tree or a directory from multiplying the work of a scan.
//!
//! On a sound filesystem, no node or directory block is reached twice. A little sharing is still
//! followed in full, so that all owners of the blocks below it are known. But repeated reads are
//! rationed to the number of first reads and a few more, which at most doubles the work.

use alloc::collections::BTreeSet;
use core::cell::{Cell, RefCell};

use crate::error::Error;
use crate::geometry::Geometry;
use crate::source::Source;

/// How many bytes may be read again before any first read has paid for them.
const ADVANCE: u64 = 256 << 10;

/// The blocks that have been read, and how many repeats are left.
pub(super) struct Ration {
    geometry: Geometry,
    seen: BTreeSet<u64>,
    repeats_left: u64,
}

impl Ration {
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, seen: BTreeSet::new(), repeats_left: geometry.blocks_for(ADVANCE) }
    }

    fn allows(&self, block: u64) -> bool {
        self.repeats_left > 0 || !self.seen.contains(&block)
    }

    fn count(&mut self, block: u64) {
        if self.seen.insert(block) {
            self.repeats_left += 1;
        } else {
            self.repeats_left = self.repeats_left.saturating_sub(1);
        }
    }
}

/// A source that seems to end at every block that the ration does not allow. Walks go on past such
/// a block, without what lies below it.
pub(super) struct Rationed<'a, S> {
    source: &'a S,
    ration: RefCell<&'a mut Ration>,
    counts_every_read: bool,
    last_refusal: Cell<Option<u64>>,
}

impl<'a, S> Rationed<'a, S> {
    /// Counts every read that succeeds.
    pub fn new(source: &'a S, ration: &'a mut Ration) -> Self {
        Self { counts_every_read: true, ..Self::counted_by_hand(source, ration) }
    }

    /// Counts only the blocks that are given to [`Self::count`].
    pub fn counted_by_hand(source: &'a S, ration: &'a mut Ration) -> Self {
        let last_refusal = Cell::new(None);
        Self { source, ration: ration.into(), counts_every_read: false, last_refusal }
    }

    pub fn count(&self, block: u64) {
        self.ration.borrow_mut().count(block);
    }

    /// If `error`, which a walk has just given, only means that a read was refused: its block.
    pub fn refused_block<E>(&self, error: &Error<E>) -> Option<u64> {
        let Error::Truncated { offset, .. } = *error else { return None };
        (self.last_refusal.get() == Some(offset))
            .then(|| self.ration.borrow().geometry.block_at(offset))
    }
}

/// The bytes of a read; none if it was refused.
pub(super) struct Allowed<B>(Option<B>);

impl<B: AsRef<[u8]>> AsRef<[u8]> for Allowed<B> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self.0.as_ref().map_or(&[], AsRef::as_ref)
    }
}

impl<S: Source> Source for Rationed<'_, S> {
    type Bytes = Allowed<S::Bytes>;
    type Error = S::Error;

    fn fetch(&self, offset: u64, length: usize) -> Result<Self::Bytes, S::Error> {
        let mut ration = self.ration.borrow_mut();
        let block = ration.geometry.block_at(offset);
        if !ration.allows(block) {
            self.last_refusal.set(Some(offset));
            return Ok(Allowed(None));
        }
        let bytes = self.source.fetch(offset, length)?;
        if self.counts_every_read && bytes.as_ref().len() >= length {
            ration.count(block);
        }
        Ok(Allowed(Some(bytes)))
    }
}
