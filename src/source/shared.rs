//! A source that owns an image in memory.

use alloc::sync::Arc;
use core::convert::Infallible;
use core::ops::Range;

use super::Source;
use crate::debug::debug_fields;

/// A [`Source`] that owns a `Vec`, an mmap or other bytes, for when a borrowed slice will not do.
/// `Shared` holds a whole image; the unrelated [`SharedReader`](crate::SharedReader) reads one file.
/// Clones and reads copy no data; each only updates a reference count.
///
/// ```
/// use ext4_extents::{Filesystem, Reader, Shared};
///
/// fn open(path: &str) -> Result<Reader<Shared<Vec<u8>>>, Box<dyn std::error::Error>> {
///     let fs = Filesystem::open(Shared::new(std::fs::read("examples/demo.img")?))?;
///     Ok(fs.file(path)?.cloned().reader()?)
/// }
///
/// let mut hello = [0; 5];
/// open("/sparse")?.read_at(0, &mut hello)?;
/// assert_eq!(&hello, b"Hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Shared<T> {
    whole: Arc<T>,
    range: Range<usize>,
}

debug_fields!(Shared<T>, |shared| { length: shared.range.len() });

impl<T: AsRef<[u8]>> Shared<T> {
    /// Takes ownership of `bytes`.
    pub fn new(bytes: T) -> Self {
        Self { range: 0..bytes.as_ref().len(), whole: Arc::new(bytes) }
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self { whole: Arc::clone(&self.whole), range: self.range.clone() }
    }
}

impl<T: AsRef<[u8]>> AsRef<[u8]> for Shared<T> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        T::as_ref(&self.whole).get(self.range.clone()).unwrap_or_default()
    }
}

impl<T: AsRef<[u8]>> Source for Shared<T> {
    type Bytes = Self;
    type Error = Infallible;

    fn fetch(&self, offset: u64, length: usize) -> Result<Self, Infallible> {
        let Range { start, end } = self.range;
        let start =
            usize::try_from(offset).map_or(end, |offset| start.saturating_add(offset).min(end));
        Ok(Self {
            whole: Arc::clone(&self.whole),
            range: start..start.saturating_add(length).min(end),
        })
    }

    #[inline]
    fn is_in_memory(&self) -> bool {
        true
    }
}
