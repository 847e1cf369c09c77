//! Memory and work stay bounded, also on hostile shapes.
//!
//! The tests limit work by counting reads and items rather than seconds: each takes at most the time to
//! process one block, and a count is the same on every machine.

#[path = "../model/mod.rs"]
mod model;

mod bulk;
mod caches;
mod deleted;
mod journal;
mod owners;
mod trees;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

const DEMO: &[u8] = include_bytes!("../../examples/demo.img");
const MEMORY_CAP: isize = 4 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Usage {
    allocations: usize,
    held: isize,
    peak: isize,
}

thread_local! {
    static USAGE: Cell<Usage> = const { Cell::new(Usage { allocations: 0, held: 0, peak: 0 }) };
}

struct Counting;

// SAFETY: every call goes to `System` unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Usage { allocations, held, peak } = USAGE.get();
        let held = held + layout.size() as isize;
        USAGE.set(Usage { allocations: allocations + 1, held, peak: peak.max(held) });
        // SAFETY: the caller upholds the contract of `GlobalAlloc::alloc`, which is all that `System`
        // needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        USAGE.set(Usage { held: USAGE.get().held - layout.size() as isize, ..USAGE.get() });
        // SAFETY: `pointer` came from `System.alloc` with this `layout`, as the caller guarantees.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn measure<T>(work: impl FnOnce() -> T) -> (T, Usage) {
    USAGE.set(Usage::default());
    (work(), USAGE.get())
}

#[track_caller]
fn capped<T>(work: impl FnOnce() -> T) -> T {
    let (result, usage) = measure(work);
    assert!(usage.peak < MEMORY_CAP, "{usage:?}");
    result
}
