//! A size-limited set of cached pages, and its eviction policy.
//!
//! A new page enters a probationary queue. When it reaches the front, it is evicted unless the same part
//! of it has been read twice, in which case it moves to the main queue. A sequential scan reads each
//! part once, so it cannot displace the main queue's pages. The policy is S3-FIFO without the ghost
//! queue.

use alloc::collections::btree_map::Entry;
use alloc::collections::{BTreeMap, VecDeque};
use core::borrow::BorrowMut;
use core::cell::{RefCell, RefMut};
use core::ops::{DerefMut, Range};

use crate::source::Handle;
use crate::source::memo::MemoSlot;

/// The bookkeeping bytes of each cached page: its own struct, and its entries in the map and queues.
const OVERHEAD: usize = 240;
/// The maximum *credit* of a cached page: the number of times that eviction will skip it. A page earns
/// one credit whenever a part of it is read again. A page with the maximum credit is called *hot*.
const MOST_CREDIT: u8 = 3;

/// A cached page. Clones share the bytes on targets that have `Arc`.
#[derive(Clone)]
pub(crate) struct Page {
    pub bytes: Handle<[u8]>,
    /// Records which blocks in the page have been verified: one slot for each 1 KiB boundary at which a
    /// block can start.
    pub(super) memos: [MemoSlot; 4],
}

pub(crate) type PageHandle = Handle<Page>;

impl Page {
    pub fn new(bytes: &[u8]) -> PageHandle {
        Handle::new(Self { bytes: bytes.into(), memos: Default::default() })
    }
}

pub(crate) struct Pages {
    /// The memory limit. Like `held` and `held_on_probation`, it is in bytes.
    limit: usize,
    held: usize,
    held_on_probation: usize,
    /// Measures how useful read-ahead is. Rises by 2 when a page that was read ahead is first used, and
    /// falls by 1 when such a page is evicted unused.
    read_ahead_score: i8,
    slots: BTreeMap<u64, CacheSlot>,
    /// The two eviction queues of page keys, oldest first. A new page enters `on_probation`, and moves
    /// to `kept` if eviction skips it because it was read repeatedly. Each page is in exactly one queue.
    on_probation: VecDeque<u64>,
    kept: VecDeque<u64>,
}

struct CacheSlot {
    page: PageHandle,
    /// One bit for each 32nd of the page, set once a read has started in that part. The bits tell a
    /// repeated read, which earns `credit`, from a scan that moves through the page.
    parts_read: u32,
    /// The number of times that eviction will still skip this page.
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

    /// Whether at least a third of the pages that were recently read ahead have been used.
    pub const fn does_reading_ahead_pay(&self) -> bool {
        self.read_ahead_score > 0
    }

    /// The keys of the cached pages within `keys`, each with whether the page has been read from.
    pub fn keys_in(&self, keys: Range<u64>) -> impl DoubleEndedIterator<Item = (u64, bool)> {
        self.slots.range(keys).map(|(&key, slot)| (key, slot.parts_read != 0))
    }

    /// Charges `bytes` against the memory limit, and evicts pages until the total fits. `cooled` is
    /// called with the key of each page that stops being hot (frequently read).
    pub fn reserve(&mut self, bytes: usize, cooled: impl Fn(u64)) {
        self.held += bytes;
        while self.held > self.limit {
            self.age(&cooled);
        }
    }

    /// Looks up a page and records the access. Also returns whether the page is hot (frequently read).
    /// `part` is the 32nd of the page in which the read starts, from 0 to 31.
    #[inline]
    pub fn get(&mut self, key: u64, part: u32) -> Option<(&PageHandle, bool)> {
        let slot = self.slots.get_mut(&key)?;
        slot.credit = (slot.credit + u8::from(slot.parts_read >> part & 1 == 1)).min(MOST_CREDIT);
        self.read_ahead_score =
            self.read_ahead_score.saturating_add(2 * i8::from(slot.parts_read == 0));
        slot.parts_read |= 1 << part;
        Some((&slot.page, slot.credit == MOST_CREDIT))
    }

    /// Adds a page, unless its key is already cached. `part` is the 32nd of the page in which the read
    /// starts, or `None` if the page was only read ahead.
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

    /// Runs one eviction step on the oldest page of `on_probation`, if that queue exceeds a quarter of
    /// the limit or `kept` is empty, and otherwise on the oldest page of `kept`. A page with no credit
    /// (earned by repeated reads) is evicted. Any other page loses one credit and moves to the end of
    /// `kept`.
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

    /// Looks up a page and records the access. See [`Pages::get`].
    #[inline]
    fn get(&self, key: u64, part: u32) -> Option<PageHandle> {
        Some(self.lock().get(key, part)?.0.clone())
    }

    /// Adds a page to the cache. See [`Pages::insert`].
    fn insert(&self, key: u64, page: PageHandle, part: Option<u32>) {
        self.lock().insert(key, page, part, |_| ());
    }
}

/// A single-threaded page store, which may own or borrow its `Pages`.
impl<P: BorrowMut<Pages>> Store for RefCell<P> {
    #[inline]
    fn lock(&self) -> impl DerefMut<Target = Pages> {
        RefMut::map(self.borrow_mut(), P::borrow_mut)
    }
}
