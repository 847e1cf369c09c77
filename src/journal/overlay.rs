//! The result of a replay: where each block's newest copy lies.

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

/// The blocks that the journal supersedes, and the report. It holds no source and no copies.
#[derive(Clone)]
pub(crate) struct Overlay {
    pub report: Report,
    geometry: Geometry,
    is_external: bool,
    /// In order of their homes.
    runs: Vec<CopyRun>,
    /// Over the ends of the runs.
    buckets: Buckets,
    patches: Patches,
}

/// By block, the contents that the replay has worked out itself. They lie nowhere but in memory.
pub(super) type Patches = BTreeMap<u64, Patch>;

#[derive(Clone)]
pub(super) struct Patch {
    pub bytes: Vec<u8>,
    /// The replay has also chosen the block. On the disk, it is free or holds something else.
    pub is_made_up: bool,
}

/// Consecutive filesystem blocks whose newest copies are consecutive too.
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
    /// The first copy is escaped. No other is.
    Escaped,
    /// One block, which has a [`Patch`].
    Patched,
}

/// Bytes of the replayed filesystem that are consecutive on one device, or in memory.
#[derive(Clone, Copy)]
pub(crate) struct OverlayPiece<'a> {
    pub offset: u64,
    pub length: usize,
    /// The offset is one in the external journal.
    pub is_external: bool,
    /// The bytes that belong at the piece's start in place of those on the device: a patch, or the
    /// journal's magic number, which is logged as zeros where a block starts with it.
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

    /// `copies` are in order of their homes, with one for each. A patch takes a copy's place.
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

    /// Whether the byte at `offset` lies in a block that the replay has made up.
    #[inline]
    pub fn is_made_up(&self, offset: u64) -> bool {
        self.patches.get(&self.geometry.block_at(offset)).is_some_and(|patch| patch.is_made_up)
    }

    /// The runs that end after `block`.
    #[inline(always)]
    fn runs_from(&self, block: u64) -> &[CopyRun] {
        &self.runs[self.buckets.count_up_to(&self.runs, CopyRun::end, block)..]
    }

    /// The parts of `blocks` that have a copy, in order, with neighbours joined.
    pub fn superseded(&self, blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let parts = (self.runs_from(blocks.start).iter())
            .map(move |run| run.home.max(blocks.start)..run.end().min(blocks.end));
        joined(parts.take_while(|part| !part.is_empty()), 0)
    }

    /// Where the first of the `length` bytes at `offset` of the replayed filesystem lie.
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

    /// Where all of those bytes lie, in order.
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
