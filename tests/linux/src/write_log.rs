//! The writes that QEMU's `blklogwrites` has recorded, and the states that a power cut can leave.

use fastrand::Rng;

const SECTOR: usize = 512;
const FLUSH: u64 = 1;

/// The writes between two flushes, each an offset and its bytes.
pub type Epoch<'a> = Vec<(usize, &'a [u8])>;

/// Splits a `blklogwrites` log into epochs. The log starts with a sector that counts its entries. Each
/// entry is a sector with a position, a length and flags, followed by the data.
pub fn parse(log: &[u8]) -> Vec<Epoch<'_>> {
    let word = |bytes: &[u8], index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]);
    let (mut epochs, mut rest) = (vec![Epoch::new()], &log[SECTOR..]);
    for _ in 0..word(log, 2) {
        let [offset, length] = [0, 1].map(|index| word(rest, index) as usize * SECTOR);
        if word(rest, 2) & FLUSH != 0 {
            epochs.push(Epoch::new());
        } else if let Some(epoch) = epochs.last_mut() {
            epoch.push((offset, &rest[SECTOR..][..length]));
        }
        rest = &rest[SECTOR + length..];
    }
    epochs.retain(|epoch| !epoch.is_empty());
    epochs
}

/// Returns the disk after a power cut in epoch number `cut`. The disk has all of that epoch's writes,
/// the first few, or a random subset.
pub fn crash_state(before: &[u8], epochs: &[Epoch<'_>], cut: usize, random: &mut Rng) -> Vec<u8> {
    let mut last = epochs[cut].clone();
    match random.u8(..3) {
        0 => {}
        1 => last.truncate(random.usize(..last.len())),
        _ => last.retain(|_| random.bool()),
    }
    let mut disk = before.to_vec();
    for &(offset, bytes) in epochs[..cut].iter().flatten().chain(&last) {
        disk[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    disk
}
