//! Runs: the mapping from a range of logical blocks to physical blocks or to a hole.

use core::fmt;
use core::hint::select_unpredictable;
use core::ops::Range;

/// One past the last logical block of any file.
pub(crate) const LOGICAL_END: u64 = 1 << 32;

/// A range of consecutive logical blocks that are all written, all unwritten or all a hole. Unless
/// they are a hole, the blocks are physically contiguous too. Never empty.
///
/// ```
/// use ext4_extents::{Filesystem, RunKind};
///
/// let image = std::fs::read("examples/demo.img")?;
/// let run = Filesystem::open(&image[..])?.file("/sparse")?.tree()?.lookup(24)?;
/// assert_eq!((run.logical(), run.length(), run.end()), (24, 73, 97));
/// assert_eq!(run.kind(), RunKind::Hole);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Run {
    logical: u32,
    length: u64,
    kind: RunKind,
}

/// Whether a [`Run`] is written, unwritten or a hole. No variant will be added, so match
/// exhaustively.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RunKind {
    /// The blocks hold the file's data.
    Written {
        /// The run's first block on the device.
        physical: u64,
    },
    /// The blocks are allocated but hold stale bytes. The file reads as zeros here.
    Unwritten {
        /// The run's first block on the device.
        physical: u64,
    },
    /// No blocks are allocated. The file reads as zeros here.
    Hole,
}

impl Run {
    #[inline]
    pub(crate) const fn new(logical: u32, length: u64, kind: RunKind) -> Self {
        Self { logical, length, kind }
    }

    #[inline]
    pub(crate) const fn hole(logical: u32, end: u64) -> Self {
        Self::new(logical, end.saturating_sub(logical as u64), RunKind::Hole)
    }

    /// The first logical block of the run.
    #[inline]
    #[must_use]
    pub const fn logical(&self) -> u32 {
        self.logical
    }

    /// The run's length in blocks: at least 1, and 2<sup>32</sup> for a file that is one single
    /// hole.
    #[inline]
    #[must_use]
    pub const fn length(&self) -> u64 {
        self.length
    }

    /// The logical block just past the end of the run, at most 2<sup>32</sup>.
    #[inline]
    #[must_use]
    pub const fn end(&self) -> u64 {
        self.logical as u64 + self.length
    }

    /// The logical block at which the next run starts; `None` if this run ends at block
    /// 2<sup>32</sup>.
    #[inline]
    #[must_use]
    pub fn next_logical(&self) -> Option<u32> {
        self.end().try_into().ok()
    }

    /// Whether the run is written, unwritten or a hole, along with its first physical block, if
    /// any.
    #[inline]
    #[must_use]
    pub const fn kind(&self) -> RunKind {
        self.kind
    }

    /// The run's physical blocks; `None` for a hole.
    pub(crate) const fn physical_range(&self) -> Option<Range<u64>> {
        match self.kind {
            RunKind::Written { physical } | RunKind::Unwritten { physical } => {
                Some(physical..physical + self.length)
            }
            RunKind::Hole => None,
        }
    }

    /// The part of the run from logical `block` onwards; `None` if the run does not contain
    /// `block`.
    #[inline]
    pub(crate) fn rest_from(self, block: u32) -> Option<Self> {
        let skipped = u64::from(block).wrapping_sub(self.logical.into());
        (skipped < self.length)
            .then(|| Self::new(block, self.length - skipped, self.kind.advanced(skipped)))
    }

    /// Returns the run that starts at `block`: the rest of `extent`, or else the hole up to
    /// `next_start`. `extent` is the last extent that starts at or before `block`, and `next_start`
    /// is where the following extent starts.
    #[inline]
    pub(crate) fn between(extent: Self, block: u32, next_start: u64) -> Self {
        let hole = Self::hole(block, next_start);

        let skipped = u64::from(block.wrapping_sub(extent.logical));
        // Compute both answers and select one without a branch. In a sparse file, `block` is as
        // likely to be in a hole as in the extent, so a branch would be mispredicted half the time.
        let is_inside = skipped < extent.length;
        let length =
            select_unpredictable(is_inside, extent.length.wrapping_sub(skipped), hole.length);
        Self::new(
            block,
            length,
            select_unpredictable(is_inside, extent.kind.advanced(skipped), hole.kind),
        )
    }

    /// Truncates the run at logical block `end`, which must be greater than the run's first block.
    #[inline]
    pub(crate) fn clipped(self, end: u64) -> Self {
        Self { length: self.end().min(end) - u64::from(self.logical), ..self }
    }

    /// Merges the two runs, if `next` is of the same kind and directly follows `self` both
    /// logically and physically.
    #[inline]
    pub(crate) fn joined(self, next: Self) -> Option<Self> {
        (self.end() == next.logical.into() && self.kind.advanced(self.length) == next.kind)
            .then_some(Self { length: self.length + next.length, ..self })
    }
}

impl RunKind {
    #[inline]
    const fn advanced(self, blocks: u64) -> Self {
        match self {
            Self::Written { physical } => Self::Written { physical: physical + blocks },
            Self::Unwritten { physical } => Self::Unwritten { physical: physical + blocks },
            Self::Hole => Self::Hole,
        }
    }
}

/// Formats a range of logical blocks for an error message.
pub(crate) struct DisplayBlocks<'a>(pub &'a Range<u64>);

impl fmt::Display for DisplayBlocks<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self.0 {
            Range { start, end: LOGICAL_END } => write!(f, "logical blocks from {start} on"),
            Range { start, end } => write!(f, "logical blocks {start} to {}", end - 1),
        }
    }
}
