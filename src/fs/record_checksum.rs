//! The checksum of an inode.

use core::array::from_fn;
use core::ops::Range;

use super::fields::{array_at, part, split_u32_at};
use super::record::Record;
use super::superblock::Superblock;
use crate::checksum::{Checksums, InodeSeed, crc32c_each, inode_identity};
use crate::error::Fault;

const CHECKSUM_LOW: usize = 0x7C;
const CHECKSUM_HIGH: usize = 0x82;
/// The two 8-byte words that hold those halves.
const CHECKSUM_WORDS: Range<usize> = 0x78..0x88;

/// The seeds of several inodes, and the checksums that their bytes give.
pub(super) struct Sums<const N: usize> {
    seeds: [u32; N],
    sums: [u32; N],
}

impl Record<'_> {
    /// Computes the checksums of several inodes together, which is faster than one by one. `None`
    /// if there are none to verify.
    #[inline]
    pub fn sum_all<const N: usize>(
        records: &[Self; N],
        superblock: &Superblock,
    ) -> Option<Sums<N>> {
        let seed = superblock.seed_to_verify()?;
        let identities: [_; N] =
            from_fn(|at| inode_identity(records[at].number, records[at].generation()));
        let blanked: [_; N] = from_fn(|at| records[at].words_with_checksum_blanked());
        let Range { start, end } = CHECKSUM_WORDS;
        let blanked_len = end.min(records[0].bytes.len()).saturating_sub(start);

        let mut seeds = [seed.0; N];
        crc32c_each(&mut seeds, &from_fn(|at| &identities[at][..]));
        let mut sums = seeds;
        crc32c_each(&mut sums, &from_fn(|at| &records[at].base[..start]));
        crc32c_each(&mut sums, &from_fn(|at| &blanked[at].as_flattened()[..blanked_len]));
        crc32c_each(&mut sums, &from_fn(|at| part(records[at].bytes, end..)));
        Some(Sums { seeds, sums })
    }

    /// Verifies the inode, which was number `at` in [`Self::sum_all`], and says how to treat the
    /// checksums of its blocks.
    #[inline]
    pub fn verify_checksum<const N: usize>(
        &self,
        sums: Option<&Sums<N>>,
        at: usize,
    ) -> Result<Checksums, Fault> {
        let Some(Sums { seeds, sums }) = sums else {
            return Ok(if self.superblock.seed.is_some() {
                Checksums::Ignore
            } else {
                Checksums::Absent
            });
        };
        let bits = if self.superblock.is_made_for_linux { self.checksum_bits() } else { 0 };
        Fault::compare_sums(
            split_u32_at(self.bytes, CHECKSUM_LOW, CHECKSUM_HIGH) & bits,
            sums[at] & bits,
        )?;
        Ok(Checksums::Verify(InodeSeed(seeds[at])))
    }

    /// The high half of the checksum is stored only if the extra fields reach it.
    #[inline]
    fn checksum_bits(&self) -> u32 {
        if self.extra_len() >= 4 { u32::MAX } else { 0xFFFF }
    }

    /// The sum covers the inode with zeros in place of the sum itself.
    #[inline]
    fn words_with_checksum_blanked(&self) -> [[u8; 8]; 2] {
        let bits = u64::from(self.checksum_bits());
        let blanked = |offset: usize, bits: u64| {
            let word = u64::from_le_bytes(array_at(self.bytes, offset - offset % 8));
            (word & !(bits << (8 * (offset % 8)))).to_le_bytes()
        };
        [blanked(CHECKSUM_LOW, bits & 0xFFFF), blanked(CHECKSUM_HIGH, bits >> 16)]
    }
}
