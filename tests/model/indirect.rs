//! Builds an indirect block map, one mapped block at a time.

use std::collections::BTreeMap;

use ext4_extents::{Geometry, Root};

use super::sources::Sparse;
use super::{LOGICAL_END, get, put};

pub struct IndirectMap {
    block_size: u64,
    pub i_block: [u8; 60],
    /// The indirect blocks, numbered from 100 in the order of their allocation.
    pub blocks: BTreeMap<u64, Vec<u8>>,
}

impl IndirectMap {
    pub fn new(block_size: u64) -> Self {
        Self { block_size, i_block: [0; 60], blocks: BTreeMap::new() }
    }

    /// Returns the first logical block of the direct, single, double and triple indirect ranges, and the
    /// end of the last.
    pub fn edges(&self) -> [u64; 5] {
        let n = self.block_size / 4;
        [0, 12, 12 + n, 12 + n + n * n, (12 + n + n * n + n * n * n).min(LOGICAL_END)]
    }

    pub fn set(&mut self, logical: u64, physical: u64) {
        let (n, edges) = (self.block_size / 4, self.edges());
        let levels = edges.iter().rposition(|&edge| edge <= logical).unwrap() as u32;
        let digits =
            (0..levels).rev().map(|level| (logical - edges[levels as usize]) / n.pow(level) % n);
        let (mut parent, mut slot) =
            (None, if levels == 0 { logical } else { 11 + u64::from(levels) });
        for digit in digits {
            let mut child = get::<4>(self.bytes(parent), 4 * slot as usize);
            if child == 0 {
                child = 100 + self.blocks.len() as u64;
                self.blocks.insert(child, vec![0; self.block_size as usize]);
                put::<4>(self.bytes(parent), 4 * slot as usize, child);
            }
            (parent, slot) = (Some(child), digit);
        }
        put::<4>(self.bytes(parent), 4 * slot as usize, physical);
    }

    /// Returns the bytes of an indirect block, or of `i_block` if `block` is `None`.
    pub fn bytes(&mut self, block: Option<u64>) -> &mut [u8] {
        block.map_or(&mut self.i_block, |block| self.blocks.get_mut(&block).unwrap())
    }

    pub fn root(&self) -> Root {
        Root::indirect(&self.i_block, Geometry::new(self.block_size as u32, 1 << 31).unwrap())
    }

    pub fn source(&self) -> Sparse<'_> {
        Sparse { chunks: &self.blocks, chunk_size: self.block_size }
    }
}
