//! Code shared by the fuzz targets.

#[path = "../../tests/model/mod.rs"]
pub mod model;
pub mod patch;

/// A reader that takes the fuzzer's bytes from the front, and returns zeros once they run out. Unlike a
/// derived decoding, the format is simple enough to write seeds for by hand.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn bytes(&mut self, most: usize) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(most.min(self.0.len()));
        self.0 = rest;
        taken
    }

    /// Takes a little-endian number of `N` bytes.
    pub fn number<const N: usize>(&mut self) -> u64 {
        self.bytes(N).iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
    }

    pub fn pick<'c, T>(&mut self, choices: &'c [T]) -> &'c T {
        &choices[self.number::<1>() as usize % choices.len()]
    }

    /// Takes a filesystem block count: a small one, or one near the 32-bit or 48-bit limit.
    pub fn block_count(&mut self) -> u64 {
        *self.pick(&[1 << 20, (1 << 32) - 32768, (1 << 32) - 1, 1 << 32, (1 << 32) + 9, 1 << 48])
    }
}

/// Writes `bytes` into `target` at `offset` modulo its length, stopping at the end of `target`.
pub fn overwrite(target: &mut [u8], offset: u64, bytes: &[u8]) {
    let offset = offset as usize % target.len();
    target[offset..].iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
}
