//! CRC32c of a 4 KiB block as three chains that run side by side.
//!
//! The `crc32c` crate does the same, but joins its chains every 768 bytes. Joining them only once
//! takes half the time.

use fearless_simd::{Level, Sse4_2};

use super::crc32c_each;

const THIRD: usize = 1360;
/// The most that fits in what is summed of a 4 KiB node, which is 4092 bytes, or of a directory
/// block, which is 4084.
pub(super) const LENGTH: usize = 3 * THIRD;

/// What each value of each byte of the register turns into after `THIRD` zero bytes.
static AFTER_ZEROS: [[u32; 256]; 4] = {
    const fn step(register: u32) -> u32 {
        (register >> 1) ^ ((register & 1) * crc::CRC_32_ISCSI.poly.reverse_bits())
    }
    let (mut bits, mut register, mut steps) = ([0; 32], 1 << 31, 0);
    // One step turns each bit into the next lower one, so one run gives all 32 results.
    while steps < 8 * THIRD + 32 {
        if steps >= 8 * THIRD {
            bits[31 - (steps - 8 * THIRD)] = register;
        }
        (register, steps) = (step(register), steps + 1);
    }
    let (mut tables, mut at) = ([[0; 256]; 4], 0_usize);
    while at < 4 * 255 {
        let (byte, value) = (at / 255, at % 255 + 1);
        let lowest_bit = bits[8 * byte + value.trailing_zeros() as usize];
        tables[byte][value] = tables[byte][value & (value - 1)] ^ lowest_bit;
        at += 1;
    }
    tables
};

pub(super) fn crc32c(state: u32, bytes: &[u8; LENGTH]) -> u32 {
    let mut states = [state, 0, 0];
    crc32c_each(&mut states, &[0, 1, 2].map(|index| &bytes[index * THIRD..][..THIRD]));
    join(states)
}

/// A CRC is linear, so the thirds can be summed apart, and each result moved past those after it.
#[inline]
fn join([first, second, third]: [u32; 3]) -> u32 {
    let after_zeros = |register: u32| {
        let bytes = AFTER_ZEROS.iter().zip(register.to_le_bytes());
        bytes.fold(0, |sum, (table, byte)| sum ^ table[usize::from(byte)])
    };
    after_zeros(after_zeros(first) ^ second) ^ third
}

/// The same sum in small steps. The CRC unit is idle in a loop of vector instructions, so steps
/// that are made within one are cheap: a lookup takes a seventh less time.
#[derive(Clone, Copy)]
pub(crate) struct Stepwise<'a> {
    sse: Sse4_2,
    bytes: &'a [u8; LENGTH],
    states: [u64; 3],
    /// How many bytes of each third are done.
    done: usize,
}

impl<'a> Stepwise<'a> {
    /// Also gives the bytes behind those that it sums.
    #[inline]
    pub fn new(state: u32, bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (bytes, rest) = bytes.split_first_chunk()?;
        Some((
            Self { sse: Level::new().as_sse4_2()?, bytes, states: [state.into(), 0, 0], done: 0 },
            rest,
        ))
    }

    /// Sums about `3 * N` more bytes.
    #[inline(always)]
    pub fn step<const N: usize>(&mut self) {
        if self.done <= THIRD - N {
            self.states = sum_words::<N>(self.sse, self.states, self.bytes, self.done);
            self.done += N;
        }
    }

    #[inline]
    pub fn finish(&self) -> u32 {
        let mut states = self.states.map(|state| state as u32);
        crc32c_each(
            &mut states,
            &[0, 1, 2].map(|index| &self.bytes[index * THIRD..][self.done..THIRD]),
        );
        join(states)
    }
}

fearless_simd::kernel!(
    #[inline]
    fn sum_words<const N: usize>(
        _sse: Sse4_2,
        states: [u64; 3],
        bytes: &[u8; LENGTH],
        done: usize,
    ) -> [u64; 3] {
        let mut states = states;
        for at in (0..N).step_by(8) {
            for (index, state) in states.iter_mut().enumerate() {
                let word = bytes[index * THIRD + done + at..]
                    .first_chunk()
                    .map_or(0, |word| u64::from_le_bytes(*word));
                *state = core::arch::x86_64::_mm_crc32_u64(*state, word);
            }
        }
        states
    }
);

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    #[test]
    fn blocks_agree_with_the_crc32c_crate() {
        let noise: Vec<u8> =
            (0..70_000_u32).map(|n| crc32c::crc32c(&n.to_le_bytes()) as u8).collect();
        for (shift, length) in (4070..4200).chain([8160, 8188, 65_532]).enumerate() {
            let (bytes, state) = (&noise[shift..][..length], crc32c::crc32c(&noise[..shift]));
            assert_eq!(
                crate::checksum::crc32c(state, bytes),
                !crc32c::crc32c_append(!state, bytes)
            );
        }
    }
}
