//! Detects, without a heap, that a walk is reading the same blocks over and over.

use crate::error::Fault;

/// Counts the blocks that a walk reads, where a sound filesystem would never name one twice.
///
/// It keeps one counter for each power of two. There are only 2^k block numbers from 2^k up to
/// 2^(k+1), so more reads than that in this band prove that a block was repeated. A sound walk is
/// therefore never stopped, and a hostile one is stopped before it has read twice the blocks that
/// the source really has, whatever size the superblock claims.
#[derive(Clone, Default)]
pub(crate) struct RepeatGuard {
    /// Zeroed on first use, because most walks never count anything.
    bands: Option<[u32; 32]>,
}

impl RepeatGuard {
    /// Counts a block that was read, and fails if that proves a repeat.
    pub fn count(&mut self, block: u64) -> Result<(), Fault> {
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
        let mut repeats = RepeatGuard::default();
        assert!((1..4096).all(|block| repeats.count(block).is_ok()));
        for block in [1, 1, 2, 700, 700, 4095] {
            assert_eq!(repeats.count(block), Err(Fault::CrossLinked { block }));
        }
    }
}
