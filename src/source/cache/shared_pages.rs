//! A set of pages that threads share without slowing each other.
//!
//! Every lookup in a file reads its top node. If threads took that page under one lock, or counted
//! their references to it in one place, they would pass those cache lines back and forth. So each
//! thread has a *lane*: a table of the hot pages, with its own lock and its own reference counts.

use std::boxed::Box;
use std::ops::DerefMut;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::vec::Vec;

use super::pages::{Page, PageHandle, Pages, Store};
use super::read_through::PAGE_LEN;

/// More threads than this share their lanes.
const LANES: usize = 8;
const MOST_LANE_ENTRIES: usize = 2048;
/// The bytes of a lane's entry, with those of its handle.
const LANE_ENTRY_COST: usize = 128;

/// The lock on `pages` is never taken while that on a lane is held.
pub(super) struct SharedPages {
    pages: Mutex<Pages>,
    lanes: Box<[Lane; LANES]>,
}

/// Keys and pages, each at the index that its key hashes to. Empty until its thread finds a hot
/// page. The alignment keeps two lanes out of one cache line.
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

    /// Looks among all pages, and adds a hot one to the thread's lane.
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
            // That may drop this page, so it enters the lane only at its next use.
            pages.reserve(cost, |cooled| self.forget(cooled));
            return Some(own);
        }
        if let Some(entry) = entry_for(&mut lane, key) {
            *entry = Some((key, own.clone()));
        }
        Some(own)
    }

    /// A page that cools leaves every lane. Its next uses are then counted again, and no lane keeps
    /// it alive once it is dropped.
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

/// Fibonacci hashing, which spreads keys that are evenly spaced. `None` if the lane is empty.
#[inline]
fn entry_for<T>(lane: &mut [T], key: u64) -> Option<&mut T> {
    let hash = (key / 512).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
    lane.get_mut(((hash * lane.len() as u64) >> 32) as usize)
}

#[inline]
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
