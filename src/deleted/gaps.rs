//! What kept a search from a part of the filesystem.

use alloc::vec::Vec;

use crate::error::Error;

pub(super) struct Gaps<E>(pub Vec<Error<E>>);

impl<E> Gaps<E> {
    /// Passes on a failure of the source. Any other error becomes a gap, and gives `None`.
    pub fn note<T>(&mut self, result: Result<T, Error<E>>) -> Result<Option<T>, Error<E>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.is_from_source() => Err(error),
            Err(error) => {
                self.0.extend((self.0.len() < 100).then_some(error));
                Ok(None)
            }
        }
    }
}
