//! Reading the whole device for blocks that pass the rules for a node.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use super::Gaps;
use super::map::overlaps;
use super::seed::SeedSolver;
use super::walk::Top;
use crate::checksum::Checksums;
use crate::error::Error;
use crate::geometry::Geometry;
use crate::layout::part;
use crate::source::Source;

/// Enough to make the cost of a read vanish, and little enough to stay in the CPU's cache.
const CHUNK_LEN: usize = 128 << 10;

/// The nodes that were found, by the seed of their checksums; `None` for those that have none.
pub(super) type Groups = BTreeMap<Option<u32>, Vec<Top>>;

pub(super) struct Carver<'a> {
    pub geometry: Geometry,
    /// Whether nodes have checksums; `None` without a superblock to say.
    pub has_checksums: Option<bool>,
    /// The journal, which is full of copies of nodes.
    pub skipped: &'a [Range<u64>],
}

impl Carver<'_> {
    pub fn run<S: Source>(
        &self,
        source: &S,
        gaps: &mut Gaps<S::Error>,
        progress: &mut dyn FnMut(u64),
    ) -> Result<Groups, Error<S::Error>> {
        let (geometry, mut solver, mut groups) = (self.geometry, SeedSolver::new(), Groups::new());
        let (mut buffer, mut next) = (alloc::vec![0; CHUNK_LEN], 0);
        while next < geometry.block_count() {
            let offset = geometry.offset_of(next);
            let length =
                geometry.offset_of(geometry.block_count() - next).min(CHUNK_LEN as u64) as usize;
            let available = source
                .fetch_into(offset, &mut buffer[..length])
                .map_err(|source| Error::Source { offset, length, source })?;
            for bytes in buffer[..available.min(length)].chunks_exact(geometry.block_len()) {
                if let Some((seed, top)) = self.examine(bytes, next, &mut solver) {
                    groups.entry(seed).or_default().push(top);
                }
                next += 1;
            }
            progress(next);
            if available < length {
                // Without a superblock, the block count is only an upper limit.
                if self.has_checksums.is_some() {
                    gaps.note::<()>(Err(Error::Truncated { offset, length, available }))?;
                }
                break;
            }
        }
        Ok(groups)
    }

    fn examine(
        &self,
        bytes: &[u8],
        block: u64,
        solver: &mut SeedSolver,
    ) -> Option<(Option<u32>, Top)> {
        let (top, node) = Top::parse(bytes, block, self.geometry, Checksums::Absent)?;
        if !self.geometry.holds(block, 1) || overlaps(self.skipped, &(block..block + 1)) {
            return None;
        }
        // Without checksums, Linux leaves zeros where the tail would be.
        let stored = node.tail()?.checksum();
        let seed = self
            .has_checksums
            .unwrap_or(stored != 0)
            .then(|| solver.solve(part(bytes, ..node.header().tail_offset()), stored).0);
        Some((seed, top))
    }
}
