//! Remembering that a cached block matches its checksum.

use core::sync::atomic::{AtomicU32, Ordering};

use crate::checksum::InodeSeed;
use crate::error::Fault;

/// Lies beside bytes that never change, and holds the key under which they have passed, or 0.
#[derive(Debug, Default)]
pub struct Proof(AtomicU32);

/// Each has its checksum in another place.
#[derive(Clone, Copy)]
pub(crate) enum Summed {
    ExtentNode,
    Entries,
    IndexRoot,
    IndexNode,
}

/// That one block matches its checksum.
pub(crate) struct Claim<'a>(Option<(&'a AtomicU32, u32)>);

impl Proof {
    /// The key is made of the seed, the kind and the length. Like the checksum itself, it tells
    /// inodes apart by their seeds.
    #[inline]
    pub(crate) fn about<'a>(
        proof: Option<&'a Self>,
        seed: Option<InodeSeed>,
        kind: Summed,
        block: &[u8],
    ) -> Claim<'a> {
        let key =
            seed.map(|seed| seed.0 ^ (block.len() as u32 | kind as u32).wrapping_mul(0x9E37_79B9));
        Claim(proof.map(|proof| &proof.0).zip(key.filter(|&key| key != 0)))
    }
}

impl Claim<'_> {
    #[inline]
    pub fn is_held(&self) -> bool {
        self.0.is_some_and(|(passed, key)| passed.load(Ordering::Relaxed) == key)
    }

    #[inline]
    pub fn record(&self) {
        if let Some((passed, key)) = self.0.filter(|_| !self.is_held()) {
            passed.store(key, Ordering::Relaxed);
        }
    }

    /// Runs `verify`, unless the block has passed before.
    #[inline]
    pub fn once(&self, verify: impl FnOnce() -> Result<(), Fault>) -> Result<(), Fault> {
        if self.is_held() { Ok(()) } else { verify().map(|()| self.record()) }
    }
}
