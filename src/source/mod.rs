//! The [`Source`] trait, through which a filesystem image or device is read, and its adapters.
//!
//! A [`Source`] reads by byte offset. A slice and a `File` implement it directly. The other types here
//! turn something else into a source, or wrap one to add a cache, a partition's bounds or a list of bad
//! sectors. The documentation of [`Source`] has a table of which to use.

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
/// | a slice, array, `Vec` or mmap | `&bytes[..]`, which is read without a copy |
/// | the same, but the source should own it | `Shared::new(bytes)` |
/// | a `std::fs::File` | the file or `&file`; `Arc<File>` for handles that own their source |
/// | any `Read + Seek` | `Seekable::new(reader)` |
/// | a function like `pread` | `Positioned::new(function)` |
/// | a source that takes only aligned reads | `Aligned::new(source, 4096)` |
/// | a function that reads sectors, and no heap | a reference to [`Sectors::new`] |
/// | a failing disk, or a copy of one with gaps | `BadSectors::new(source, ranges)` |
/// | a partition inside any of these | [`Window::new`] |
/// | any of these, and memory for a cache | `Cached::new(source, 8 << 20)` |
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
/// Reads from a `Source` are blocking. For async storage, use the `remote` module, which needs the
/// `alloc` feature. For async I/O without a heap, walk an extent tree [by hand](crate::CursorWalker).
///
/// # Without a heap
///
/// Use [`Sectors`]. If you write your own source, keep `Bytes` as small as a reference. Many values of
/// that type are moved and held at once, so an array by value costs dozens of blocks of stack space.
#[diagnostic::on_unimplemented(
    note = "lend bytes in memory as `&bytes[..]` or give them to `Shared::new`, and wrap a `Read + Seek` in `Seekable::new`"
)]
pub trait Source {
    /// The bytes that a read returns: a borrowed slice, a buffer, or a handle into a cache.
    type Bytes: AsRef<[u8]>;

    /// The error of a failed read, which reaches the caller unchanged in [`Error::Source`]. For `?` to
    /// box that error, this type must implement the `Error` trait; `std::io::Error::other` wraps a type
    /// that does not.
    type Error;

    /// Reads `length` bytes at `offset`. If more bytes are returned, the excess is ignored.
    ///
    /// If the source ends sooner, return the bytes that exist, perhaps none; the caller gets
    /// [`Error::Truncated`]. A source with fixed-size buffers may also return a short read of at least
    /// one filesystem block, and is then asked again for the rest. A shorter read results in
    /// [`Unsupported::ShortRead`](crate::Unsupported::ShortRead). If your read function may return less,
    /// wrap it in `Positioned`, which joins the pieces.
    ///
    /// # Errors
    ///
    /// Any I/O error of the source.
    fn fetch(&self, offset: u64, length: usize) -> Result<Self::Bytes, Self::Error>;

    /// Fills `buffer` from `offset`, and returns the number of bytes read, which is less than the
    /// buffer's length only at the end of the source. File contents are read with this method, so
    /// override it if you can avoid the copy that the default implementation makes.
    ///
    /// # Errors
    ///
    /// As for [`fetch`](Self::fetch).
    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Self::Error> {
        fill(offset, buffer, |offset, rest| {
            Ok(copy_prefix(self.fetch(offset, rest.len())?.as_ref(), rest))
        })
    }

    /// Whether the block that contains byte `offset` was synthesized in memory, by this source or one
    /// that it wraps, and so is not on the disk. A [journal replay](crate::journal) synthesizes the
    /// extent tree nodes and directory blocks that fast commits imply.
    /// [`NodeInfo::is_made_up`](crate::NodeInfo::is_made_up) and the search for a block's owner rely on
    /// this method.
    ///
    /// If your source wraps another, forward the call, with the offset translated as for a read:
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
    /// A replay does not clear the superblock's `needs_recovery` flag, so a filesystem that is opened
    /// over a replayed source still reports that it [needs recovery](crate::Filesystem::needs_recovery).
    /// Do not replay it again.
    #[inline]
    fn is_synthesized(&self, offset: u64) -> bool {
        let _ = offset;
        false
    }

    // `is_in_memory` and `memo` are not part of the public API. They affect only speed, never a result.

    /// Whether this source is in memory or already cached, so that another cache would save no reads.
    #[doc(hidden)]
    #[inline]
    fn is_in_memory(&self) -> bool {
        false
    }

    /// Returns the slot, if any, that records whether the block in `bytes` has been verified.
    #[doc(hidden)]
    #[inline]
    fn memo<'a>(&self, _bytes: &'a Self::Bytes) -> Memo<'a> {
        Memo::NONE
    }
}

/// Implements `Source` for a reference or smart pointer to a source, by forwarding every method.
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

/// An owning pointer: `Arc` on targets with atomic pointers, otherwise `Box`, whose clones are copies.
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub(crate) type Handle<T> = alloc::sync::Arc<T>;
#[cfg(all(feature = "alloc", not(target_has_atomic = "ptr")))]
pub(crate) type Handle<T> = alloc::boxed::Box<T>;

/// Calls `read` repeatedly until `buffer` is full or `read` returns 0. Returns the number of bytes read.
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

/// Implements `fetch` with `fetch_into` and a new buffer. The buffer grows in steps, because `length`
/// may reach far beyond the end of the source.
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
