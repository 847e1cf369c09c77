//! The result of a replay: a map from each journalled filesystem block to its newest copy.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use super::Report;
use super::ledger::LoggedCopy;
use super::log::Log;
use crate::buckets::Buckets;
use crate::geometry::Geometry;
use crate::layout::part;
use crate::ranges::joined;

/// Maps the blocks that the journal supersedes to their newest copies, and holds the replay's
/// report. Stores only the locations of journalled blocks, not their contents or a source.
#[derive(Clone)]
pub(crate) struct Overlay {
    pub report: Report,
    geometry: Geometry,
    is_external: bool,
    /// The blocks that the journal or a patch replaces, as runs sorted by filesystem block number.
    runs: Vec<CopyRun>,
    /// An index that speeds up the search in `runs` for the first run that ends after a given
    /// block.
    buckets: Buckets,
    patches: Patches,
}

/// The block contents that the replay has computed itself, by block number. They exist only in
/// memory.
pub(super) type Patches = BTreeMap<u64, Patch>;

#[derive(Clone)]
pub(super) struct Patch {
    pub bytes: Vec<u8>,
    /// Whether fast-commit replay chose the block's location, as well as computing its contents. On
    /// disk, such a block is free or holds something else.
    pub is_synthesized: bool,
}

/// Consecutive filesystem blocks whose newest copies are also consecutive in the journal.
#[derive(Clone, Copy)]
struct CopyRun {
    home: u64,
    block: u64,
    length: u32,
    kind: CopyKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CopyKind {
    Plain,
    /// The run's first block is escaped (its jbd2 magic number is zeroed). The others are not.
    Escaped,
    /// A single block whose contents come from a [`Patch`].
    Patched,
}

/// The location of one part of a read from the replayed filesystem. The part is contiguous on the
/// filesystem's device, on the external journal's device, or in an in-memory patch.
#[derive(Clone, Copy)]
pub(crate) struct OverlayPiece<'a> {
    pub offset: u64,
    pub length: usize,
    /// Whether `offset` refers to the external journal's device, not the filesystem's.
    pub is_external: bool,
    /// The bytes to use instead of the device's at the start of the piece: either a block that the
    /// replay computed in memory, or the jbd2 magic number of an escaped block, which the journal
    /// stores as zeros. Empty if the device's bytes are correct as they are.
    pub restored: &'a [u8],
}

impl OverlayPiece<'_> {
    pub fn needs_device(&self) -> bool {
        self.restored.len() < self.length
    }
}

impl CopyRun {
    fn end(&self) -> u64 {
        self.home.saturating_add(self.length.into())
    }
}

impl Overlay {
    pub fn empty(geometry: Geometry) -> Self {
        let (runs, buckets, patches) = Default::default();
        Self { report: Report::NOTHING, geometry, is_external: false, runs, buckets, patches }
    }

    /// Builds the overlay. `copies` must be sorted by filesystem block, with one copy for each
    /// block. A patch overrides the copy of the same block.
    pub(super) fn new(
        log: &Log,
        copies: impl Iterator<Item = LoggedCopy>,
        patches: Patches,
    ) -> Self {
        let mut runs = Vec::<CopyRun>::new();
        let copies = copies.filter(|copy| !patches.contains_key(&copy.home));
        for LoggedCopy { home, block, is_escaped, .. } in copies {
            match runs.last_mut() {
                Some(run)
                    if !is_escaped
                        && (run.end(), run.block + u64::from(run.length)) == (home, block) =>
                {
                    run.length += 1;
                }
                _ => {
                    let kind = if is_escaped { CopyKind::Escaped } else { CopyKind::Plain };
                    runs.push(CopyRun { home, block, length: 1, kind });
                }
            }
        }
        let patched = |&home| CopyRun { home, block: home, length: 1, kind: CopyKind::Patched };
        runs.extend(patches.keys().map(patched));
        runs.sort_unstable_by_key(|run| run.home);
        runs.shrink_to_fit();
        let buckets = Buckets::new(&runs, CopyRun::end);
        Self { is_external: log.is_external, runs, buckets, patches, ..Self::empty(log.geometry) }
    }

    pub(super) fn with_report(self, report: Report) -> Self {
        let blocks = self.runs.iter().map(|run| u64::from(run.length)).sum();
        Self { report: Report { blocks, ..report }, ..self }
    }

    /// Whether the byte at `offset` is in a block that fast-commit replay synthesized.
    #[inline]
    pub fn is_synthesized(&self, offset: u64) -> bool {
        self.patches.get(&self.geometry.block_at(offset)).is_some_and(|patch| patch.is_synthesized)
    }

    /// Returns the entries of `runs` that contain filesystem block `block` or come after it.
    #[inline(always)]
    fn runs_from(&self, block: u64) -> &[CopyRun] {
        &self.runs[self.buckets.count_up_to(&self.runs, CopyRun::end, block)..]
    }

    /// Returns the parts of `blocks` that are journalled or patched, in order, with adjacent ranges
    /// merged.
    pub fn superseded(&self, blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let parts = (self.runs_from(blocks.start).iter())
            .map(move |run| run.home.max(blocks.start)..run.end().min(blocks.end));
        joined(parts.take_while(|part| !part.is_empty()), 0)
    }

    /// Locates the first contiguous piece of the `length` bytes at `offset` in the replayed
    /// filesystem.
    #[inline]
    pub fn first_piece(&self, offset: u64, length: usize) -> OverlayPiece<'_> {
        let at_home = OverlayPiece { offset, length, is_external: false, restored: &[] };
        let block = self.geometry.block_at(offset);
        let Some(run) = self.runs_from(block).first() else { return at_home };
        let up_to = |block| {
            let room = self.geometry.offset_of(block) - offset;
            usize::try_from(room).map_or(length, |room| room.min(length))
        };
        if block < run.home {
            return OverlayPiece { length: up_to(run.home), ..at_home };
        }
        let within = offset - self.geometry.offset_of(run.home);
        let restored = match run.kind {
            CopyKind::Plain => &[],
            CopyKind::Escaped => &super::raw::MAGIC[..],
            CopyKind::Patched => self.patches.get(&run.home).map_or(&[][..], |patch| &patch.bytes),
        };
        OverlayPiece {
            offset: self.geometry.offset_of(run.block).saturating_add(within),
            length: up_to(run.end()),
            is_external: self.is_external,
            restored: part(restored, usize::try_from(within).unwrap_or(usize::MAX)..),
        }
    }

    /// Splits the `length` bytes at `offset` in the replayed filesystem into contiguous pieces, in
    /// order.
    pub fn pieces(
        &self,
        mut offset: u64,
        mut length: usize,
    ) -> impl Iterator<Item = OverlayPiece<'_>> {
        core::iter::from_fn(move || {
            let piece = Some(self.first_piece(offset, length)).filter(|piece| piece.length > 0)?;
            offset = offset.saturating_add(piece.length as u64);
            length -= piece.length;
            Some(piece)
        })
    }
}
