//! A map that may have parts missing.

use alloc::vec::Vec;
use core::ops::Range;

use crate::run::{LOGICAL_END, Run, RunKind};

/// Logical blocks that are neither in an extent nor lost are holes.
#[derive(Clone, Default)]
pub(super) struct Map {
    /// In logical order.
    pub extents: Vec<Run>,
    /// In order, and apart from the extents.
    pub lost: Vec<Range<u64>>,
    /// The physical blocks of the nodes that the extents came from.
    pub nodes: Vec<u64>,
}

impl Map {
    /// The logical block after the last extent.
    pub fn end(&self) -> u64 {
        self.extents.last().map_or(0, Run::end)
    }

    /// The number of blocks in all extents.
    pub fn mapped(&self) -> u64 {
        self.extents.iter().map(Run::length).sum()
    }

    /// The physical blocks of each extent.
    pub fn data(&self) -> impl Iterator<Item = Range<u64>> {
        self.extents.iter().filter_map(|extent| match extent.kind() {
            RunKind::Written { physical } | RunKind::Unwritten { physical } => {
                Some(physical..physical + extent.length())
            }
            RunKind::Hole => None,
        })
    }

    /// The physical blocks of each written extent.
    pub fn written(&self) -> impl Iterator<Item = Range<u64>> {
        let is_written = |extent: &Run| matches!(extent.kind(), RunKind::Written { .. });
        self.data().zip(&self.extents).filter(move |pair| is_written(pair.1)).map(|pair| pair.0)
    }

    /// The run that starts at `block`, or the lost range that holds it.
    pub fn lookup(&self, block: u32) -> Result<Run, Range<u64>> {
        let lost = self.lost.get(self.lost.partition_point(|lost| lost.end <= block.into()));
        if let Some(lost) = lost.filter(|lost| lost.start <= block.into()) {
            return Err(lost.clone());
        }
        let extent =
            self.extents.get(self.extents.partition_point(|run| run.end() <= block.into()));
        Ok(extent.and_then(|extent| extent.rest_from(block)).unwrap_or_else(|| {
            let next = [lost.map(|lost| lost.start), extent.map(|run| run.logical().into())];
            Run::hole(block, next.into_iter().flatten().min().unwrap_or(LOGICAL_END))
        }))
    }

    /// Adds a lost range behind all that the map holds.
    pub fn lose(&mut self, blocks: Range<u64>) {
        match self.lost.last_mut() {
            _ if blocks.is_empty() => {}
            Some(last) if last.end >= blocks.start => last.end = last.end.max(blocks.end),
            _ => self.lost.push(blocks),
        }
    }

    /// Ends the lost ranges at `block`, where the next part of the map will start.
    pub fn stop_losing_at(&mut self, block: u64) {
        self.lost.truncate(self.lost.partition_point(|lost| lost.start < block));
        if let Some(last) = self.lost.last_mut() {
            last.end = last.end.min(block);
        }
    }

    /// Adds a map that lies behind all that this one holds.
    pub fn append(&mut self, later: Self) {
        self.extents.extend(later.extents);
        self.nodes.extend(later.nodes);
        later.lost.into_iter().for_each(|lost| self.lose(lost));
    }
}

/// The same blocks in order, with ranges that touch or overlap joined.
pub(super) fn joined(ranges: impl Iterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut ranges: Vec<_> = ranges.collect();
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    ranges
}

/// Whether any of the [`joined`] `ranges` overlaps `blocks`.
pub(super) fn overlaps(ranges: &[Range<u64>], blocks: &Range<u64>) -> bool {
    let next = ranges.get(ranges.partition_point(|range| range.end <= blocks.start));
    next.is_some_and(|range| range.start < blocks.end)
}
