//! Which fast commits count.

use ext4_extents::{Fault, Structure};

use crate::journal::{Devices, copies, fills};
use crate::model::fast_commit::{DELETE_RANGE, INODE, LINK, record};
use crate::model::journal::Layout;
use crate::model::put;
use crate::support::damage;

/// One full commit and two fast ones, whose positions are returned. They name no inode that exists.
fn two_fast_commits() -> (Devices, Vec<u64>) {
    let mut devices = Devices::new(Layout { fast_commit_blocks: 8, ..Layout::plain(3) });
    devices.journal.commit(&[copies(&[(10, 1)])]);
    let positions = devices.journal.write_fast_commits(&[
        vec![
            record(DELETE_RANGE, &[0, 0, 1], &[]),
            record(7, &[], &[9; 11]),
            record(LINK, &[0, 0], b"x"),
        ],
        vec![record(LINK, &[0, 0], &[b'x'; 255]), record(INODE, &[0], &[0; 256])],
    ]);
    (devices, positions)
}

fn applied(devices: &Devices) -> u32 {
    let fs = devices.replay().run().unwrap();
    assert!(!fs.needs_recovery() && fs.source().report().fast_commit_inodes().is_empty());
    fs.source().report().fast_commits()
}

#[test]
fn a_stale_area_or_an_empty_log_has_none() {
    let (mut devices, _) = two_fast_commits();
    assert_eq!(applied(&devices), 2);
    devices.journal.commit(&[]);
    assert_eq!(applied(&devices), 0);

    let (mut devices, _) = two_fast_commits();
    devices.journal.edit(2, |superblock| superblock[0x1C..0x20].fill(0));
    assert_eq!(applied(&devices), 0);
}

#[test]
fn a_fault_after_a_complete_fast_commit_is_the_end() {
    for offset in [1, 2, 3, 5, 800] {
        let (mut devices, positions) = two_fast_commits();
        devices.journal.flip(positions[1], offset);
        let expected = if offset == 800 { 2 } else { 1 }; // No checksum covers a tail's filler.
        assert_eq!(applied(&devices), expected, "byte {offset}");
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

#[test]
fn only_the_first_checksum_can_be_ignored() {
    for (spoilt, expected) in [(0, 2), (1, 1)] {
        let (mut devices, positions) = two_fast_commits();
        devices.journal.flip(positions[spoilt], 25);
        let fs = devices.replay_ignoring_checksums().run().unwrap();
        assert_eq!(fs.source().report().fast_commits(), expected);
    }
}

#[test]
fn a_length_must_suit_its_tag_and_end_within_the_block() {
    // Behind the head and a header, a block has 1008 bytes.
    let wrong = [(LINK, 8), (LINK, 8 + 256), (INODE, 4 + 127), (INODE, 4 + 257), (7, 1009)];
    for (tag, length) in wrong {
        let (mut devices, positions) = two_fast_commits();
        devices
            .journal
            .edit(positions[0], |block| put::<4>(block, 12, length << 16 | u64::from(tag)));
        let fault = damage(devices.replay().run()).fault();
        assert!(matches!(fault, Fault::Field { field: "fc_len", found, .. } if found == length));
    }
}
