//! [`Replayed`], the source that shows a filesystem as it is after journal replay.

use alloc::vec::Vec;
use core::ops::{Range, RangeBounds};

use super::Report;
use super::overlay::{Overlay, OverlayPiece};
use crate::debug::debug_fields;
use crate::layout::copy_prefix;
use crate::ranges::half_open;
use crate::source::{Handle, Memo, Source, WindowBytes, fetch_new};

/// A [`Source`] that wraps another, and returns the bytes that it would hold after journal replay.
///
/// The wrapper records where the journal stores the newest copy of each block, and reads that copy
/// on demand. Get it from [`Filesystem::source`](crate::Filesystem::source) after
/// [`open`](super::open).
///
/// ```
/// use ext4_extents::{Source, journal};
///
/// let image = std::fs::read("examples/demo.img")?;
/// let fs = journal::open(&image[..])?;
/// let current = fs.source().fetch(1024, 1024)?;
/// assert_eq!(current.as_ref(), &image[1024..2048]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Replayed<S> {
    device: S,
    external: Option<S>,
    overlay: Handle<Overlay>,
}

debug_fields!(Replayed<S>, |view| { report: view.overlay.report });

impl<S> Replayed<S> {
    /// Applies `overlay` to `device`. `external` is the device of the external journal, if any.
    pub(crate) fn new(device: S, external: Option<S>, overlay: impl Into<Handle<Overlay>>) -> Self {
        Self { device, external, overlay: overlay.into() }
    }

    /// Returns the report of the journal replay.
    #[must_use]
    pub fn report(&self) -> &Report {
        &self.overlay.report
    }

    /// Returns the physical blocks within `blocks` whose current contents come from the journal, as
    /// ranges in ascending order. Includes the blocks that fast commits change. Pass `..` for the
    /// whole filesystem.
    ///
    /// **The image itself holds stale bytes in these blocks.** They hold metadata, and under
    /// `data=journal` file data too. A tool that copies runs by physical block number must read
    /// these blocks through this `Replayed` source.
    ///
    /// ```
    /// use ext4_extents::{RunKind, journal};
    ///
    /// let image = std::fs::read("examples/demo.img")?;
    /// let fs = journal::open(&image[..])?;
    /// let run = fs.file("/sparse")?.tree()?.lookup(0)?;
    /// let RunKind::Written { physical } = run.kind() else { panic!("the file starts with data") };
    /// let is_stale = fs.source().superseded(physical..physical + run.length()).next().is_some();
    /// assert!(!is_stale);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn superseded(&self, blocks: impl RangeBounds<u64>) -> impl Iterator<Item = Range<u64>> {
        self.overlay.superseded(half_open(&blocks, u64::MAX))
    }

    /// Returns the underlying source, whose reads bypass the journal.
    #[must_use]
    pub const fn get_ref(&self) -> &S {
        &self.device
    }

    /// Discards the replay and returns the underlying source.
    #[must_use]
    pub fn into_inner(self) -> S {
        self.device
    }
}

impl<S: Source> Replayed<S> {
    #[inline]
    fn source_of(&self, piece: &OverlayPiece<'_>) -> &S {
        self.external.as_ref().filter(|_| piece.is_external).unwrap_or(&self.device)
    }
}

impl<S: Source> Source for Replayed<S> {
    type Bytes = ReplayedBytes<S::Bytes>;
    type Error = S::Error;

    #[inline]
    fn fetch(&self, offset: u64, length: usize) -> Result<Self::Bytes, S::Error> {
        let piece = self.overlay.first_piece(offset, length);
        Ok(ReplayedBytes(if piece.length == length && piece.restored.is_empty() {
            let bytes = self.source_of(&piece).fetch(piece.offset, length)?;
            Bytes::Lent(WindowBytes { bytes, length })
        } else {
            Bytes::Gathered(fetch_new(self, offset, length)?)
        }))
    }

    #[inline]
    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, S::Error> {
        let mut filled = 0;
        for piece in self.overlay.pieces(offset, buffer.len()) {
            let target = &mut buffer[filled..][..piece.length];
            let length = if piece.needs_device() {
                self.source_of(&piece).fetch_into(piece.offset, target)?.min(piece.length)
            } else {
                piece.length
            };
            copy_prefix(piece.restored, target);
            filled += length;
            if length < piece.length || filled == buffer.len() {
                break;
            }
        }
        Ok(filled)
    }

    #[inline]
    fn is_synthesized(&self, offset: u64) -> bool {
        let piece = self.overlay.first_piece(offset, 1);
        let is_in_place = piece.needs_device() && !piece.is_external && piece.offset == offset;
        self.overlay.is_synthesized(offset) || is_in_place && self.device.is_synthesized(offset)
    }

    #[inline]
    fn is_in_memory(&self) -> bool {
        self.device.is_in_memory()
    }

    #[inline]
    fn memo<'a>(&self, bytes: &'a Self::Bytes) -> Memo<'a> {
        if let Bytes::Lent(lent) = &bytes.0 { self.device.memo(&lent.bytes) } else { Memo::NONE }
    }
}

/// The bytes that a fetch from a [`Replayed`] source returns.
///
/// The underlying source's bytes are passed on without copying, unless the read covers blocks that
/// are not stored contiguously, a block that the replay has changed in memory, or the start of an
/// *escaped* block. An escaped block begins with the jbd2 magic number, which the journal stores as
/// zeros.
#[derive(Clone)]
pub struct ReplayedBytes<B>(Bytes<B>);

#[derive(Clone)]
enum Bytes<B> {
    /// The underlying source's bytes, cut to the requested length. A source may return more than
    /// was requested, and those extra bytes could be stale if the journal has a newer copy of them.
    Lent(WindowBytes<B>),
    Gathered(Vec<u8>),
}

debug_fields!(ReplayedBytes<B>, |bytes| { is_lent: matches!(bytes.0, Bytes::Lent(_)) });

impl<B: AsRef<[u8]>> AsRef<[u8]> for ReplayedBytes<B> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Lent(bytes) => bytes.as_ref(),
            Bytes::Gathered(bytes) => bytes,
        }
    }
}
