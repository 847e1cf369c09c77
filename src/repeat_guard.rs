//! The one bound on repeated work.
//!
//! On a sound filesystem, no walk reaches a node, a directory block or a table twice. In a hostile
//! image a few blocks can be named without end, so every walk counts what it reads.

#[cfg(feature = "alloc")]
use alloc::collections::BTreeSet;

use crate::error::Fault;

/// Lets a job read about twice the blocks that the source really has, whatever size the superblock
/// claims, and then gives an error. A job that repeats no block is never stopped.
#[derive(Clone)]
pub(crate) enum RepeatGuard {
    /// For one walk, with no heap. There are only 2^k block numbers from 2^k up to 2^(k+1), so more
    /// reads than that in this band prove a repeat. It is not known of which block, so the walk
    /// must end. `None` until the first count, which most walks never need.
    Counting(Option<[u32; 32]>),
    /// For a job over many files. Each first read pays for one repeat, so a little sharing is
    /// followed in full. Only repeats are refused, so the job can go on.
    #[cfg(feature = "alloc")]
    Remembering { seen: BTreeSet<u64>, repeats_left: u64 },
    /// For a job that rewrites the blocks that it reads, so that two owners would spoil each other.
    /// Allows no repeat.
    #[cfg(feature = "alloc")]
    Exclusive(BTreeSet<u64>),
}

impl RepeatGuard {
    pub const fn for_one_walk() -> Self {
        Self::Counting(None)
    }

    /// A guard for many files, which allows 256 KiB of repeats before any are paid for.
    #[cfg(feature = "alloc")]
    pub fn for_many_files(geometry: crate::geometry::Geometry) -> Self {
        Self::allowing(geometry.blocks_for(256 << 10))
    }

    /// A guard for many files, which allows this many repeats before any are paid for.
    #[cfg(feature = "alloc")]
    pub fn allowing(repeats: u64) -> Self {
        Self::Remembering { seen: BTreeSet::new(), repeats_left: repeats }
    }

    /// Fails if [`count`](Self::count) is sure to, which saves the read.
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

    /// Counts a tree's node. A guard for one walk skips it, unless it `may_repeat` in its own tree.
    #[inline]
    pub fn count_node(&mut self, block: u64, may_repeat: bool) -> Result<(), Fault> {
        match self {
            Self::Counting(_) if !may_repeat => Ok(()),
            _ => self.count(block),
        }
    }

    /// Counts a block that was read, and fails if that is one repeat too many.
    pub fn count(&mut self, block: u64) -> Result<(), Fault> {
        self.allow(block)?;
        match self {
            Self::Counting(bands) => {
                let band = block.max(1).ilog2();
                // No walk is long enough to overfill a band from 2^32 up.
                let Some(count) = bands.get_or_insert_default().get_mut(band as usize) else {
                    return Ok(());
                };
                *count = count.saturating_add(1);
                // One repeat is let through: the resize inode of `make_ext4fs` lists a block twice.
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
