//! `From` conversions for this crate's errors, for use with `?`.
//!
//! There is no conversion from one `Error<E>` to another: it would break callers that leave `E` to type
//! inference. Use `Error::widen` instead.

/// For an error type with an [`Error`](super::Error) in its `cause` field, implements the accessors, a
/// conversion to that cause, and a conversion to a `std::io::Error` that wraps the whole error.
macro_rules! wraps_a_cause {
    ($type:ident, borrowed only) => {
        impl<E> $type<E> {
            /// The underlying error.
            #[must_use]
            pub const fn cause(&self) -> &$crate::error::Error<E> {
                &self.cause
            }
        }
    };
    ($type:ident) => {
        $crate::error::wraps_a_cause!($type, borrowed only);

        impl<E> $type<E> {
            /// Consumes this error, and returns the underlying error.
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

        /// Wraps the whole error in an I/O error, with the [`std::io::ErrorKind`] of its cause.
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

    /// Wraps the error in an I/O error with the closest [`ErrorKind`]; `downcast` recovers the
    /// original. If the source failed with a `std::io::Error`, that error's kind is kept.
    ///
    /// The result has no `raw_os_error`. Where that is needed, as in a FUSE driver, use [`Error::errno`].
    impl<E: core::error::Error + Send + Sync + 'static> From<Error<E>> for io::Error {
        fn from(error: Error<E>) -> Self {
            Self::new(error.io_kind(), error)
        }
    }

    macro_rules! convert_as_error {
        ($($type:ty),*) => {$(
            /// Wraps the value in an [`Error`], and converts that to an I/O error.
            impl From<$type> for io::Error {
                fn from(error: $type) -> Self {
                    <Error>::from(error).into()
                }
            }
        )*};
    }

    convert_as_error!(Damage, RequestError, Unsupported);
}
