//! The three name hashes used by htree indexes: legacy, half-MD4 and TEA.

use super::casefold;

/// The initial state of half-MD4 and TEA if `s_hash_seed` is all zeros. The values are MD4's initial
/// state.
const DEFAULT_SEED: [u32; 4] = [0x6745_2301, 0xEFCD_AB89, 0x98BA_DCFE, 0x1032_5476];
/// The hash value that Linux reserves to mark the end of a directory listing.
const END_MARK: u32 = 0xFFFF_FFFE;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Algorithm {
    Legacy,
    HalfMd4,
    Tea,
}

/// The hash algorithm and parameters that one directory's htree uses for names.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NameHasher {
    pub algorithm: Algorithm,
    pub seed: [u32; 4],
    /// Whether name bytes are hashed as unsigned. The kernel's hashes used C's `char`, whose
    /// signedness depends on the architecture, so the superblock records which variant the filesystem
    /// uses.
    pub is_unsigned: bool,
    pub folds_case: bool,
}

impl NameHasher {
    /// The htree hash of a name, which is always even. `None` if folding the name needs the Unicode
    /// tables, and the `unicode` feature is off.
    pub fn hash(&self, name: &[u8]) -> Option<u32> {
        if !self.folds_case || name.is_ascii() {
            return Some(self.hash_bytes(name));
        }
        if !casefold::is_text(name) {
            return Some(Self { folds_case: false, ..*self }.hash_bytes(name));
        }
        #[cfg(feature = "unicode")]
        return Some(self.hash_bytes(&casefold::fold(name)?.collect::<alloc::vec::Vec<_>>()));
        #[cfg(not(feature = "unicode"))]
        return None;
    }

    fn hash_bytes(&self, name: &[u8]) -> u32 {
        let mut state = if self.seed == [0; 4] { DEFAULT_SEED } else { self.seed };
        let hash = match self.algorithm {
            Algorithm::Legacy => legacy(name.iter().map(|&byte| self.widen(byte))),
            Algorithm::HalfMd4 => {
                suffixes(name, 32).for_each(|rest| half_md4(&mut state, &self.words(rest)));
                state[1]
            }
            Algorithm::Tea => {
                suffixes(name, 16).for_each(|rest| tea(&mut state, &self.words(rest)));
                state[0]
            }
        };
        (hash & !1).min(END_MARK - 2)
    }

    fn widen(&self, byte: u8) -> u32 {
        let byte = if self.folds_case { byte.to_ascii_lowercase() } else { byte };
        if self.is_unsigned { byte.into() } else { i32::from(byte.cast_signed()).cast_unsigned() }
    }

    /// Packs the first 32 bytes of `rest`, the part of a name that is still to be hashed, into the input
    /// words for one half-MD4 or TEA transform. As in Linux's `str2hashbuf`, they are padded with copies
    /// of `rest.len()`.
    fn words(&self, rest: &[u8]) -> [u32; 8] {
        // A case-folded name can exceed 255 bytes. Its length then does not fit in one byte, so the
        // shifted copies are ORed together instead of repeating a single byte.
        let length = rest.len() as u32;
        let mut words = [length | length << 8 | length << 16 | length << 24; 8];
        for (at, &byte) in rest.iter().enumerate().take(32) {
            words[at / 4] = (words[at / 4] << 8).wrapping_add(self.widen(byte));
        }
        words
    }
}

/// Iterates over the suffixes of `name` that start at byte 0, `step`, `2 * step`, and so on.
fn suffixes(name: &[u8], step: usize) -> impl Iterator<Item = &[u8]> {
    core::iter::successors(Some(name), move |rest| rest.get(step..))
        .take_while(|rest| !rest.is_empty())
}

fn legacy(bytes: impl Iterator<Item = u32>) -> u32 {
    let (last, _) = bytes.fold((0x12A3_FE2D_u32, 0x37AB_E8F9_u32), |(last, before), byte| {
        let mixed = before.wrapping_add(last ^ byte.wrapping_mul(7_152_373));
        (if mixed >> 31 == 1 { mixed - 0x7FFF_FFFF } else { mixed }, last)
    });
    last << 1
}

/// MD4's compression function, cut down to eight steps a round.
fn half_md4(state: &mut [u32; 4], words: &[u32; 8]) {
    /// The parameters of each half-MD4 round: its additive constant, word order and rotation amounts.
    const ROUNDS: [(u32, [u8; 8], [u8; 4]); 3] = [
        (0, [0, 1, 2, 3, 4, 5, 6, 7], [3, 7, 11, 19]),
        (0x5A82_7999, [1, 3, 5, 7, 0, 2, 4, 6], [3, 5, 9, 13]),
        (0x6ED9_EBA1, [3, 7, 2, 6, 1, 5, 0, 4], [3, 9, 11, 15]),
    ];
    let [mut a, mut b, mut c, mut d] = *state;
    for (round, (constant, order, rotations)) in ROUNDS.iter().enumerate() {
        for (step, &word) in order.iter().enumerate() {
            let mixed = match round {
                0 => b & c | !b & d,
                1 => b & c | b & d | c & d,
                _ => b ^ c ^ d,
            };
            let sum = a.wrapping_add(mixed).wrapping_add(words[usize::from(word) % 8]);
            (a, b, c, d) =
                (d, sum.wrapping_add(*constant).rotate_left(rotations[step % 4].into()), b, c);
        }
    }
    state.iter_mut().zip([a, b, c, d]).for_each(|(word, new)| *word = word.wrapping_add(new));
}

/// Sixteen cycles of the Tiny Encryption Algorithm, with the first four words as its key.
fn tea(state: &mut [u32; 4], key: &[u32; 8]) {
    let mix = |half: u32, sum: u32, left: u32, right: u32| {
        (half << 4).wrapping_add(left) ^ half.wrapping_add(sum) ^ (half >> 5).wrapping_add(right)
    };
    let [mut first, mut second, ..] = *state;
    for cycle in 1..17 {
        let sum = 0x9E37_79B9_u32.wrapping_mul(cycle);
        first = first.wrapping_add(mix(second, sum, key[0], key[1]));
        second = second.wrapping_add(mix(first, sum, key[2], key[3]));
    }
    state[0] = state[0].wrapping_add(first);
    state[1] = state[1].wrapping_add(second);
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use super::*;

    #[test]
    fn hashes_are_those_of_debugfs() {
        let bytes = |hex: &str| -> Vec<u8> {
            let pairs = (0..hex.len()).step_by(2);
            pairs.filter_map(|at| u8::from_str_radix(&hex[at..at + 2], 16).ok()).collect()
        };
        let table = include_str!("../../tests/fixtures/hashes.txt");
        let mut count = 0;
        for line in table.lines() {
            let words: Vec<_> = line.split(' ').collect();
            let (seed, name) = (bytes(words[0]), bytes(words[1]));
            for (version, expected) in words[2..].iter().enumerate() {
                let hasher = NameHasher {
                    algorithm: [Algorithm::Legacy, Algorithm::HalfMd4, Algorithm::Tea][version % 3],
                    seed: core::array::from_fn(|at| u32::from_le_bytes(seed.as_chunks().0[at])),
                    is_unsigned: version >= 3,
                    folds_case: false,
                };
                let expected = u32::from_str_radix(expected, 16).ok();
                assert_eq!(hasher.hash(&name), expected, "{hasher:?}, {line}");
                count += 1;
            }
        }
        assert!(count > 200);
    }
}
