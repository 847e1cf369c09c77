//! The limit on repeated block reads, shared by every traversal in the crate.
//!
//! On a valid filesystem, no walk reaches the same tree node, directory block or metadata table
//! twice. A malicious image can point to a few blocks endlessly, so every walk counts the blocks it
//! reads.

#[cfg(feature = "alloc")]
use alloc::collections::BTreeSet;

use crate::error::Fault;

/// Stops an operation that keeps reading the same blocks. The operation may read about twice as
/// many blocks as the source really has, whatever size the superblock claims, and then gets an
/// error. An operation that never repeats a block is never stopped.
#[derive(Clone)]
pub(crate) enum RepeatGuard {
    /// Guards a single walk without allocating, by counting reads per power-of-two band of block
    /// numbers. There are only 2^k block numbers from 2^k up to 2^(k+1), so more reads than that in
    /// the band prove a repeat. The counters cannot tell which block was repeated, so the whole
    /// walk must end. `None` until the first read is counted, which most walks never need.
    Counting(Option<[u32; 32]>),
    /// Guards an operation over many files, by remembering each block read in `seen`. Reading a new
    /// block adds 1 to `repeats_left` and rereading a block subtracts 1, so files that share a few
    /// blocks are still read in full. At 0, only blocks in `seen` are refused, so the operation can
    /// continue with other blocks.
    #[cfg(feature = "alloc")]
    Remembering { seen: BTreeSet<u64>, repeats_left: u64 },
    /// Allows no block to be read twice. Used by operations that modify the blocks they read, where
    /// two owners of one block would corrupt each other's data.
    #[cfg(feature = "alloc")]
    Exclusive(BTreeSet<u64>),
}

impl RepeatGuard {
    pub const fn for_one_walk() -> Self {
        Self::Counting(None)
    }

    /// Creates a guard for many files, with an initial allowance of 256 KiB of repeated reads.
    #[cfg(feature = "alloc")]
    pub fn for_many_files(geometry: crate::geometry::Geometry) -> Self {
        Self::allowing(geometry.blocks_for(256 << 10))
    }

    /// Creates a guard for many files, with an initial allowance of `repeats` repeated block reads.
    #[cfg(feature = "alloc")]
    pub fn allowing(repeats: u64) -> Self {
        Self::Remembering { seen: BTreeSet::new(), repeats_left: repeats }
    }

    /// Fails if [`count`](Self::count) is certain to reject `block`, so that the caller can skip
    /// the read.
    #[inline]
    pub fn allow(&self, block: u64) -> Result<(), Fault> {
        match (self, block) {
            #[cfg(feature = "alloc")]
            (Self::Remembering { seen, repeats_left: 0 }, block) if seen.contains(&block) => {
                Err(Fault::SharedTooOften { block })
            }
            #[cfg(feature = "alloc")]
            (Self::Exclusive(seen), block) if seen.contains(&block) => {
                Err(Fault::CrossLinked { block })
            }
            _ => Ok(()),
        }
    }

    /// Counts a read of a tree node. A single-walk guard counts it only if `may_repeat` is set,
    /// meaning that the node could be reached twice within its own tree.
    #[inline]
    pub fn count_node(&mut self, block: u64, may_repeat: bool) -> Result<(), Fault> {
        match self {
            Self::Counting(_) if !may_repeat => Ok(()),
            _ => self.count(block),
        }
    }

    /// Counts a read of `block`, and fails if that exceeds the allowed number of repeats.
    pub fn count(&mut self, block: u64) -> Result<(), Fault> {
        self.allow(block)?;
        match self {
            Self::Counting(bands) => {
                let band = block.max(1).ilog2();
                // There are no counters for blocks from 2^32 up. Each of their bands would allow at
                // least 2^32 reads, and no walk is that long.
                let Some(count) = bands.get_or_insert_default().get_mut(band as usize) else {
                    return Ok(());
                };
                *count = count.saturating_add(1);
                // The band has `1 << band` blocks. Allow one read more than that, because the resize
                // inode that `make_ext4fs` writes lists a block twice.
                if *count > (1 << band) + 1 {
                    return Err(Fault::CrossLinked { block });
                }
            }
            #[cfg(feature = "alloc")]
            Self::Remembering { seen, repeats_left } => {
                let change = if seen.insert(block) { 1 } else { -1 };
                *repeats_left = repeats_left.saturating_add_signed(change);
            }
            #[cfg(feature = "alloc")]
            Self::Exclusive(seen) => _ = seen.insert(block),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_block_once_and_one_repeat_in_each_band_pass() {
        let mut repeats = RepeatGuard::for_one_walk();
        assert!((1..4096).all(|block| repeats.count(block).is_ok()));
        assert!([1, 2, 700, 4095].into_iter().all(|block| repeats.count(block).is_ok()));
        for block in [1, 1, 2, 700, 700, 4095] {
            assert_eq!(repeats.count(block), Err(Fault::CrossLinked { block }));
        }
    }

    #[cfg(feature = "alloc")]
    #[test]
    fn each_first_read_pays_for_one_repeat() {
        let mut repeats = RepeatGuard::allowing(1);
        let verdicts = [7, 7, 7, 7, 8, 7, 8].map(|block| {
            let is_allowed = repeats.allow(block).is_ok();
            assert_eq!(repeats.count(block).is_ok(), is_allowed);
            is_allowed
        });
        assert_eq!(verdicts, [true, true, true, false, true, true, false]);
    }
}
