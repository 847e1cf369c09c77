//! A source that exposes one byte range of a larger source.

use core::ops::RangeBounds;

use super::{Memo, Source};
use crate::debug::debug_fields;
use crate::ranges::half_open;

/// A range of another source's bytes, such as one partition of a disk. All offsets, in results and in
/// errors, are relative to the start of the window.
///
/// ```
/// use ext4_extents::{Filesystem, Window};
///
/// let mut disk = vec![0; 1 << 20];
/// disk.extend(std::fs::read("examples/demo.img")?);
/// let fs = Filesystem::open(Window::new(&disk[..], 1 << 20..))?;
/// assert_eq!(fs.geometry().block_size(), 1024);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy)]
pub struct Window<S> {
    source: S,
    start: u64,
    end: u64,
}

debug_fields!(Window<S>, |window| { bytes: window.start..window.end });

impl<S> Window<S> {
    /// Creates a window onto the range `bytes` of `source`: `offset..` or `offset..end`.
    pub fn new(source: S, bytes: impl RangeBounds<u64>) -> Self {
        let bytes = half_open(&bytes, u64::MAX);
        Self { source, start: bytes.start, end: bytes.end }
    }

    /// Returns the wrapped source.
    pub fn into_inner(self) -> S {
        self.source
    }

    /// Turns a read of the window into a read of the source that stays inside the window.
    fn translate(&self, offset: u64, length: usize) -> (u64, usize) {
        let offset = self.start.saturating_add(offset).min(self.end);
        (offset, usize::try_from(self.end - offset).map_or(length, |room| room.min(length)))
    }
}

impl<S: Source> Source for Window<S> {
    type Bytes = WindowBytes<S::Bytes>;
    type Error = S::Error;

    fn fetch(&self, offset: u64, length: usize) -> Result<Self::Bytes, S::Error> {
        let (offset, length) = self.translate(offset, length);
        Ok(WindowBytes { bytes: self.source.fetch(offset, length)?, length })
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, S::Error> {
        let (offset, length) = self.translate(offset, buffer.len());
        self.source.fetch_into(offset, &mut buffer[..length])
    }

    fn is_synthesized(&self, offset: u64) -> bool {
        self.source.is_synthesized(self.translate(offset, 0).0)
    }

    #[inline]
    fn is_in_memory(&self) -> bool {
        self.source.is_in_memory()
    }

    #[inline]
    fn memo<'a>(&self, bytes: &'a Self::Bytes) -> Memo<'a> {
        self.source.memo(&bytes.bytes)
    }
}

/// The bytes that a [`Window`] returns: those of the wrapped source, cut off at the end of the window.
#[derive(Clone, Copy)]
pub struct WindowBytes<B> {
    pub(crate) bytes: B,
    pub(crate) length: usize,
}

debug_fields!(WindowBytes<B>, |bytes| { length: bytes.length });

impl<B: AsRef<[u8]>> AsRef<[u8]> for WindowBytes<B> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        let bytes = self.bytes.as_ref();
        bytes.get(..self.length).unwrap_or(bytes)
    }
}
