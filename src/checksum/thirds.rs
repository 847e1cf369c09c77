//! CRC32c of a 4 KiB block as three chains that run side by side.
//!
//! The `crc32c` crate does the same, but joins its chains every 768 bytes. Joining them only once
//! takes half the time.

use super::crc32c_each;

const THIRD: usize = 1360;
/// The most that fits in what is summed of a 4 KiB node, which is 4092 bytes, or of a directory
/// block, which is 4084.
pub(super) const LENGTH: usize = 3 * THIRD;

/// What each bit of the register turns into after `THIRD` zero bytes.
static AFTER_ZEROS: [u32; 32] = {
    const fn step(register: u32) -> u32 {
        (register >> 1) ^ ((register & 1) * crc::CRC_32_ISCSI.poly.reverse_bits())
    }
    let (mut results, mut register, mut steps) = ([0; 32], 1 << 31, 0);
    // One step turns each bit into the next lower one, so one run gives all 32 results.
    while steps < 8 * THIRD + 32 {
        if steps >= 8 * THIRD {
            results[31 - (steps - 8 * THIRD)] = register;
        }
        (register, steps) = (step(register), steps + 1);
    }
    results
};

/// A CRC is linear, so the thirds can be summed apart, and each result moved past those after it.
pub(super) fn crc32c(state: u32, bytes: &[u8; LENGTH]) -> u32 {
    let mut states = [state, 0, 0];
    crc32c_each(&mut states, &[0, 1, 2].map(|index| &bytes[index * THIRD..][..THIRD]));
    after_zeros(after_zeros(states[0]) ^ states[1]) ^ states[2]
}

fn after_zeros(register: u32) -> u32 {
    let results = AFTER_ZEROS.iter().enumerate();
    results.fold(0, |sum, (bit, result)| sum ^ if register & 1 << bit != 0 { *result } else { 0 })
}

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
