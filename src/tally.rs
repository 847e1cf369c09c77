//! Proof, without a heap, that a walk is going over the same blocks again.

use crate::error::Fault;

/// Counts the blocks that a walk reads and that must all be different.
///
/// There are only 2^k block numbers from 2^k up to 2^(k+1). More reads than that in the band
/// prove a repeat. So no sound walk is stopped, and no other reads more than twice the blocks that
/// the source really has, whatever the superblock claims. Part of a walk that passes also passes,
/// so lookups agree with iteration.
#[derive(Clone, Default)]
pub(crate) struct Tally {
    /// Set up on first use: most walks never count anything.
    bands: Option<[u32; 32]>,
}

impl Tally {
    /// Counts a block that was read.
    pub fn record(&mut self, block: u64) -> Result<(), Fault> {
        let band = block.max(1).ilog2();
        // No walk is long enough to overfill a band from 2^32 up.
        let Some(count) = self.bands.get_or_insert_default().get_mut(band as usize) else {
            return Ok(());
        };
        *count = count.saturating_add(1);
        if *count > 1 << band { Err(Fault::CrossLinked { block }) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_block_once_passes_and_any_more_does_not() {
        let mut tally = Tally::default();
        assert!((1..4096).all(|block| tally.record(block).is_ok()));
        for block in [1, 1, 2, 700, 700, 4095] {
            assert_eq!(tally.record(block), Err(Fault::CrossLinked { block }));
        }
    }
}
