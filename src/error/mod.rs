//! Errors, which say what went wrong and where.
//!
//! An [`Error`] is a failed read of the source, a truncated image, [`Damage`], something
//! [`Unsupported`], or a [`RequestError`]. A [`Damage`] identifies the corrupt [`Structure`], its
//! block, and the [`Fault`].

mod conversions;
mod damage;
mod errno;
mod fault;
mod request;
mod unsupported;

use core::convert::Infallible;

pub(crate) use conversions::wraps_a_cause;
pub use damage::{Damage, Structure};
pub use fault::Fault;
pub use request::{PathComponent, RequestError};
pub use unsupported::{Foreign, Unsupported};

use crate::geometry::Geometry;

/// Any failure of this crate. `E` is the error type of the [`Source`](crate::Source). It is
/// `Infallible` for slices, and for walkers to which the caller supplies the blocks.
///
/// ```
/// use ext4_extents::{Error, Filesystem, RequestError};
///
/// let image = std::fs::read("examples/demo.img")?;
/// let error = Filesystem::open(&image[..])?.file("/missing").unwrap_err();
/// assert!(matches!(error, Error::Request(RequestError::NotFound { .. })));
/// assert_eq!(error.to_string(), r#""missing" was not found in directory inode 2"#);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Error<E = Infallible> {
    /// A read from the source failed.
    #[error("could not read {length} bytes at byte {offset} of the image")]
    #[non_exhaustive]
    Source {
        /// The byte offset of the failed read.
        offset: u64,
        /// The length of the failed read, in bytes.
        length: usize,
        /// The error that the source returned, unchanged.
        source: E,
    },
    /// The image is truncated: the filesystem refers to bytes beyond the end of the source.
    #[error(
        "the image ends early, {} byte {}: {length} bytes at byte {offset} are needed",
        if *.available == 0 { "at or before" } else { "at" },
        .offset.saturating_add(*.available as u64)
    )]
    #[non_exhaustive]
    Truncated {
        /// The byte offset of the read.
        offset: u64,
        /// The number of bytes requested.
        length: usize,
        /// The number of bytes that the source returned.
        available: usize,
    },
    /// An on-disk structure is corrupt.
    #[error(transparent)]
    Damaged(#[from] Damage),
    /// The image may be valid, but uses a format or feature that this crate does not read.
    #[error(transparent)]
    Unsupported(#[from] Unsupported),
    /// The request cannot be satisfied, as when a path does not exist. No corruption was found.
    #[error(transparent)]
    Request(#[from] RequestError),
}

impl<E> Error<E> {
    /// Returns the [`Damage`] if this error is [`Error::Damaged`]. For an error type that wraps a
    /// `cause`, such as [`Lost`](crate::Lost), use `cause().damage()`.
    #[must_use]
    pub const fn damage(&self) -> Option<&Damage> {
        if let Self::Damaged(damage) = self { Some(damage) } else { None }
    }

    /// Converts the source's error with `change`, and leaves every other variant as it is. Use it to
    /// wrap a source's error that lacks the `Error` trait, or to convert that error to your own type.
    ///
    /// ```
    /// use ext4_extents::Error;
    ///
    /// fn for_io(error: Error<i32>) -> Error<std::io::Error> {
    ///     error.map_source(std::io::Error::from_raw_os_error)
    /// }
    /// ```
    pub fn map_source<F>(self, change: impl FnOnce(E) -> F) -> Error<F> {
        match self {
            Self::Source { offset, length, source } => {
                Error::Source { offset, length, source: change(source) }
            }
            Self::Truncated { offset, length, available } => {
                Error::Truncated { offset, length, available }
            }
            Self::Damaged(damage) => Error::Damaged(damage),
            Self::Unsupported(unsupported) => Error::Unsupported(unsupported),
            Self::Request(request) => Error::Request(request),
        }
    }

    /// Whether this error is a failed read of the source, which might succeed if retried.
    pub(crate) fn is_from_source(&self) -> bool {
        matches!(self, Self::Source { .. })
    }

    /// Converts this error to a [`Damage`]. A failed read becomes [`Fault::Unreadable`] in `structure`.
    /// Any other error that is not damage gives `None`.
    pub(crate) fn as_damage(&self, structure: Structure, geometry: Geometry) -> Option<Damage> {
        let Self::Source { offset, .. } = self else { return self.damage().cloned() };
        Some(Damage::new(structure, geometry.block_at(*offset), Fault::Unreadable))
    }

    /// Converts this error to an `Error<F>`, for another source type. Returns `Err(self)` for a failed
    /// read, which holds an `E` and so cannot be converted.
    pub(crate) fn without_source<F>(self) -> Result<Error<F>, Self> {
        Ok(match self {
            Self::Source { .. } => return Err(self),
            Self::Truncated { offset, length, available } => {
                Error::Truncated { offset, length, available }
            }
            Self::Damaged(damage) => damage.into(),
            Self::Unsupported(unsupported) => unsupported.into(),
            Self::Request(request) => request.into(),
        })
    }

    /// Returns the first `length` of the `bytes` read at `offset`, or [`Error::Truncated`] if there are
    /// fewer.
    #[inline]
    pub(crate) fn expect_bytes(bytes: &[u8], offset: u64, length: usize) -> Result<&[u8], Self> {
        bytes.get(..length).ok_or(Self::Truncated { offset, length, available: bytes.len() })
    }
}

impl Error {
    /// Converts an `Error<Infallible>`, such as a slice or a [`Walker`](crate::Walker) returns, to any
    /// `Error<E>`, so that `?` accepts it.
    ///
    /// ```
    /// use ext4_extents::{Error, Root, Walker};
    ///
    /// fn start(root: Root) -> Result<Walker, Error<std::io::Error>> {
    ///     let walker = Walker::new(root, 0).map_err(Error::widen)?;
    ///     Ok(walker)
    /// }
    /// ```
    #[must_use]
    pub fn widen<E>(self) -> Error<E> {
        self.map_source(|never| match never {})
    }
}

/// Calls `work` for each item, and returns the first error. If that error is a failed read, the
/// remaining items are still processed: a source that fails on blocks it has not yet cached then
/// learns of all the missing blocks in one pass.
pub(crate) fn try_all<T, E>(
    items: impl IntoIterator<Item = T>,
    mut work: impl FnMut(T) -> Result<(), Error<E>>,
) -> Result<(), Error<E>> {
    let mut failed_read = None;
    for item in items {
        match work(item) {
            Err(error) if failed_read.is_none() && error.is_from_source() => {
                failed_read = Some(error)
            }
            Err(error) if failed_read.is_none() => return Err(error),
            _ => {}
        }
    }
    failed_read.map_or(Ok(()), Err)
}
