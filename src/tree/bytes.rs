//! A file's mapping expressed in bytes rather than blocks.

use core::iter::FusedIterator;
use core::ops::Range;

use super::Runs;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::geometry::Geometry;
use crate::run::{Run, RunKind};
use crate::source::Source;

/// A [`Run`] measured in bytes, like a mapping from Linux's iomap or FIEMAP. Never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ByteRun {
    offset: u64,
    length: u64,
    kind: ByteRunKind,
}

/// Whether a [`ByteRun`] is written, unwritten or a hole. As with [`RunKind`], no variant will be
/// added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ByteRunKind {
    /// The bytes on the device hold the file's data.
    Written {
        /// The run's first byte, counted from the start of the filesystem.
        physical_offset: u64,
    },
    /// The bytes on the device are allocated but stale. The file reads as zeros here.
    Unwritten {
        /// The run's first byte, counted from the start of the filesystem.
        physical_offset: u64,
    },
    /// No blocks are allocated. The file reads as zeros here.
    Hole,
}

impl ByteRun {
    /// Converts `run` to bytes, clipped to the file's byte range `bytes`. The two must overlap.
    #[inline]
    pub(crate) fn new(run: Run, bytes: Range<u64>, geometry: Geometry) -> Self {
        let start = geometry.offset_of(run.logical().into());
        let offset = start.max(bytes.start);
        let on_device = |physical| geometry.offset_of(physical).saturating_add(offset - start);
        let kind = match run.kind() {
            RunKind::Written { physical } => {
                ByteRunKind::Written { physical_offset: on_device(physical) }
            }
            RunKind::Unwritten { physical } => {
                ByteRunKind::Unwritten { physical_offset: on_device(physical) }
            }
            RunKind::Hole => ByteRunKind::Hole,
        };
        Self {
            offset,
            length: geometry.offset_of(run.end()).min(bytes.end).saturating_sub(offset),
            kind,
        }
    }

    /// The file offset of the run's first byte.
    #[must_use]
    pub const fn offset(&self) -> u64 {
        self.offset
    }

    /// The run's length in bytes.
    #[must_use]
    pub const fn length(&self) -> u64 {
        self.length
    }

    /// The file offset just past the run's last byte.
    #[must_use]
    pub const fn end(&self) -> u64 {
        self.offset + self.length
    }

    /// Whether the run is written, unwritten or a hole, along with its offset on the device, if
    /// any.
    #[must_use]
    pub const fn kind(&self) -> ByteRunKind {
        self.kind
    }
}

/// An iterator over the [`ByteRun`]s that cover a range of a file, in order. Ends after the first
/// error.
///
/// ```
/// use ext4_extents::{ByteRunKind, Filesystem};
///
/// let image = std::fs::read("examples/demo.img")?;
/// let run = Filesystem::open(&image[..])?.file("/sparse")?.tree()?.byte_runs(100_000..100_009).next().unwrap()?;
/// let ByteRunKind::Written { physical_offset } = run.kind() else { panic!("it was written") };
/// assert_eq!(&image[physical_offset as usize..][..run.length() as usize], b"Bye world");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "iterators are lazy"]
pub struct ByteRuns<S: Source> {
    pub(super) runs: Runs<S>,
    pub(super) bytes: Range<u64>,
    pub(super) geometry: Geometry,
}

debug_fields!(ByteRuns<S: Source>, |runs| { bytes: runs.bytes });

impl<S: Source<Bytes: Clone, Error: Clone> + Clone> Clone for ByteRuns<S> {
    fn clone(&self) -> Self {
        Self { runs: self.runs.clone(), bytes: self.bytes.clone(), ..*self }
    }
}

impl<S: Source> Iterator for ByteRuns<S> {
    type Item = Result<ByteRun, Error<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some(self.runs.next()?.map(|run| ByteRun::new(run, self.bytes.clone(), self.geometry)))
    }
}

impl<S: Source> FusedIterator for ByteRuns<S> {}
