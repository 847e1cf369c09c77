//! Fast commits are verified, and their inodes listed.

use ext4_extents::Structure;

use super::{Devices, copies, fills};
use crate::model::journal::Layout;
use crate::support::damage;

fn record(tag: u16, words: &[u32], length: usize) -> (u16, Vec<u8>) {
    let mut value: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    value.resize(length, b'x');
    (tag, value)
}

/// One full commit and two fast ones, whose positions are returned.
fn two_fast_commits() -> (Devices, Vec<u64>) {
    let mut devices = Devices::new(Layout { has_fast_commit: true, ..Layout::plain(3) });
    devices.journal.commit(&[copies(&[(10, 1)])]);
    let positions = devices.journal.write_fast_commits(&[
        vec![record(1, &[21], 16), record(7, &[99], 7), record(3, &[2, 20], 9)],
        vec![
            record(2, &[22], 12),
            record(4, &[23, 24], 263),
            record(5, &[25, 20], 11),
            record(6, &[26], 260),
            record(6, &[0], 132),
        ],
    ]);
    (devices, positions)
}

fn inodes(devices: &Devices) -> Vec<u32> {
    let fs = devices.replay().run().unwrap();
    let inodes = fs.source().report().fast_commit_inodes();
    assert_eq!(fs.needs_recovery(), !inodes.is_empty());
    inodes.to_vec()
}

#[test]
fn every_kind_of_record_names_its_inodes_and_their_parents() {
    assert_eq!(inodes(&two_fast_commits().0), [2, 20, 21, 22, 23, 24, 25, 26]);
}

#[test]
fn a_stale_area_or_an_empty_log_has_none() {
    let (mut devices, _) = two_fast_commits();
    devices.journal.commit(&[]);
    assert_eq!(inodes(&devices), []);

    let (mut devices, _) = two_fast_commits();
    devices.journal.edit(2, |superblock| superblock[0x1C..0x20].fill(0));
    assert_eq!(inodes(&devices), []);
}

#[test]
fn a_fault_after_a_complete_fast_commit_is_the_end() {
    for offset in [1, 2, 3, 5, 800] {
        let (mut devices, positions) = two_fast_commits();
        devices.journal.flip(positions[1], offset);
        let expected = if offset == 800 { 8 } else { 3 }; // No checksum covers a tail's filler.
        assert_eq!(inodes(&devices).len(), expected, "byte {offset}");
    }
}

#[test]
fn a_fault_in_the_first_fast_commit_is_damage() {
    for (offset, words) in
        [(4, "fc_features"), (13, "fc_tag"), (14, "fc_len"), (16, "checksum"), (60, "fc_tid")]
    {
        let (mut devices, positions) = two_fast_commits();
        devices.journal.flip(positions[0], offset);
        let found = damage(devices.replay().run());
        assert_eq!(found.structure(), Structure::FastCommit { sequence: 71 });
        assert!(
            found.block() == Some(positions[0]) && found.to_string().contains(words),
            "{found}"
        );

        let fs = devices.replay().stopping_at_damage().run().unwrap();
        assert_eq!(
            (fills(&fs), fs.source().report().fast_commit_inodes()),
            (vec![(10, 1)], &[][..])
        );
    }
}
