//! A bounded set of pages, and which of them to drop.
//!
//! A new page is on probation. It is kept for longer only if the same part of it is read again,
//! which a scan never does. This is S3-FIFO without its list of ghosts.

use alloc::collections::btree_map::Entry;
use alloc::collections::{BTreeMap, VecDeque};
use core::borrow::BorrowMut;
use core::cell::{RefCell, RefMut};
use core::ops::{DerefMut, Range};

use crate::source::Handle;
use crate::source::memo::MemoSlot;

/// What a page costs beyond its bytes, in itself, the map and the queues.
const OVERHEAD: usize = 240;
/// The credit of a page that is *hot*: it is read again and again.
const MOST_CREDIT: u8 = 3;

/// A clone shares the bytes, wherever the target can count references.
#[derive(Clone)]
pub(crate) struct Page {
    pub bytes: Handle<[u8]>,
    /// One for each KiB at which a block can start.
    pub(super) memos: [MemoSlot; 4],
}

pub(crate) type PageHandle = Handle<Page>;

impl Page {
    pub fn new(bytes: &[u8]) -> PageHandle {
        Handle::new(Self { bytes: bytes.into(), memos: Default::default() })
    }
}

pub(crate) struct Pages {
    /// This and the other two are in bytes.
    limit: usize,
    held: usize,
    held_on_probation: usize,
    /// Rises when a page that was read ahead is used, and falls when one is dropped unused.
    read_ahead_score: i8,
    slots: BTreeMap<u64, CacheSlot>,
    /// The pages' keys, oldest first. Each is in one of the two.
    on_probation: VecDeque<u64>,
    kept: VecDeque<u64>,
}

struct CacheSlot {
    page: PageHandle,
    /// A bit for each part of the page at which a read has started.
    parts_read: u32,
    /// How many more times it is passed over when a page must go.
    credit: u8,
}

impl CacheSlot {
    fn cost(&self) -> usize {
        self.page.bytes.len() + OVERHEAD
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

    /// Counts `bytes` more against the limit, and drops pages until all fits.
    /// `cooled` gets the key of each page that stops being hot.
    pub fn reserve(&mut self, bytes: usize, cooled: impl Fn(u64)) {
        self.held += bytes;
        while self.held > self.limit {
            self.age(&cooled);
        }
    }

    /// The page, and whether it is hot. `part` says where in the page the read starts, from 0 to 31.
    #[inline]
    pub fn get(&mut self, key: u64, part: u32) -> Option<(&PageHandle, bool)> {
        let slot = self.slots.get_mut(&key)?;
        slot.credit = (slot.credit + u8::from(slot.parts_read >> part & 1 == 1)).min(MOST_CREDIT);
        self.read_ahead_score =
            self.read_ahead_score.saturating_add(2 * i8::from(slot.parts_read == 0));
        slot.parts_read |= 1 << part;
        Some((&slot.page, slot.credit == MOST_CREDIT))
    }

    /// `part` is where a read starts in the page, unless it is only read ahead.
    pub fn insert(&mut self, key: u64, page: PageHandle, part: Option<u32>, cooled: impl Fn(u64)) {
        let slot = CacheSlot { page, parts_read: part.map_or(0, |part| 1 << part), credit: 0 };
        let cost = slot.cost();
        if let Entry::Vacant(place) = self.slots.entry(key) {
            place.insert(slot);
            self.on_probation.push_back(key);
            self.held_on_probation += cost;
            self.reserve(cost, cooled);
        }
    }

    /// Drops the oldest page of one queue, or moves it to the end of `kept`.
    fn age(&mut self, cooled: impl Fn(u64)) {
        let is_crowded = self.held_on_probation > self.limit / 4 || self.kept.is_empty();
        let queue = if is_crowded { &mut self.on_probation } else { &mut self.kept };
        let Some(Entry::Occupied(mut slot)) = queue.pop_front().map(|key| self.slots.entry(key))
        else {
            return;
        };
        self.held_on_probation -= if is_crowded { slot.get().cost() } else { 0 };
        if slot.get().credit == MOST_CREDIT {
            cooled(*slot.key());
        }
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

pub(crate) trait Store {
    fn lock(&self) -> impl DerefMut<Target = Pages>;

    /// As [`Pages::get`].
    #[inline]
    fn get(&self, key: u64, part: u32) -> Option<PageHandle> {
        Some(self.lock().get(key, part)?.0.clone())
    }

    /// As [`Pages::insert`].
    fn insert(&self, key: u64, page: PageHandle, part: Option<u32>) {
        self.lock().insert(key, page, part, |_| ());
    }
}

/// The pages may be owned or borrowed.
impl<P: BorrowMut<Pages>> Store for RefCell<P> {
    #[inline]
    fn lock(&self) -> impl DerefMut<Target = Pages> {
        RefMut::map(self.borrow_mut(), P::borrow_mut)
    }
}
