//! A source that caches metadata in memory.

mod pages;
mod read_through;
#[cfg(feature = "std")]
mod shared_pages;

pub(crate) use self::pages::{Page, Pages};
pub(crate) use self::read_through::ReadThrough;
use core::ops::Range;

use self::pages::{PageHandle, Store};
use super::{Memo, Source};
use crate::debug::debug_fields;
use crate::layout::part;

/// A [`Source`] that caches the metadata read from another source, up to a memory limit.
///
/// ```
/// # #[cfg(feature = "std")] {
/// use ext4_extents::{Cached, journal};
///
/// let fs = journal::open(Cached::new(std::fs::File::open("examples/demo.img")?, 8 << 20))?;
/// assert_eq!(fs.file("/sparse")?.size(), 100_009);
/// # }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// - Bulk data bypasses the cache: a [`fetch_into`](Source::fetch_into) of 4 KiB or more goes straight
///   to the wrapped source.
/// - A cache miss reads ahead up to 64 KiB, or 256 KiB if the limit is 32 MiB or more, as long as enough
///   of the read-ahead data gets used. If such a read fails, only the requested bytes are read. After a
///   second failure, read-ahead is suspended in that area for a while.
/// - A sequential scan does not evict frequently used blocks.
/// - An extent node of up to 4 KiB is verified once for its inode. At each later use, only its header
///   and its first and last entry are compared with its place in the tree. The checksum of a
///   directory block is likewise computed once.
///
/// Wrap the cache around any [`Window`](crate::Window), so that cache pages line up with filesystem
/// blocks. With the `std` feature, `Cached` is `Sync` if the source is, and holds no lock while it
/// reads.
///
/// `Cached` is not `Clone`. For inodes and readers that borrow nothing, open the filesystem over an
/// `Arc<Cached<_>>`, as [`Inode::cloned`](crate::Inode::cloned) shows.
pub struct Cached<S> {
    source: S,
    #[cfg(feature = "std")]
    store: shared_pages::SharedPages,
    #[cfg(not(feature = "std"))]
    store: core::cell::RefCell<Pages>,
}

debug_fields!(Cached<S>, |cached| { limit: cached.store.lock().limit() });

impl<S> Cached<S> {
    /// Creates a cache of at most `limit` bytes, including bookkeeping. Memory is allocated as it fills.
    pub fn new(source: S, limit: usize) -> Self {
        Self { source, store: Pages::new(limit).into() }
    }

    /// Returns the wrapped source.
    pub fn into_inner(self) -> S {
        self.source
    }
}

impl<S: Source> Source for Cached<S> {
    type Bytes = CachedBytes;
    type Error = S::Error;

    #[inline(always)]
    fn fetch(&self, offset: u64, length: usize) -> Result<CachedBytes, S::Error> {
        ReadThrough { source: &self.source, store: &self.store }.fetch(offset, length)
    }

    #[inline]
    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, S::Error> {
        ReadThrough { source: &self.source, store: &self.store }.fetch_into(offset, buffer)
    }

    fn is_synthesized(&self, offset: u64) -> bool {
        self.source.is_synthesized(offset)
    }

    fn is_in_memory(&self) -> bool {
        true
    }

    #[inline]
    fn memo<'a>(&self, bytes: &'a CachedBytes) -> Memo<'a> {
        let start = bytes.range.start;
        Memo(bytes.page.memos.get(start / 1024).filter(|_| start.is_multiple_of(1024)))
    }
}

/// The bytes that a [`Cached`] source returns. They stay valid after their page is evicted.
#[derive(Clone)]
pub struct CachedBytes {
    page: PageHandle,
    range: Range<usize>,
}

debug_fields!(CachedBytes, |bytes| { length: bytes.as_ref().len() });

impl CachedBytes {
    #[inline]
    fn new(page: PageHandle, start: u64, length: usize) -> Self {
        let start = start as usize;
        Self { range: start..start.saturating_add(length).min(page.bytes.len()), page }
    }

    fn owning(bytes: &[u8]) -> Self {
        Self::new(Page::new(bytes), 0, usize::MAX)
    }
}

impl AsRef<[u8]> for CachedBytes {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        part(&self.page.bytes, self.range.clone())
    }
}
