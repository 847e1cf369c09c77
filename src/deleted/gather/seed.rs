//! Recovers an inode's checksum seed from one of its extent nodes, by inverting the node's CRC32c.
//!
//! A CRC register is a polynomial, and each byte multiplies it by x^8 before adding the byte's own
//! share. So `crc(seed, bytes) = seed * x^(8 * length) + crc(0, bytes)`. Solving that for the seed
//! takes one forward CRC, which the hardware computes, and one multiplication.

use crate::checksum::{InodeSeed, crc32c};

/// The polynomial 1. A CRC32c register is bit-reversed: its highest bit is the coefficient of x^0, and
/// its lowest that of x^31.
const ONE: u32 = 1 << 31;
const POLYNOMIAL: u32 = 0x82F6_3B78;
/// The polynomial x^(-1): multiplied by x, modulo the CRC32c polynomial, it gives 1.
const INVERSE_OF_X: u32 = (ONE ^ POLYNOMIAL) << 1 | 1;

pub(super) struct SeedSolver {
    /// The input length for which `factor` was computed. Nearly all nodes have the same length.
    length: usize,
    /// The polynomial x^(-8 * length), which undoes the effect of `length` bytes on the seed.
    factor: u32,
}

impl SeedSolver {
    pub const fn new() -> Self {
        Self { length: 0, factor: ONE }
    }

    /// Returns the unique seed with which `bytes` give `checksum`. Such a seed always exists, so
    /// finding it does not verify the bytes.
    pub fn solve(&mut self, bytes: &[u8], checksum: u32) -> InodeSeed {
        if bytes.len() != self.length {
            *self =
                Self { length: bytes.len(), factor: power(INVERSE_OF_X, 8 * bytes.len() as u64) };
        }
        InodeSeed(multiply(checksum ^ crc32c(0, bytes), self.factor))
    }
}

fn multiply(left: u32, mut right: u32) -> u32 {
    let mut product = 0;
    for exponent in 0..32 {
        product ^= right * (left >> (31 - exponent) & 1);
        right = (right >> 1) ^ (POLYNOMIAL * (right & 1));
    }
    product
}

fn power(base: u32, exponent: u64) -> u32 {
    (0..u64::BITS - exponent.leading_zeros()).rfold(ONE, |result, bit| {
        let squared = multiply(result, result);
        if exponent >> bit & 1 == 1 { multiply(squared, base) } else { squared }
    })
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64,
            rng_seed: RngSeed::Fixed(16),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn the_backward_checksum_undoes_the_forward_one(
            seed: u32,
            bytes in vec(any::<u8>(), 0..300),
            repeats in prop_oneof![Just(1_usize), 1..220_usize],
        ) {
            let (mut solver, long) = (SeedSolver::new(), bytes.repeat(repeats));
            for bytes in [&bytes[..], &long, &long, &[]] {
                prop_assert_eq!(solver.solve(bytes, crc32c(seed, bytes)), InodeSeed(seed));
            }
        }
    }
}
