//! Where bytes come from.

mod forwarding;
#[cfg(feature = "std")]
mod io;
mod memory;
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
mod shared;
mod window;

#[cfg(feature = "std")]
pub use io::Seekable;
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub use shared::Shared;
pub use window::{Window, WindowBytes};

use crate::error::Error;

/// Read-only access to the bytes of a filesystem, by offset from its start.
///
/// | you have | pass |
/// |---|---|
/// | a slice, array, `Vec` or mmap | `&bytes[..]`, which lends its bytes without a copy |
/// | the same, to be owned | `Shared::new(bytes)` |
/// | a `std::fs::File` | the file or `&file`; `Arc<File>` for handles that own their source |
/// | any `Read + Seek` | `Seekable::new(reader)` |
/// | a partition inside any of these | [`Window::new`] |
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
/// A tree can be walked [by hand](crate::CursorWalker). For the few reads that lead to it, either
/// block in `fetch` on a thread that may block, or fetch from a cache and fail on a miss:
/// [`Error::Source`] then holds the very offset and length to download before you try again. The
/// example `async_backup` does that.
///
/// # Without a heap
///
/// `Bytes` are moved around and kept, so an array by value costs dozens of blocks of stack. Hand
/// out guards into a small pool instead, as the example `boot_loader` does. [`Tree::lookup`](crate::Tree::lookup) holds
/// one at a time, and nothing holds more than three, or two more than the depth of a tree.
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
    /// filesystem block's worth, but no sooner, and is then asked again for the rest.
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
            let bytes = self.fetch(offset, rest.len())?;
            let length = bytes.as_ref().len().min(rest.len());
            rest[..length].copy_from_slice(&bytes.as_ref()[..length]);
            Ok(length)
        })
    }
}

/// Calls `read` for the rest of `buffer` until it is full, or `read` gives nothing.
fn fill<E>(
    offset: u64,
    buffer: &mut [u8],
    mut read: impl FnMut(u64, &mut [u8]) -> Result<usize, E>,
) -> Result<usize, E> {
    let mut filled = 0;
    while filled < buffer.len() {
        match read(offset.saturating_add(filled as u64), &mut buffer[filled..])? {
            0 => break,
            length => filled += length,
        }
    }
    Ok(filled)
}

/// Fetches up to `length` bytes, adding the place to a failure.
#[inline]
pub(crate) fn fetch_some<S: Source>(
    source: &S,
    offset: u64,
    length: usize,
) -> Result<S::Bytes, Error<S::Error>> {
    source.fetch(offset, length).map_err(|source| Error::Source { offset, length, source })
}

/// The result of a read that came back complete: exactly the bytes that were asked for, even if
/// the source gave more.
#[derive(Clone)]
pub(crate) struct FullRead<B> {
    bytes: B,
    length: usize,
}

impl<B: AsRef<[u8]>> FullRead<B> {
    /// Takes `bytes` as the answer to a read of `length` bytes at `offset`.
    #[inline]
    pub fn new<E>(bytes: B, offset: u64, length: usize) -> Result<Self, Error<E>> {
        Error::expect_bytes(bytes.as_ref(), offset, length)?;
        Ok(Self { bytes, length })
    }

    #[inline]
    pub fn fetch<S: Source<Bytes = B>>(
        source: &S,
        offset: u64,
        length: usize,
    ) -> Result<Self, Error<S::Error>> {
        Self::new(fetch_some(source, offset, length)?, offset, length)
    }

    #[inline]
    pub fn get(&self) -> &[u8] {
        self.bytes.as_ref().get(..self.length).unwrap_or_default()
    }

    /// All that the source gave, for a hot loop that keeps within the length by itself.
    #[inline]
    pub fn with_surplus(&self) -> &[u8] {
        self.bytes.as_ref()
    }
}

/// Fills all of `buffer`, or says why not.
pub(crate) fn fill_exact<S: Source>(
    source: &S,
    offset: u64,
    buffer: &mut [u8],
) -> Result<(), Error<S::Error>> {
    let length = buffer.len();
    match source.fetch_into(offset, buffer) {
        Ok(available) if available < length => Err(Error::Truncated { offset, length, available }),
        Ok(_) => Ok(()),
        Err(source) => Err(Error::Source { offset, length, source }),
    }
}
