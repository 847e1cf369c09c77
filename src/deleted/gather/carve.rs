//! Carving: scans the whole device for blocks that are valid extent nodes.

use alloc::vec::Vec;

use super::seed::SeedSolver;
use super::walk::Top;
use crate::checksum::Checksums;
use crate::deleted::blocks::BlockSet;
use crate::deleted::gaps::Gaps;
use crate::error::Error;
use crate::geometry::Geometry;
use crate::journal::CHUNK_LEN;
use crate::layout::part;
use crate::ranges::alone;
use crate::source::{Source, fill_exact};

/// A block that carving found to be a valid extent node.
#[derive(Clone, Copy)]
pub(super) struct CarvedNode {
    /// The inode seed recovered from the node's checksum, or `None` if the node has no checksum.
    pub seed: Option<u32>,
    pub top: Top,
}

pub(super) struct Carver {
    pub geometry: Geometry,
    /// Whether extent nodes have checksums, or `None` if there is no superblock to tell.
    pub has_checksums: Option<bool>,
    /// The blocks to ignore: those of the journal, which is full of copies of nodes.
    pub skipped: BlockSet,
}

impl Carver {
    /// Scans the device, and returns the nodes sorted by seed and then by block.
    pub fn run<S: Source>(
        &self,
        source: &S,
        gaps: &mut Gaps<S::Error>,
        progress: &mut dyn FnMut(u64),
    ) -> Result<Vec<CarvedNode>, Error<S::Error>> {
        let (geometry, mut solver, mut nodes) = (self.geometry, SeedSolver::new(), Vec::new());
        let (mut buffer, mut next) = (alloc::vec![0; CHUNK_LEN], 0);
        while next < geometry.block_count() {
            let rest = geometry.offset_of(geometry.block_count() - next);
            let chunk = &mut buffer[..rest.min(CHUNK_LEN as u64) as usize];
            let outcome = fill_exact(source, geometry.offset_of(next), chunk);
            let available = match outcome {
                Ok(()) => chunk.len(),
                Err(Error::Truncated { available, .. }) => available,
                Err(error) => return Err(error),
            };
            for bytes in chunk[..available].chunks_exact(geometry.block_len()) {
                nodes.extend(self.examine(bytes, next, &mut solver));
                next += 1;
            }
            progress(next);
            if outcome.is_err() {
                // Without a superblock, the block count is only an upper limit.
                if self.has_checksums.is_some() {
                    gaps.note(outcome)?;
                }
                break;
            }
        }
        nodes.sort_unstable_by_key(|node: &CarvedNode| (node.seed, node.top.block));
        Ok(nodes)
    }

    fn examine(&self, bytes: &[u8], block: u64, solver: &mut SeedSolver) -> Option<CarvedNode> {
        let (top, node) = Top::parse(bytes, block, self.geometry, Checksums::Absent)?;
        if !self.geometry.holds(block, 1) || self.skipped.overlaps(&alone(block)) {
            return None;
        }
        // Without `metadata_csum`, Linux leaves zeros where `ext4_extent_tail` would be.
        let stored = node.tail()?.checksum();
        let seed = self
            .has_checksums
            .unwrap_or(stored != 0)
            .then(|| solver.solve(part(bytes, ..node.header().tail_offset()), stored).0);
        Some(CarvedNode { seed, top })
    }
}
