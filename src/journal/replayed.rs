//! The replayed filesystem as a source.

use core::ops::{Range, RangeBounds};

use super::overlay::Overlay;
use super::{ReplayedBytes, Report};
use crate::debug::debug_fields;
use crate::run::half_open;
use crate::source::{Handle, Memo, Source};

/// A [`Source`] that reads as another would after its journal had been replayed.
///
/// It keeps where each block's newest copy lies, and reads the copy from the journal when it is
/// needed. Get it from [`Filesystem::source`](crate::Filesystem::source) after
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
    pub(crate) fn new(device: S, external: Option<S>, overlay: Overlay) -> Self {
        Self { device, external, overlay: Handle::new(overlay) }
    }

    /// What the replay did.
    #[must_use]
    pub fn report(&self) -> &Report {
        &self.overlay.report
    }

    /// The physical blocks within `blocks` whose current bytes come from the journal, as ranges in
    /// order. Pass `..` for all of them. Those that fast commits change are among them.
    ///
    /// **The image itself holds stale bytes in these blocks.** They are metadata, and under
    /// `data=journal` file data too. A tool that copies runs by their physical blocks must read
    /// these through this view.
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

    /// The source as it lies, without the replay.
    #[must_use]
    pub const fn get_ref(&self) -> &S {
        &self.device
    }

    /// Gives the source back.
    #[must_use]
    pub fn into_inner(self) -> S {
        self.device
    }
}

impl<S: Source> Source for Replayed<S> {
    type Bytes = ReplayedBytes<S::Bytes>;
    type Error = S::Error;

    #[inline]
    fn fetch(&self, offset: u64, length: usize) -> Result<Self::Bytes, S::Error> {
        self.overlay.over(&self.device, self.external.as_ref()).fetch(offset, length)
    }

    #[inline]
    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, S::Error> {
        self.overlay.over(&self.device, self.external.as_ref()).fetch_into(offset, buffer)
    }

    #[inline]
    fn is_synthesized(&self, offset: u64) -> bool {
        self.overlay.over(&self.device, None).is_synthesized(offset)
    }

    #[inline]
    fn is_in_memory(&self) -> bool {
        self.device.is_in_memory()
    }

    #[inline]
    fn memo<'a>(&self, bytes: &'a Self::Bytes) -> Memo<'a> {
        bytes.lent().map_or(Memo::NONE, |bytes| self.device.memo(bytes))
    }
}
