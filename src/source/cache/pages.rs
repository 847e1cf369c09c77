//! A bounded set of pages, and which of them to drop.
//!
//! A new page is on probation. It is kept for longer only if the same part of it is read again,
//! which a scan never does. This is S3-FIFO without its list of ghosts.

use alloc::collections::btree_map::Entry;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::ops::Range;

use crate::source::Proof;

#[cfg(target_has_atomic = "ptr")]
pub(crate) type Handle = alloc::sync::Arc<Page>;
#[cfg(not(target_has_atomic = "ptr"))]
pub(crate) type Handle = alloc::boxed::Box<Page>;

/// What a page costs beyond its bytes, in itself, the map and the queues.
const OVERHEAD: usize = 160;

pub(crate) struct Page {
    pub bytes: Vec<u8>,
    /// One for each KiB at which a block can start.
    pub(super) proofs: [Proof; 4],
}

impl Page {
    pub fn new(bytes: Vec<u8>) -> Handle {
        Handle::new(Self { bytes, proofs: Default::default() })
    }
}

#[cfg(not(target_has_atomic = "ptr"))]
impl Clone for Page {
    fn clone(&self) -> Self {
        Self { bytes: self.bytes.clone(), proofs: Default::default() }
    }
}

pub(crate) struct Pages {
    /// This and the other two are in bytes.
    limit: usize,
    held: usize,
    held_on_probation: usize,
    /// Rises when a page that was read ahead is used, and falls when one is dropped unused.
    read_ahead_score: i8,
    slots: BTreeMap<u64, Slot>,
    /// The pages' keys, oldest first. Each is in one of the two.
    on_probation: VecDeque<u64>,
    kept: VecDeque<u64>,
}

struct Slot {
    page: Handle,
    /// A bit for each part of the page at which a read has started.
    parts_read: u32,
    /// How many more times it is passed over when a page must go.
    credit: u8,
}

impl Slot {
    fn cost(&self) -> usize {
        self.page.bytes.capacity() + OVERHEAD
    }
}

impl Pages {
    pub fn new(limit: usize) -> Self {
        let (slots, on_probation, kept) = Default::default();
        Self {
            limit,
            held: 0,
            held_on_probation: 0,
            read_ahead_score: i8::MAX,
            slots,
            on_probation,
            kept,
        }
    }

    pub const fn limit(&self) -> usize {
        self.limit
    }

    /// Whether a third or more of the pages that were lately read ahead have been used.
    pub const fn does_reading_ahead_pay(&self) -> bool {
        self.read_ahead_score > 0
    }

    /// The keys of the pages that are here, each with whether it has been read from.
    pub fn keys_in(&self, keys: Range<u64>) -> impl DoubleEndedIterator<Item = (u64, bool)> {
        self.slots.range(keys).map(|(&key, slot)| (key, slot.parts_read != 0))
    }

    /// `part` says where in the page the read starts, from 0 to 31.
    #[inline]
    pub fn get(&mut self, key: u64, part: u32) -> Option<Handle> {
        let slot = self.slots.get_mut(&key)?;
        slot.credit = (slot.credit + u8::from(slot.parts_read >> part & 1 == 1)).min(3);
        self.read_ahead_score =
            self.read_ahead_score.saturating_add(2 * i8::from(slot.parts_read == 0));
        slot.parts_read |= 1 << part;
        Some(slot.page.clone())
    }

    /// `part` is where a read starts in it, if it is not only read ahead.
    pub fn insert(&mut self, key: u64, page: Handle, part: Option<u32>) {
        let slot = Slot { page, parts_read: part.map_or(0, |part| 1 << part), credit: 0 };
        let cost = slot.cost();
        if let Entry::Vacant(place) = self.slots.entry(key) {
            place.insert(slot);
            self.on_probation.push_back(key);
            (self.held, self.held_on_probation) = (self.held + cost, self.held_on_probation + cost);
        }
        while self.held > self.limit {
            self.age();
        }
    }

    /// Drops the oldest page of one queue, or moves it to the end of `kept`.
    fn age(&mut self) {
        let is_crowded = self.held_on_probation > self.limit / 4 || self.kept.is_empty();
        let queue = if is_crowded { &mut self.on_probation } else { &mut self.kept };
        let Some(Entry::Occupied(mut slot)) = queue.pop_front().map(|key| self.slots.entry(key))
        else {
            return;
        };
        self.held_on_probation -= if is_crowded { slot.get().cost() } else { 0 };
        if let Some(credit) = slot.get().credit.checked_sub(1) {
            slot.get_mut().credit = credit;
            self.kept.push_back(*slot.key());
        } else {
            self.read_ahead_score =
                self.read_ahead_score.saturating_sub((slot.get().parts_read == 0).into());
            self.held -= slot.remove().cost();
        }
    }
}
