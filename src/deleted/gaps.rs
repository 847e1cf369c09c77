//! The non-fatal errors that made a search skip part of the filesystem.

use alloc::vec::Vec;

use crate::error::Error;

/// The most errors that a search keeps.
pub(super) const MOST_ERRORS: usize = 100;

pub(super) struct Gaps<E>(pub Vec<Error<E>>);

impl<E> Gaps<E> {
    /// Returns the value of `result`, and propagates an I/O error of the source. Any other error is
    /// recorded, up to [`MOST_ERRORS`] of them, and turned into `None`.
    pub fn note<T>(&mut self, result: Result<T, Error<E>>) -> Result<Option<T>, Error<E>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.is_from_source() => Err(error),
            Err(error) => {
                self.0.extend((self.0.len() < MOST_ERRORS).then_some(error));
                Ok(None)
            }
        }
    }
}
