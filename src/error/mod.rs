//! Errors: what went wrong, and where.

mod damage;
mod fault;
mod request;
mod unsupported;

use core::convert::Infallible;

pub use damage::{Damage, Structure};
pub use fault::Fault;
pub use request::{PathComponent, RequestError};
pub use unsupported::{Foreign, Unsupported};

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
    /// The same error, with the source's own passed through `change`. Use it to give a hand-driven
    /// walker's errors the type of your source's, or to box one that lacks the `Error` trait.
    ///
    /// ```
    /// use ext4_extents::{Error, Filesystem};
    ///
    /// let error: Error = Filesystem::open(b"").unwrap_err();
    /// let error: Error<std::io::Error> = error.map_source(|never| match never {});
    /// assert!(error.to_string().contains("empty"));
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

    /// The first `length` of the bytes that a read at `offset` gave, if it gave that many.
    #[inline]
    pub(crate) fn expect_bytes(bytes: &[u8], offset: u64, length: usize) -> Result<&[u8], Self> {
        bytes.get(..length).ok_or(Self::Truncated { offset, length, available: bytes.len() })
    }
}

/// Wraps the error whole, under the nearest [`std::io::ErrorKind`]. A source's `std::io::Error`
/// keeps its kind.
#[cfg(feature = "std")]
impl<E: core::error::Error + Send + Sync + 'static> From<Error<E>> for std::io::Error {
    fn from(error: Error<E>) -> Self {
        use std::io::ErrorKind;

        let kind = match &error {
            Error::Source { source, .. } => (source as &dyn core::any::Any)
                .downcast_ref::<Self>()
                .map_or(ErrorKind::Other, Self::kind),
            Error::Truncated { .. } => ErrorKind::UnexpectedEof,
            Error::Damaged(_) => ErrorKind::InvalidData,
            Error::Unsupported(_) => ErrorKind::Unsupported,
            Error::Request(RequestError::NotFound { .. }) => ErrorKind::NotFound,
            Error::Request(RequestError::NotADirectory { .. }) => ErrorKind::NotADirectory,
            Error::Request(RequestError::IsADirectory { .. }) => ErrorKind::IsADirectory,
            Error::Request(_) => ErrorKind::InvalidInput,
        };
        Self::new(kind, error)
    }
}
