//! The blocks that are kept from call to call.

use core::ops::Range;

use super::cache::Cache;
#[cfg(feature = "std")]
use crate::source::{Page, Pages};

#[cfg(feature = "std")]
pub(super) struct Kept {
    /// Never locked across an `await`.
    pages: std::sync::Mutex<Pages>,
    block_len: usize,
}

#[cfg(feature = "std")]
impl Kept {
    pub fn new(limit: usize, block_len: usize) -> Self {
        Self { pages: Pages::new(limit).into(), block_len }
    }

    /// Copies what it has of `bytes`, which start at a block, into a call's cache.
    pub fn lend(&self, bytes: Range<u64>, cache: &mut Cache<'_>) {
        let Ok(mut pages) = self.pages.lock() else { return };
        for start in bytes.step_by(self.block_len) {
            if let Some((page, _)) = pages.get(start / self.block_len as u64, 0) {
                cache.insert(start..start + self.block_len as u64, page.bytes.clone());
            }
        }
    }

    /// Takes in the answer to a request, unless it is so large that it must be bulk data.
    pub fn keep(&self, offset: u64, bytes: &[u8]) {
        let Ok(mut pages) = self.pages.lock() else { return };
        if bytes.len() <= pages.limit() / 8 {
            for (number, block) in
                (offset / self.block_len as u64..).zip(bytes.chunks_exact(self.block_len))
            {
                pages.insert(number, Page::new(block.to_vec()), Some(0), |_| ());
            }
        }
    }
}

/// Without `std` there is no lock, so calls that run side by side can share nothing.
#[cfg(not(feature = "std"))]
pub(super) struct Kept;

#[cfg(not(feature = "std"))]
#[expect(clippy::unused_self, reason = "it stands in for the one above")]
impl Kept {
    pub const fn new(_: usize, _: usize) -> Self {
        Self
    }

    pub const fn lend(&self, _: Range<u64>, _: &mut Cache<'_>) {}

    pub const fn keep(&self, _: u64, _: &[u8]) {}
}
