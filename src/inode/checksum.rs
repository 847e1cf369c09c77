//! Computes and verifies inode checksums.

use core::array::from_fn;
use core::mem::offset_of;
use core::ops::Range;

use zerocopy::IntoBytes;

use super::raw::{RawInode, RawInodeExtra};
use super::slot::InodeSlot;
use crate::checksum::{Checksums, InodeSeed, crc32c_each, inode_identity};
use crate::error::Fault;
use crate::layout::{join_u32, part};
use crate::volume::{BASE_INODE_LEN, Superblock};

const CHECKSUM_LOW: usize = offset_of!(RawInode, checksum_lo);
const CHECKSUM_HIGH: usize = BASE_INODE_LEN + offset_of!(RawInodeExtra, checksum_hi);
/// The two aligned 8-byte words that hold the low and the high half of the checksum.
const CHECKSUM_WORDS: Range<usize> = CHECKSUM_LOW / 8 * 8..CHECKSUM_HIGH / 8 * 8 + 8;

/// The per-inode checksum seeds and the computed checksums of a batch of `N` inodes.
pub(super) struct BatchChecksums<const N: usize> {
    seeds: [u32; N],
    checksums: [u32; N],
}

impl InodeSlot<'_> {
    /// Computes the checksums of several inodes together, which is faster than one by one. `None` if
    /// the filesystem has no checksums or the caller ignores them.
    #[inline]
    pub(super) fn compute_checksums<const N: usize>(
        slots: &[Self; N],
        superblock: &Superblock,
    ) -> Option<BatchChecksums<N>> {
        let seed = superblock.seed_to_verify()?;
        let identities: [_; N] =
            from_fn(|at| inode_identity(slots[at].number, slots[at].raw.generation.get()));
        let blanked: [_; N] = from_fn(|at| slots[at].words_with_checksum_blanked());
        let Range { start, end } = CHECKSUM_WORDS;
        let blanked_len = end.min(slots[0].bytes.len()).saturating_sub(start);

        let mut seeds = [seed.0; N];
        crc32c_each(&mut seeds, &from_fn(|at| &identities[at][..]));
        let mut checksums = seeds;
        crc32c_each(&mut checksums, &from_fn(|at| &slots[at].raw.as_bytes()[..start]));
        crc32c_each(&mut checksums, &from_fn(|at| &blanked[at].as_flattened()[..blanked_len]));
        crc32c_each(&mut checksums, &from_fn(|at| part(slots[at].bytes, end..)));
        Some(BatchChecksums { seeds, checksums })
    }

    /// Compares the inode's stored checksum with the computed one at index `at` of `batch`, which
    /// comes from [`Self::compute_checksums`] and is `None` if checksums are absent or ignored.
    /// Returns whether the checksums of the inode's own blocks are to be verified, and with which
    /// seed.
    #[inline]
    pub(super) fn verify_checksum<const N: usize>(
        &self,
        batch: Option<&BatchChecksums<N>>,
        at: usize,
    ) -> Result<Checksums, Fault> {
        let Some(BatchChecksums { seeds, checksums }) = batch else {
            return Ok(if self.superblock.seed.is_some() {
                Checksums::Ignore
            } else {
                Checksums::Absent
            });
        };
        let bits = if self.superblock.is_made_for_linux { self.checksum_bits() } else { 0 };
        Fault::compare_checksums(
            join_u32(self.raw.checksum_lo, self.extra().checksum_hi) & bits,
            checksums[at] & bits,
        )?;
        Ok(Checksums::Verify(InodeSeed(seeds[at])))
    }

    /// Returns a copy of the inode's bytes with the checksum recomputed.
    #[cfg(feature = "alloc")]
    pub fn with_checksum(&self) -> alloc::vec::Vec<u8> {
        let (mut bytes, verifying) =
            (self.bytes.to_vec(), Superblock { verifies: true, ..*self.superblock });
        if let Some(BatchChecksums { checksums: [checksum], .. }) =
            Self::compute_checksums(&[*self], &verifying)
        {
            let halves = if self.checksum_bits() == u32::MAX { 2 } else { 1 };
            for (offset, half) in
                [(CHECKSUM_LOW, checksum), (CHECKSUM_HIGH, checksum >> 16)].into_iter().take(halves)
            {
                bytes[offset..][..2].copy_from_slice(&(half as u16).to_le_bytes());
            }
        }
        bytes
    }

    /// The mask of the checksum bits that this inode stores. The high 16 bits are stored only if
    /// `i_extra_isize` covers `i_checksum_hi`.
    #[inline]
    fn checksum_bits(&self) -> u32 {
        if self.extra().extra_isize.get() >= 4 { u32::MAX } else { 0xFFFF }
    }

    /// The two 8-byte words that contain the checksum fields, with those fields zeroed, as the
    /// checksum computation requires.
    #[inline]
    fn words_with_checksum_blanked(&self) -> [[u8; 8]; 2] {
        let bits = u64::from(self.checksum_bits());
        let blanked = |offset: usize, bits: u64| {
            let word = part(self.bytes, offset / 8 * 8..).first_chunk();
            let word = word.map_or(0, |word| u64::from_le_bytes(*word));
            (word & !(bits << (8 * (offset % 8)))).to_le_bytes()
        };
        [blanked(CHECKSUM_LOW, bits & 0xFFFF), blanked(CHECKSUM_HIGH, bits >> 16)]
    }
}
