//! Runs measured in bytes.

use core::iter::FusedIterator;
use core::ops::Range;

use super::Runs;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::geometry::Geometry;
use crate::run::{Run, RunKind};
use crate::source::Source;

/// A [`Run`] in bytes, as Linux's iomap and FIEMAP give it. Never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ByteRun {
    offset: u64,
    length: u64,
    kind: ByteRunKind,
}

/// The state of a [`ByteRun`]. As with [`RunKind`], these three are final.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ByteRunKind {
    /// The bytes on the device are the file's.
    Written {
        /// The run's first byte, counted from the start of the filesystem.
        physical_offset: u64,
    },
    /// The bytes on the device are reserved but stale. The file reads as zeros here.
    Unwritten {
        /// The run's first byte, counted from the start of the filesystem.
        physical_offset: u64,
    },
    /// There is nothing on the device. The file reads as zeros here.
    Hole,
}

impl ByteRun {
    /// The part of `run` within the file's `bytes`, which must share a byte with it.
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

    /// The offset of the first byte in the file.
    #[must_use]
    pub const fn offset(&self) -> u64 {
        self.offset
    }

    /// The number of bytes.
    #[must_use]
    pub const fn length(&self) -> u64 {
        self.length
    }

    /// The offset in the file after the last byte.
    #[must_use]
    pub const fn end(&self) -> u64 {
        self.offset + self.length
    }

    /// The state, and with it the offset on the device.
    #[must_use]
    pub const fn kind(&self) -> ByteRunKind {
        self.kind
    }
}

/// The [`ByteRun`]s that cover a range of a file, in order. The first error is the last item.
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
