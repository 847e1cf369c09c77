//! Errors, which say what went wrong and where.
//!
//! An [`Error`] is a failure of the source, an image that ends early, [`Damage`], something
//! [`Unsupported`], or a [`RequestError`]. Damage names the [`Structure`] that is corrupt, its block, and
//! the [`Fault`].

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

/// Any failure of this crate. `E` is the error of the [`Source`](crate::Source); slices and the
/// hand-driven walkers have none.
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
    /// The source failed.
    #[error("could not read {length} bytes at byte {offset} of the image")]
    #[non_exhaustive]
    Source {
        /// The offset that the source was given.
        offset: u64,
        /// How many bytes it was asked for.
        length: usize,
        /// The source's own error, whole.
        source: E,
    },
    /// The source ends before bytes that the filesystem points at.
    #[error(
        "the image ends early, {} byte {}: {length} bytes at byte {offset} are needed",
        if *.available == 0 { "at or before" } else { "at" },
        .offset.saturating_add(*.available as u64)
    )]
    #[non_exhaustive]
    Truncated {
        /// Where the read began, in bytes.
        offset: u64,
        /// How many bytes it asked for.
        length: usize,
        /// How many of them the source had.
        available: usize,
    },
    /// The bytes break a rule of the format.
    #[error(transparent)]
    Damaged(#[from] Damage),
    /// The bytes may be sound, but this crate does not read them.
    #[error(transparent)]
    Unsupported(#[from] Unsupported),
    /// The image is fine as far as it was read; what was asked of it is not.
    #[error(transparent)]
    Request(#[from] RequestError),
}

impl<E> Error<E> {
    /// The damage, if that is what this error is. An error that has a `cause`, such as
    /// [`Lost`](crate::Lost), gives its damage by `cause().damage()`.
    #[must_use]
    pub const fn damage(&self) -> Option<&Damage> {
        if let Self::Damaged(damage) = self { Some(damage) } else { None }
    }

    /// The same error, with the source's own passed through `change`. Use it to wrap a source's
    /// error that lacks the `Error` trait, or to convert it to yours.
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

    /// Whether the same read might succeed another time.
    pub(crate) fn is_from_source(&self) -> bool {
        matches!(self, Self::Source { .. })
    }

    /// The damage; or for a failed read, [`Fault::Unreadable`] in `structure`.
    pub(crate) fn as_damage(&self, structure: Structure, geometry: Geometry) -> Option<Damage> {
        let Self::Source { offset, .. } = self else { return self.damage().cloned() };
        Some(Damage::new(structure, geometry.block_at(*offset), Fault::Unreadable))
    }

    /// The same error for any other source, or else itself if it is the source's own.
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

    /// The first `length` of the bytes that a read at `offset` gave, if it gave that many.
    #[inline]
    pub(crate) fn expect_bytes(bytes: &[u8], offset: u64, length: usize) -> Result<&[u8], Self> {
        bytes.get(..length).ok_or(Self::Truncated { offset, length, available: bytes.len() })
    }
}

impl Error {
    /// Gives the error of a slice or a hand-driven walker the type of any other source's, so that
    /// `?` accepts it.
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

/// Calls `work` for each item, up to the first error. If that is a failed read, it goes on all the
/// same, so that a cache learns of all the blocks that it lacks at once.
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
