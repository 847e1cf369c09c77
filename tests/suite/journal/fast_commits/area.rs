//! Which records in the journal's fast-commit area are accepted for replay.

use ext4_extents::{Fault, Structure};

use crate::journal::{Devices, copies, fills};
use crate::model::fast_commit::{DELETE_RANGE, INODE, LINK, record};
use crate::model::journal::Layout;
use crate::model::put;
use crate::support::damage;

/// Builds a journal with one full commit and two fast commits, and returns the fast commits' positions.
/// Their records refer to no existing inode.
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
fn fast_commits_are_ignored_if_stale_or_if_the_journal_is_empty() {
    let (mut devices, _) = two_fast_commits();
    assert_eq!(applied(&devices), 2);
    devices.journal.commit(&[]);
    assert_eq!(applied(&devices), 0);

    let (mut devices, _) = two_fast_commits();
    devices.journal.edit(2, |superblock| superblock[0x1C..0x20].fill(0));
    assert_eq!(applied(&devices), 0);
}

#[test]
fn corruption_after_a_complete_fast_commit_ends_the_replay_without_error() {
    for offset in [1, 2, 3, 5, 800] {
        let (mut devices, positions) = two_fast_commits();
        devices.journal.flip(positions[1], offset);
        // Byte 800 is in the tail record's padding, which no checksum covers.
        let expected = if offset == 800 { 2 } else { 1 };
        assert_eq!(applied(&devices), expected, "byte {offset}");
    }
}

#[test]
fn corruption_in_the_first_fast_commit_is_an_error() {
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
fn only_the_first_fast_commits_checksum_can_be_ignored() {
    for (corrupted, expected) in [(0, 2), (1, 1)] {
        let (mut devices, positions) = two_fast_commits();
        devices.journal.flip(positions[corrupted], 25);
        let fs = devices.replay_ignoring_checksums().run().unwrap();
        assert_eq!(fs.source().report().fast_commits(), expected);
    }
}

#[test]
fn fc_len_must_suit_the_tag_and_end_within_the_block() {
    // After the head record and one record header, 1008 bytes of the block are left.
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
