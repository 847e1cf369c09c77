//! A page cache that threads share with little contention.
//!
//! Every lookup in a file reads the top node of its extent tree. If all threads took that page under one
//! lock, or shared one reference count for it, those CPU cache lines would bounce between cores. So each
//! thread has a *lane*: a table of hot (frequently read) pages, with its own lock and its own reference
//! counts.

use std::boxed::Box;
use std::ops::DerefMut;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::vec::Vec;

use super::pages::{Page, PageHandle, Pages, Store};
use super::read_through::PAGE_LEN;

/// The number of lanes (per-thread tables of hot pages). If there are more threads, some share a lane.
const LANES: usize = 8;
const MOST_LANE_ENTRIES: usize = 2048;
/// The memory cost in bytes of one entry in a lane, including its page handle.
const LANE_ENTRY_COST: usize = 128;

/// A thread-safe page cache. Lock order: `pages` is never locked while a lane's lock is held.
pub(super) struct SharedPages {
    pages: Mutex<Pages>,
    lanes: Box<[Lane; LANES]>,
}

/// One thread's direct-mapped table of hot (frequently read) pages, indexed by the hash of the key. The
/// table is empty until its thread first finds a hot page. The alignment prevents false sharing between
/// lanes.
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

    /// Looks up a page in the shared cache. If the page is hot, also adds it to this thread's lane.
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
            // Reserving memory may evict this page, so the page enters the lane only at its next use.
            pages.reserve(cost, |cooled| self.forget(cooled));
            return Some(own);
        }
        if let Some(entry) = entry_for(&mut lane, key) {
            *entry = Some((key, own.clone()));
        }
        Some(own)
    }

    /// Removes a page that is no longer hot from every thread's lane. The shared cache then counts its
    /// uses again, and no lane keeps it alive after eviction.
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

/// Returns the entry of `lane` that `key` maps to, or `None` if the lane is empty. Uses Fibonacci
/// hashing, which distributes evenly spaced keys well.
#[inline]
fn entry_for<T>(lane: &mut [T], key: u64) -> Option<&mut T> {
    let hash = (key / 512).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
    lane.get_mut(((hash * lane.len() as u64) >> 32) as usize)
}

#[inline]
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
