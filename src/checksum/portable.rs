//! CRC32c for builds without the feature `hardware`: no special instructions, and one table of 1 KiB.
//!
//! A table-driven CRC processes one byte at a time, and each step depends on the previous one. So a
//! long input is first folded, using only XOR, into a short one with the same CRC.
//!
//! A CRC is the remainder of a division, and adding a multiple of the divisor does not change it.
//! The CRC32c polynomial divides x^209 + x^144 + x^54 + x^39 + x^14 + 1, and so also its eighth
//! power, which has the same six terms with the distances in bytes. Adding that clears one byte and
//! XORs it into five later ones. Doing so from the front leaves only the last bytes for the table.

const WORD: usize = size_of::<u128>();
/// The distances from a byte that folding clears to the five later bytes that it is XORed into. They
/// are the differences between the exponents of the six-term polynomial in the module docs.
const DISTANCES: [usize; 5] = [209 - 144, 209 - 54, 209 - 39, 209 - 14, 209];
/// The number of trailing words that go through the CRC table instead of being folded, because
/// folding would XOR them into bytes past the end of the input.
const TAIL_WORDS: usize = 209_usize.div_ceil(WORD);
/// The size of the ring buffer of folded bytes: a power of two, larger than any of `DISTANCES`.
const HISTORY: usize = 256;

/// Updates a CRC32c register, with no inversion at either end.
pub(super) fn crc32c(state: u32, bytes: &[u8]) -> u32 {
    let (words, rest) = bytes.as_chunks::<WORD>();
    if words.len() <= TAIL_WORDS {
        return by_table(state, bytes);
    }
    // A ring buffer of the bytes already folded. Its first word is duplicated at the end, so that
    // no load has to wrap around.
    let mut cleared = [0; HISTORY + WORD];
    // Starting from `state` is the same as starting from 0 with `state` XORed into the input.
    let (mut initial, mut state) = (u128::from(state), 0);
    for (index, word) in words.iter().enumerate() {
        let position = index * WORD;
        let mut word = u128::from_le_bytes(*word) ^ core::mem::take(&mut initial);
        for distance in DISTANCES {
            let earlier = cleared[position.wrapping_sub(distance) % HISTORY..].first_chunk();
            word ^= earlier.map_or(0, |earlier| u128::from_le_bytes(*earlier));
        }
        if index + TAIL_WORDS >= words.len() {
            state = by_table(state, &core::mem::take(&mut word).to_le_bytes());
        }
        let (slots, slot) = (cleared.as_chunks_mut().0, index % (HISTORY / WORD));
        slots[slot] = word.to_le_bytes();
        if slot == 0 {
            slots[HISTORY / WORD] = word.to_le_bytes();
        }
    }
    by_table(state, rest)
}

fn by_table(state: u32, bytes: &[u8]) -> u32 {
    static CRC32C: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);
    let [table] = CRC32C.table();
    bytes.iter().fold(state, |state, &byte| state >> 8 ^ table[usize::from(state as u8 ^ byte)])
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    #[test]
    fn every_length_agrees_with_the_crc_crate() {
        let reference = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);
        let noise: Vec<u8> =
            (0..70_000_u32).map(|n| reference.checksum(&n.to_le_bytes()) as u8).collect();
        for length in (0..1100).chain([4084, 4092, 4096, 65_532]) {
            let (bytes, state) =
                (&noise[length % 19..][..length], (length as u32).wrapping_mul(0x9E37_79B9));
            // `crc` reflects the initial value, and inverts the result.
            let mut digest = reference.digest_with_initial(state.reverse_bits());
            digest.update(bytes);
            assert_eq!(super::crc32c(state, bytes), !digest.finalize(), "{length} bytes");
        }
    }
}
