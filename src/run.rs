//! Runs: the answer to "where is this logical block?".

use core::fmt;
use core::hint::select_unpredictable;
use core::ops::Range;

/// One past the last logical block of any file.
pub(crate) const LOGICAL_END: u64 = 1 << 32;

/// Consecutive logical blocks in one state that, unless they are a hole, are consecutive on the
/// device too. Never empty.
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

/// The state of a [`Run`]. These three are final, so match them exhaustively.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RunKind {
    /// The blocks hold the file's data.
    Written {
        /// The run's first block on the device.
        physical: u64,
    },
    /// The blocks are reserved but hold stale bytes. The file reads as zeros here.
    Unwritten {
        /// The run's first block on the device.
        physical: u64,
    },
    /// There are no blocks. The file reads as zeros here.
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

    /// The first logical block.
    #[inline]
    #[must_use]
    pub const fn logical(&self) -> u32 {
        self.logical
    }

    /// The number of blocks: at least 1, and 2<sup>32</sup> for a file that is all hole.
    #[inline]
    #[must_use]
    pub const fn length(&self) -> u64 {
        self.length
    }

    /// The logical block after the last, at most 2<sup>32</sup>.
    #[inline]
    #[must_use]
    pub const fn end(&self) -> u64 {
        self.logical as u64 + self.length
    }

    /// The logical block at which the next run starts; `None` after the last run of all.
    #[inline]
    #[must_use]
    pub fn next_logical(&self) -> Option<u32> {
        self.end().try_into().ok()
    }

    /// The state, and with it the physical block.
    #[inline]
    #[must_use]
    pub const fn kind(&self) -> RunKind {
        self.kind
    }

    /// The blocks on the device, unless the run is a hole.
    pub(crate) const fn physical_range(&self) -> Option<Range<u64>> {
        match self.kind {
            RunKind::Written { physical } | RunKind::Unwritten { physical } => {
                Some(physical..physical + self.length)
            }
            RunKind::Hole => None,
        }
    }

    /// The rest of the run from `block` on, if the run holds it.
    #[inline]
    pub(crate) fn rest_from(self, block: u32) -> Option<Self> {
        let skipped = u64::from(block).wrapping_sub(self.logical.into());
        (skipped < self.length)
            .then(|| Self::new(block, self.length - skipped, self.kind.advanced(skipped)))
    }

    /// The run at `block`, given the last extent that starts at or before it, and where the next
    /// one starts.
    #[inline]
    pub(crate) fn between(extent: Self, block: u32, next_start: u64) -> Self {
        let hole = Self::hole(block, next_start);

        let skipped = u64::from(block.wrapping_sub(extent.logical));
        // In a sparse file a branch here would be mispredicted half the time.
        let is_inside = skipped < extent.length;
        let length =
            select_unpredictable(is_inside, extent.length.wrapping_sub(skipped), hole.length);
        Self::new(
            block,
            length,
            select_unpredictable(is_inside, extent.kind.advanced(skipped), hole.kind),
        )
    }

    /// The run without the blocks from `end` on, which must lie after its first.
    #[inline]
    pub(crate) fn clipped(self, end: u64) -> Self {
        Self { length: self.end().min(end) - u64::from(self.logical), ..self }
    }

    /// Both runs as one, if `next` continues this one, in the file and on the device.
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

/// A range of logical blocks, in words.
pub(crate) struct DisplayBlocks<'a>(pub &'a Range<u64>);

impl fmt::Display for DisplayBlocks<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self.0 {
            Range { start, end: LOGICAL_END } => write!(f, "logical blocks from {start} on"),
            Range { start, end } => write!(f, "logical blocks {start} to {}", end - 1),
        }
    }
}
