//! Adapts a `pread`-like function to a source.

use alloc::vec::Vec;

use super::{Source, fetch_new, fill};
use crate::debug::debug_fields;

/// Adapts a function that reads at an offset, as `pread` does, to a [`Source`].
///
/// The function gets an offset and a buffer, and returns how many bytes it read. It may read
/// fewer than fit, and is then called again for the rest; 0 means that the image ends. It is also
/// called again after a `std::io::Error` of the kind `Interrupted`.
///
/// ```
/// use ext4_extents::{Filesystem, Positioned};
/// use std::io::Read;
///
/// let image = std::fs::read("examples/demo.img")?;
/// let source = Positioned::new(|offset, buffer| {
///     let rest = image.get(offset as usize..).unwrap_or_default();
///     rest.take(100).read(buffer)
/// });
/// assert_eq!(Filesystem::open(source)?.file("/sparse")?.size(), 100_009);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy)]
pub struct Positioned<F>(F);

impl<F: Fn(u64, &mut [u8]) -> Result<usize, E>, E> Positioned<F> {
    /// Wraps `read`.
    pub const fn new(read: F) -> Self {
        Self(read)
    }
}

debug_fields!(Positioned<F>, |_| {});

impl<F: Fn(u64, &mut [u8]) -> Result<usize, E>, E: 'static> Source for Positioned<F> {
    type Bytes = Vec<u8>;
    type Error = E;

    fn fetch(&self, offset: u64, length: usize) -> Result<Vec<u8>, E> {
        fetch_new(self, offset, length)
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, E> {
        fill_by_position(offset, buffer, &self.0)
    }
}

/// Fills `buffer` from `offset` by calling `read`, which behaves like `pread`. Continues after a short
/// or interrupted read, and returns the number of bytes read.
pub(super) fn fill_by_position<E: 'static>(
    offset: u64,
    buffer: &mut [u8],
    mut read: impl FnMut(u64, &mut [u8]) -> Result<usize, E>,
) -> Result<usize, E> {
    // No file extends past `i64::MAX`. Report end-of-file, because the operating system would fail the
    // read with an invalid-offset error.
    if offset.saturating_add(buffer.len() as u64) > i64::MAX as u64 {
        return Ok(0);
    }
    fill(offset, buffer, |offset, rest| {
        loop {
            match read(offset, rest) {
                Err(error) if is_interruption(&error) => {}
                result => return result,
            }
        }
    })
}

#[cfg(feature = "std")]
fn is_interruption(error: &dyn core::any::Any) -> bool {
    use std::io::{Error, ErrorKind};

    error.downcast_ref::<Error>().is_some_and(|error| error.kind() == ErrorKind::Interrupted)
}

#[cfg(not(feature = "std"))]
fn is_interruption(_: &dyn core::any::Any) -> bool {
    false
}
