//! Where the bytes of a filesystem come from.
//!
//! A [`Source`] reads by byte offset. A slice and a `File` are sources as they are. The other types here
//! make a source of something else, or wrap one to add a cache, a partition's bounds or a list of bad
//! sectors. [`Source`] has a table of which to use.

#[cfg(feature = "alloc")]
mod aligned;
mod alignment;
#[cfg(feature = "alloc")]
mod bad_sectors;
#[cfg(feature = "alloc")]
mod cache;
mod exact;
#[cfg(feature = "std")]
mod io;
mod memo;
mod memory;
#[cfg(feature = "alloc")]
mod positioned;
#[cfg(feature = "alloc")]
mod prefetch;
mod sectors;
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
mod shared;
mod window;

#[cfg(feature = "alloc")]
pub use aligned::Aligned;
#[cfg(feature = "alloc")]
pub use bad_sectors::{BadSectorError, BadSectors};
#[cfg(feature = "alloc")]
pub use cache::{Cached, CachedBytes};
#[cfg(feature = "alloc")]
pub(crate) use cache::{Page, Pages, ReadThrough};
pub(crate) use exact::*;
#[cfg(feature = "std")]
pub use io::Seekable;
pub(crate) use memo::{BlockKind, Memo};
#[cfg(feature = "alloc")]
pub use positioned::Positioned;
#[cfg(feature = "alloc")]
pub(crate) use prefetch::{LONGEST_MERGED_READ, Prefetch, merge_reads};
pub use sectors::{SectorBytes, SectorError, Sectors};
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub use shared::Shared;
pub use window::{Window, WindowBytes};

#[cfg(doc)]
use crate::error::Error;
use crate::layout::copy_prefix;

/// Read-only access to the bytes of a filesystem, by offset from its start.
///
/// | you have | pass |
/// |---|---|
/// | a slice, array, `Vec` or mmap | `&bytes[..]`, which lends its bytes without a copy |
/// | the same, to be owned | `Shared::new(bytes)` |
/// | a `std::fs::File` | the file or `&file`; `Arc<File>` for handles that own their source |
/// | any `Read + Seek` | `Seekable::new(reader)` |
/// | a function like `pread` | `Positioned::new(function)` |
/// | a source that takes only aligned reads | `Aligned::new(source, 4096)` |
/// | a function that reads sectors, and no heap | a reference to [`Sectors::new`] |
/// | a failing disk, or a copy of one with gaps | `BadSectors::new(source, ranges)` |
/// | a partition inside any of these | [`Window::new`] |
/// | any of these, and memory to spare its reads | `Cached::new(source, 8 << 20)` |
///
/// The bytes must not change while they are being read. For your own type, one method is enough:
///
/// ```
/// use ext4_extents::{Filesystem, Source};
///
/// struct Store(Vec<u8>);
///
/// impl Source for Store {
///     type Bytes = std::sync::Arc<[u8]>;
///     type Error = std::io::Error;
///
///     fn fetch(&self, offset: u64, length: usize) -> Result<Self::Bytes, Self::Error> {
///         Ok(self.0.iter().skip(offset as usize).take(length).copied().collect())
///     }
/// }
///
/// let fs = Filesystem::open(Store(std::fs::read("examples/demo.img")?))?;
/// assert_eq!(fs.file("/sparse")?.size(), 100_009);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Async I/O
///
/// A source blocks. For an async store use the module `remote`, which needs the feature `alloc`.
/// Without a heap, walk a tree [by hand](crate::CursorWalker).
///
/// # Without a heap
///
/// Use [`Sectors`]. If you write your own source, keep `Bytes` as small as a reference: they are
/// moved around and kept, so an array by value costs dozens of blocks of stack.
#[diagnostic::on_unimplemented(
    note = "lend bytes in memory as `&bytes[..]` or give them to `Shared::new`, and wrap a `Read + Seek` in `Seekable::new`"
)]
pub trait Source {
    /// What a read returns: a borrowed slice, a buffer, a handle into a cache.
    type Bytes: AsRef<[u8]>;

    /// Why a read failed. It reaches the caller whole, in [`Error::Source`]. For `?` to box that,
    /// this must implement the `Error` trait; `std::io::Error::other` wraps one that does not.
    type Error;

    /// Returns `length` bytes from `offset`. Any more than that are ignored.
    ///
    /// Where the source ends sooner, return the bytes that there are, perhaps none; the caller
    /// gets [`Error::Truncated`]. A source with buffers of a fixed size may also stop after one
    /// filesystem block's worth, but no sooner, and is then asked again for the rest. To stop
    /// sooner gives [`Unsupported::ShortRead`](crate::Unsupported::ShortRead); `Positioned` joins
    /// the pieces for a function that may.
    ///
    /// # Errors
    ///
    /// Whatever keeps the source from reading.
    fn fetch(&self, offset: u64, length: usize) -> Result<Self::Bytes, Self::Error>;

    /// Fills `buffer` from `offset`, and returns the number of bytes read: all, unless the source
    /// ends. File contents are read this way, so override it if you can spare the copy.
    ///
    /// # Errors
    ///
    /// As for [`fetch`](Self::fetch).
    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Self::Error> {
        fill(offset, buffer, |offset, rest| {
            Ok(copy_prefix(self.fetch(offset, rest.len())?.as_ref(), rest))
        })
    }

    /// Whether the block that contains byte `offset` is not on the disk, because this source or one
    /// below it has built it in memory. A [replay](crate::journal) does so for the tree nodes and directory blocks
    /// that fast commits imply. [`NodeInfo::is_made_up`](crate::NodeInfo::is_made_up) and the owners
    /// of blocks go by this answer.
    ///
    /// If your source wraps another, pass the call on, with the offset translated as for a read:
    ///
    /// ```
    /// # #[cfg(feature = "alloc")] {
    /// use ext4_extents::{Filesystem, Source, journal};
    ///
    /// struct Logged<S>(S);
    ///
    /// impl<S: Source> Source for Logged<S> {
    ///     type Bytes = S::Bytes;
    ///     type Error = S::Error;
    ///
    ///     fn fetch(&self, offset: u64, length: usize) -> Result<S::Bytes, S::Error> {
    ///         eprintln!("reading {length} bytes at byte {offset}");
    ///         self.0.fetch(offset, length)
    ///     }
    ///
    ///     fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, S::Error> {
    ///         eprintln!("reading {} bytes at byte {offset}", buffer.len());
    ///         self.0.fetch_into(offset, buffer)
    ///     }
    ///
    ///     fn is_synthesized(&self, offset: u64) -> bool {
    ///         self.0.is_synthesized(offset)
    ///     }
    /// }
    ///
    /// let image = std::fs::read("examples/demo.img")?;
    /// let fs = Filesystem::open(Logged(journal::open(&image[..])?.into_source()))?;
    /// assert!(fs.file("/deep")?.tree()?.nodes().flatten().all(|node| !node.is_made_up()));
    /// # }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// A replay does not change the superblock's flag, so a filesystem that is opened over a replayed
    /// source still says that it [needs recovery](crate::Filesystem::needs_recovery). Do not replay it
    /// again.
    #[inline]
    fn is_synthesized(&self, offset: u64) -> bool {
        let _ = offset;
        false
    }

    // The last two methods are not part of the API. They affect only speed, never an answer.

    /// Whether a cache above this source would save no reads.
    #[doc(hidden)]
    #[inline]
    fn is_in_memory(&self) -> bool {
        false
    }

    /// Where to record that the block in `bytes` has been verified.
    #[doc(hidden)]
    #[inline]
    fn memo<'a>(&self, _bytes: &'a Self::Bytes) -> Memo<'a> {
        Memo::NONE
    }
}

/// A pointer to a source is a source.
macro_rules! forward {
    ($pointer:ty) => {
        impl<S: Source + ?Sized> Source for $pointer {
            type Bytes = S::Bytes;
            type Error = S::Error;

            #[inline]
            fn fetch(&self, offset: u64, length: usize) -> Result<S::Bytes, S::Error> {
                S::fetch(self, offset, length)
            }

            #[inline]
            fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, S::Error> {
                S::fetch_into(self, offset, buffer)
            }

            #[inline]
            fn is_synthesized(&self, offset: u64) -> bool {
                S::is_synthesized(self, offset)
            }

            #[inline]
            fn is_in_memory(&self) -> bool {
                S::is_in_memory(self)
            }

            #[inline]
            fn memo<'a>(&self, bytes: &'a S::Bytes) -> Memo<'a> {
                S::memo(self, bytes)
            }
        }
    };
}

forward!(&S);
#[cfg(feature = "alloc")]
forward!(alloc::boxed::Box<S>);
#[cfg(feature = "alloc")]
forward!(alloc::rc::Rc<S>);
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
forward!(alloc::sync::Arc<S>);

/// Shares its value between clones wherever the target can count references.
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub(crate) type Handle<T> = alloc::sync::Arc<T>;
#[cfg(all(feature = "alloc", not(target_has_atomic = "ptr")))]
pub(crate) type Handle<T> = alloc::boxed::Box<T>;

/// Calls `read` for the rest of `buffer` until it is full, or `read` gives nothing.
#[inline]
pub(crate) fn fill<E>(
    offset: u64,
    buffer: &mut [u8],
    mut read: impl FnMut(u64, &mut [u8]) -> Result<usize, E>,
) -> Result<usize, E> {
    let mut filled = 0;
    while filled < buffer.len() {
        match read(offset.saturating_add(filled as u64), &mut buffer[filled..])? {
            0 => break,
            length => filled += length.min(buffer.len() - filled),
        }
    }
    Ok(filled)
}

/// `fetch` for a source that reads into buffers. The buffer grows in steps, since `length` may reach
/// far beyond the source's end.
#[cfg(feature = "alloc")]
pub(crate) fn fetch_new<S: Source>(
    source: &S,
    offset: u64,
    length: usize,
) -> Result<alloc::vec::Vec<u8>, S::Error> {
    let (mut buffer, mut filled) = (alloc::vec![0; length.min(1 << 20)], 0);
    loop {
        let start = offset.saturating_add(filled as u64);
        filled += fill(start, &mut buffer[filled..], |at, rest| source.fetch_into(at, rest))?;
        if filled < buffer.len() || filled >= length {
            buffer.truncate(filled);
            return Ok(buffer);
        }
        buffer.resize(length.min(filled.saturating_mul(2)), 0);
    }
}
