//! A page cache that threads share with little contention.
//!
//! Every lookup in a file reads the top node of its extent tree. If all threads took that page under one
//! lock, or shared one reference count for it, those CPU cache lines would bounce between cores. So a
//! thread looks first in a *lane*: a table of hot (frequently read) pages, with its own lock and its own
//! reference counts. Threads are assigned to the [`LANES`] lanes round-robin, so several may share one.

use std::boxed::Box;
use std::ops::DerefMut;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::vec::Vec;

use super::pages::{Page, PageHandle, Pages, Store};
use super::read_through::PAGE_LEN;

/// The number of [`Lane`]s, the tables of hot (frequently read) pages that threads search before the
/// main cache. Threads are assigned to them round-robin, so several threads may share a lane.
const LANES: usize = 8;
const MOST_LANE_ENTRIES: usize = 2048;
/// The bytes charged against the cache's memory limit for each entry of a [`Lane`], including the
/// entry's page handle.
const LANE_ENTRY_COST: usize = 128;

/// A thread-safe page cache. `pages` is the main cache, and `lanes` are tables of its frequently read
/// pages, which let threads bypass its lock. To avoid deadlock, a thread never waits for the lock of
/// `pages` while it holds a lane's lock.
pub(super) struct SharedPages {
    pages: Mutex<Pages>,
    lanes: Box<[Lane; LANES]>,
}

/// A table of hot (frequently read) pages, which a thread searches before it locks the main cache.
/// Threads are assigned to lanes round-robin and may share one, hence the mutex. The hash of a page's
/// key selects the only entry that can hold it. The table has no entries until one of its threads finds
/// a hot page. The alignment keeps lanes in separate CPU cache lines, to prevent false sharing.
#[derive(Default)]
#[repr(align(128))]
struct Lane(Mutex<Vec<Option<(u64, PageHandle)>>>);

impl From<Pages> for SharedPages {
    fn from(pages: Pages) -> Self {
        Self { pages: pages.into(), lanes: Box::default() }
    }
}

impl SharedPages {
    #[inline]
    fn own_lane(&self) -> &Lane {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        std::thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Ordering::Relaxed));
        &self.lanes[NUMBER.with(|number| number % LANES)]
    }

    /// Looks up a page in the main cache, under its lock. If the page is hot (frequently read), also
    /// adds it to the [`Lane`] that this thread uses, so that later lookups avoid that lock.
    #[inline(never)]
    fn get_shared(&self, key: u64, part: u32) -> Option<PageHandle> {
        let mut pages = lock(&self.pages);
        let (page, is_hot) = pages.get(key, part)?;
        if !is_hot {
            return Some(page.clone());
        }
        let (own, mut lane) = (Arc::new(Page::clone(page)), lock(&self.own_lane().0));
        if lane.is_empty() {
            lane.resize(MOST_LANE_ENTRIES.min(pages.limit() / PAGE_LEN as usize), None);
            let cost = lane.len() * LANE_ENTRY_COST;
            drop(lane);
            // Charging the new table against the memory limit may evict this page, and a lane must not
            // hold an evicted page. So the page enters the lane only at its next use.
            pages.reserve(cost, |cooled| self.forget(cooled));
            return Some(own);
        }
        if let Some(entry) = entry_for(&mut lane, key) {
            *entry = Some((key, own.clone()));
        }
        Some(own)
    }

    /// Removes the page with the key `cooled`, which is no longer hot (frequently read), from every
    /// [`Lane`]. Lookups of it then reach the main cache, which counts its uses again, and no lane keeps
    /// it in memory after it is evicted.
    fn forget(&self, cooled: u64) {
        for lane in self.lanes.iter() {
            if let Some(entry) = entry_for(&mut lock(&lane.0), cooled) {
                entry.take_if(|(key, _)| *key == cooled);
            }
        }
    }
}

impl Store for SharedPages {
    fn lock(&self) -> impl DerefMut<Target = Pages> {
        lock(&self.pages)
    }

    #[inline]
    fn get(&self, key: u64, part: u32) -> Option<PageHandle> {
        if let Some(Some((found, page))) = entry_for(&mut lock(&self.own_lane().0), key)
            && *found == key
        {
            return Some(page.clone());
        }
        self.get_shared(key, part)
    }

    fn insert(&self, key: u64, page: PageHandle, part: Option<u32>) {
        lock(&self.pages).insert(key, page, part, |cooled| self.forget(cooled));
    }
}

/// Returns the one entry of the hash table `lane` that can hold `key`, or `None` if the table has length
/// 0. Uses Fibonacci hashing, which distributes evenly spaced keys, such as page offsets, well.
#[inline]
fn entry_for<T>(lane: &mut [T], key: u64) -> Option<&mut T> {
    let hash = (key / 512).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
    lane.get_mut(((hash * lane.len() as u64) >> 32) as usize)
}

#[inline]
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
