//! Asserts that the fast check agrees with the reference implementation in `rules`, at every SIMD
//! level that the CPU supports. Used by property tests and, in a fuzzing build, by every node
//! validation.

use super::{CheckedRecord, Entries, Place, all_pass, are_within};
use crate::geometry::Geometry;
use crate::node::rules::report_entry_flaws;

pub(crate) fn assert_all_levels_agree(entries: Entries<'_>, place: &Place, geometry: Geometry) {
    let expected = report_entry_flaws(entries, place, geometry, &mut Err).is_ok();
    let is_within = are_within(entries, place);
    match entries {
        Entries::Index(indexes) => assert_verdict(indexes, is_within, geometry, expected),
        Entries::Leaf(leaves) => assert_verdict(leaves, is_within, geometry, expected),
    }
}

fn assert_verdict<T: CheckedRecord>(
    entries: &[T],
    is_within: bool,
    geometry: Geometry,
    expected: bool,
) {
    let are_valid = all_pass(entries, geometry, |entries, _| Some(entries));
    assert_eq!(is_within && are_valid, expected, "without vectors");
    #[cfg(all(feature = "hardware", target_endian = "little"))]
    for level in levels() {
        let are_valid = all_pass(entries, geometry, |entries, geometry| {
            super::vector::pass(level, entries, geometry)
        });
        assert_eq!(is_within && are_valid, expected, "at {level:?}");
    }
}

#[cfg(all(feature = "hardware", target_endian = "little"))]
fn levels() -> impl Iterator<Item = fearless_simd::Level> {
    use fearless_simd::Level;

    let best = Level::new();
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    let lower = [
        best.as_avx2().map(Level::Avx2),
        best.as_sse4_2().map(Level::Sse4_2),
        best.as_sse2().map(Level::Sse2),
    ];
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64")))]
    let lower = [None];
    lower.into_iter().flatten().chain([best])
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;
    use zerocopy::{FromBytes, IntoBytes};

    use super::*;

    const BLOCK_COUNTS: &[u64] = &[
        40_000,
        (1 << 32) - 32768,
        (1 << 32) - 32767,
        (1 << 32) - 1,
        1 << 32,
        (1 << 32) + 1,
        (5 << 32) + 77,
        1 << 48,
    ];
    const STORED_LENGTHS: &[u16] = &[1, 1, 2, 32767, 32768, 32769, 65535];

    /// A test entry's first logical block, raw `ee_len` and first physical block.
    type Fields = (u32, u16, u64);

    fn length(stored: u16) -> u32 {
        u32::from(if stored > 32768 { stored - 32768 } else { stored })
    }

    /// Builds valid entries that are right at the limits of the validation rules, so that a small
    /// change can make them invalid. Each of `picks` gives one entry's `ee_len`, the logical gap
    /// before it, and which of five boundary values its physical block takes.
    fn tight_entries(
        picks: &[(u16, u32, u8)],
        ends_at_top: bool,
        lowest: u64,
        block_count: u64,
    ) -> Vec<Fields> {
        let span: u32 = picks.iter().map(|&(stored, gap, _)| gap + length(stored)).sum();
        let mut next = if ends_at_top { u32::MAX - span } else { 1 };
        let entries = picks.iter().map(|&(stored, gap, spot)| {
            let (logical, highest) = (next + gap, block_count - u64::from(length(stored)));
            next = logical + length(stored);
            (
                logical,
                stored,
                [lowest, highest, (1 << 32) - 1, 1 << 32, 0x1_0001_0000][usize::from(spot)]
                    .min(highest),
            )
        });
        entries.collect()
    }

    fn encode(&(logical, stored, physical): &Fields, is_leaf: bool) -> [[u8; 4]; 3] {
        let (high, low) = ((physical >> 32) as u32 & 0xFFFF, physical as u32);
        let words = if is_leaf {
            [logical, high << 16 | u32::from(stored), low]
        } else {
            [logical, low, 0xABCD << 16 | high]
        };
        words.map(u32::to_le_bytes)
    }

    #[test]
    fn blocks_too_low_and_too_high_in_one_lane_do_not_cancel_out() -> Result<(), TestCaseError> {
        // At every vector width, each lane sees one block that is too low and one that is too high.
        // The last entry is valid, because the scalar loop checks it rather than the SIMD code.
        let physical = |entry: u32| [0, 40_000, 500][entry as usize / 32];
        let words: Vec<_> =
            (0..65).map(|entry| encode(&(entry, 1, physical(entry)), true)).collect();
        let leaves = FromBytes::ref_from_bytes(words.as_bytes())
            .map_err(|_| TestCaseError::fail("records are 12 bytes"))?;
        assert_all_levels_agree(
            Entries::Leaf(leaves),
            &Place::new(9, 0, ..),
            Geometry::new(4096, 40_000)?,
        );
        Ok(())
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 6000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn fast_check_passes_exactly_what_the_rules_pass(
            mut picks in prop::collection::vec((select(STORED_LENGTHS), 0..2_u32, 0..5_u8), 0..70),
            (is_leaf, ends_at_top, is_1k) in any::<(bool, bool, bool)>(),
            block_count in select(BLOCK_COUNTS),
            // Change several fields, to test that faults in one SIMD lane do not cancel out.
            (victim, fields) in (any::<Index>(), prop::collection::vec(0..7, 1..4)),
            nudge in select(&[1, -1, 1, -1, 2, -2, 1 << 31, 1 << 32, 32767, -32768_i64][..]),
        ) {
            let geometry = Geometry::new(if is_1k { 1024 } else { 4096 }, block_count).map_err(TestCaseError::from)?;
            if !is_leaf {
                picks.iter_mut().for_each(|pick| pick.0 = 1);
            }
            let mut entries = tight_entries(&picks, ends_at_top, if is_1k { 2 } else { 1 }, block_count);
            let mut start = entries.first().map_or(0, |first| first.0);
            let mut end = entries.last().map_or(0, |last| last.0 + length(last.1));
            for field in fields.into_iter().take(entries.len()) {
                let entry = victim.get_mut(&mut entries);
                match field {
                    0 => entry.0 = entry.0.wrapping_add(nudge as u32),
                    1 => entry.1 = entry.1.wrapping_add(nudge as u16),
                    2 | 3 => entry.2 = entry.2.wrapping_add(nudge as u64),
                    4 => entry.2 ^= 1 << 47,
                    5 => start = start.wrapping_add(nudge as u32),
                    _ => end = end.wrapping_add(nudge as u32),
                }
            }
            let place = Place::new(9, 0, u64::from(start)..if end == u32::MAX { 1 << 32 } else { end.into() });
            let words: Vec<_> = entries.iter().map(|entry| encode(entry, is_leaf)).collect();
            let entries = if is_leaf {
                FromBytes::ref_from_bytes(words.as_bytes()).ok().map(Entries::Leaf)
            } else {
                FromBytes::ref_from_bytes(words.as_bytes()).ok().map(Entries::Index)
            };
            assert_all_levels_agree(entries.ok_or(TestCaseError::fail("records are 12 bytes"))?, &place, geometry);
        }
    }
}
