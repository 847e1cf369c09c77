//! The recovered block map of a deleted file, which may have parts missing.

use alloc::vec::Vec;
use core::ops::Range;

use super::blocks::BlockSet;
use crate::ranges::alone;
use crate::run::{LOGICAL_END, Run, RunKind};

/// A recovered map from logical to physical blocks. Logical blocks that are neither in an extent
/// nor lost are holes.
#[derive(Clone, Default)]
pub(super) struct Map {
    /// The recovered extents, in logical order.
    pub extents: Vec<Run>,
    /// The logical ranges whose mapping is unknown. They are sorted, and overlap no extent.
    pub lost: Vec<Range<u64>>,
    /// The tree nodes from which the extents were read.
    pub nodes: Vec<MapNode>,
}

#[derive(Clone)]
pub(super) struct MapNode {
    pub block: u64,
    /// The logical blocks that the node covers.
    pub logical: Range<u64>,
    /// Whether the node was read from the journal rather than from its own block.
    pub is_journalled: bool,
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
        self.extents.iter().filter_map(Run::physical_range)
    }

    /// The physical blocks of each extent and node.
    pub fn blocks(&self) -> impl Iterator<Item = Range<u64>> {
        self.data().chain(self.nodes.iter().map(|node| alone(node.block)))
    }

    /// The physical blocks of each written extent.
    pub fn written(&self) -> impl Iterator<Item = Range<u64>> {
        let is_written = |extent: &Run| matches!(extent.kind(), RunKind::Written { .. });
        self.data().zip(&self.extents).filter(move |pair| is_written(pair.1)).map(|pair| pair.0)
    }

    /// Returns the run that starts at logical `block`, or as `Err` the lost range that contains it.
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

    /// Marks the logical `blocks` as lost, meaning that their mapping is unknown. They must come after
    /// everything already in the map.
    pub fn lose(&mut self, blocks: Range<u64>) {
        match self.lost.last_mut() {
            _ if blocks.is_empty() => {}
            Some(last) if last.end >= blocks.start => last.end = last.end.max(blocks.end),
            _ => self.lost.push(blocks),
        }
    }

    /// Cuts the lost ranges off at logical `block`, where the next part of the map will start.
    pub fn stop_losing_at(&mut self, block: u64) {
        self.lost.truncate(self.lost.partition_point(|lost| lost.start < block));
        if let Some(last) = self.lost.last_mut() {
            last.end = last.end.min(block);
        }
    }

    /// Marks the `logical` blocks as lost, together with the whole of any extent that overlaps
    /// them.
    pub fn cut(&mut self, logical: &BlockSet) {
        let range_of = |extent: &Run| extent.logical().into()..extent.end();
        let cut = self.extents.extract_if(.., |extent| logical.overlaps(&range_of(extent)));
        let lost = cut.map(|extent| range_of(&extent)).chain(logical.0.iter().cloned());
        self.lost = BlockSet::from_iter(lost.chain(self.lost.drain(..))).0;
        self.nodes.retain(|node| !logical.covers(&node.logical));
    }

    /// Appends the map `later`, whose logical blocks must come after everything already in this
    /// map.
    pub fn append(&mut self, later: Self) {
        if self.nodes.is_empty() && self.extents.is_empty() {
            (self.extents, self.nodes) = (later.extents, later.nodes);
        } else {
            self.extents.extend(later.extents);
            self.nodes.extend(later.nodes);
        }
        later.lost.into_iter().for_each(|lost| self.lose(lost));
    }
}
