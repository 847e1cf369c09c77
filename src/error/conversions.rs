//! What `?` can turn this crate's errors into.
//!
//! There is no conversion from one `Error<E>` to another. With one, callers that leave `E` to type
//! inference would stop compiling. `Error::widen` stands in for it.

/// Gives an error that wraps an [`Error`](super::Error), in a field `cause`, its accessors and its
/// conversions: to that cause, and to a `std::io::Error` that holds the whole.
macro_rules! wraps_a_cause {
    ($type:ident, borrowed only) => {
        impl<E> $type<E> {
            /// What went wrong.
            #[must_use]
            pub const fn cause(&self) -> &$crate::error::Error<E> {
                &self.cause
            }
        }
    };
    ($type:ident) => {
        $crate::error::wraps_a_cause!($type, borrowed only);

        impl<E> $type<E> {
            /// The cause, by value.
            #[must_use]
            pub fn into_cause(self) -> $crate::error::Error<E> {
                self.cause
            }
        }

        impl<E> From<$type<E>> for $crate::error::Error<E> {
            fn from(error: $type<E>) -> Self {
                error.into_cause()
            }
        }

        /// Wraps the error whole, under the [`std::io::ErrorKind`] that its cause would get.
        #[cfg(feature = "std")]
        impl<E: core::error::Error + Send + Sync + 'static> From<$type<E>> for std::io::Error {
            fn from(error: $type<E>) -> Self {
                Self::new(error.cause().io_kind(), error)
            }
        }
    };
}

pub(crate) use wraps_a_cause;

#[cfg(feature = "std")]
mod io {
    use std::io::{self, ErrorKind};

    use crate::error::{Damage, Error, RequestError, Unsupported};

    impl<E: 'static> Error<E> {
        pub(crate) fn io_kind(&self) -> ErrorKind {
            match self {
                Self::Source { source, .. } => (source as &dyn core::any::Any)
                    .downcast_ref::<io::Error>()
                    .map_or(ErrorKind::Other, io::Error::kind),
                Self::Truncated { .. } => ErrorKind::UnexpectedEof,
                Self::Damaged(_) => ErrorKind::InvalidData,
                Self::Unsupported(_) => ErrorKind::Unsupported,
                Self::Request(RequestError::NotFound { .. }) => ErrorKind::NotFound,
                Self::Request(RequestError::NotADirectory { .. }) => ErrorKind::NotADirectory,
                Self::Request(RequestError::IsADirectory { .. }) => ErrorKind::IsADirectory,
                Self::Request(RequestError::TooLarge { .. }) => ErrorKind::FileTooLarge,
                Self::Request(RequestError::NameTooLong { .. }) => ErrorKind::InvalidFilename,
                Self::Request(_) => ErrorKind::InvalidInput,
            }
        }
    }

    /// Wraps the error whole, under the nearest [`ErrorKind`], and `downcast` gives it back. A
    /// source's `std::io::Error` keeps its kind.
    ///
    /// The result has no `raw_os_error`. Where that is needed, as in a FUSE driver, use [`Error::errno`].
    impl<E: core::error::Error + Send + Sync + 'static> From<Error<E>> for io::Error {
        fn from(error: Error<E>) -> Self {
            Self::new(error.io_kind(), error)
        }
    }

    macro_rules! convert_as_error {
        ($($type:ty),*) => {$(
            /// Converts as an [`Error`] that holds it would.
            impl From<$type> for io::Error {
                fn from(error: $type) -> Self {
                    <Error>::from(error).into()
                }
            }
        )*};
    }

    convert_as_error!(Damage, RequestError, Unsupported);
}
