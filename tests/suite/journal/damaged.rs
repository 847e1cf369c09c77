//! Replay handles torn and corrupt transactions as Linux does.

use ext4_extents::journal::Replay;
use ext4_extents::{Error, Fault, Filesystem, RequestError, Structure, Unsupported};

use super::{Devices, copies, fills, replay_chunks};
use crate::model::journal::{Entry, Layout, Written, put_big};
use crate::support::damage;

const AFTER_FIRST: [(u64, u8); 2] = [(10, 1), (11, 1)];
const AFTER_ALL: [(u64, u8); 3] = [(10, 2), (12, 2), (13, 3)];

/// Builds a journal of three transactions. Also returns where the second, with sequence number 71, was
/// written.
fn three(layout: Layout) -> (Devices, Written) {
    let mut devices = Devices::new(layout);
    devices.journal.commit(&[copies(&AFTER_FIRST)]);
    let second = devices.journal.commit(&[copies(&[(10, 2), (12, 2)]), Entry::Revokes(vec![11])]);
    devices.journal.commit(&[copies(&[(13, 3)])]);
    (devices, second)
}

/// Asserts that replay rejects the second transaction because of journal block `block`, and that
/// `stopping_at_damage` still applies the first. Returns the fault.
#[track_caller]
fn assert_refused(devices: &Devices, block: u64) -> Fault {
    let found = damage(devices.replay().run());
    assert_eq!(found.structure(), Structure::Transaction { sequence: 71 });
    assert_eq!(found.block(), Some(block));
    assert_eq!(damage(replay_chunks(&devices.in_large_reads()).run()), found);
    assert!(found.to_string().starts_with(&format!("journal transaction 71 in block {block} is")));

    let fs = devices.replay().stopping_at_damage().run().unwrap();
    let report = fs.source().report();
    assert_eq!((report.transactions(), report.damage()), (1, Some(&found)));
    assert_eq!(fills(&fs), AFTER_FIRST);
    assert!(fs.needs_recovery());
    found.fault()
}

#[track_caller]
fn assert_ends_after_first(devices: &Devices, is_torn: bool) {
    for replay in [devices.replay(), devices.replay_ignoring_checksums()] {
        let fs = replay.run().unwrap();
        assert_eq!(fills(&fs), AFTER_FIRST);
        assert_eq!(fs.source().report().has_torn_tail(), is_torn);
    }
}

#[test]
fn bad_checksum_in_a_committed_transaction_is_corruption_unless_ignored() {
    for version in 1..=3 {
        let (_, second) = three(Layout::plain(version));
        let mut places = vec![(second.records[0], 900), (second.copies[1], 9), (second.commit, 17)];
        places.extend((version > 1).then_some((second.records[1], 900)));
        for (position, offset) in places {
            let (mut devices, _) = three(Layout::plain(version));
            devices.journal.flip(position, offset);
            let blamed = if version == 1 { second.commit } else { position };
            assert!(matches!(assert_refused(&devices, blamed), Fault::Checksum { .. }));
            assert_eq!(fills(&devices.replay_ignoring_checksums().run().unwrap()), AFTER_ALL);
        }
    }
}

#[test]
fn bad_checksum_ends_the_journal_if_the_commit_block_is_missing_or_older() {
    let (mut devices, second) = three(Layout::plain(3));
    devices.journal.flip(second.records[0], 900);
    devices.journal.edit(second.commit, |commit| put_big::<8>(commit, 48, 999));
    assert_ends_after_first(&devices, false);
    devices.journal.blocks.remove(&second.commit);
    assert_ends_after_first(&devices, true);

    let (mut devices, second) = three(Layout::plain(3));
    devices.journal.edit(second.commit, |commit| put_big::<8>(commit, 48, 999));
    assert_eq!(fills(&devices.replay().run().unwrap()), AFTER_ALL, "the clock may step back");
    devices.journal.flip(second.commit, 17);
    assert_ends_after_first(&devices, false);

    // A commit time equal to the previous one does not mark the block as stale.
    devices.journal.edit(second.commit, |commit| put_big::<8>(commit, 48, 1000));
    devices.journal.flip(second.commit, 17);
    assert_refused(&devices, second.commit);
}

#[test]
fn wrong_magic_sequence_or_block_type_ends_the_journal() {
    for offset in [0, 6, 11] {
        let (mut devices, second) = three(Layout::plain(3));
        devices.journal.edit(second.records[1], |revoke| revoke[offset] ^= 1);
        assert_ends_after_first(&devices, true);
    }
}

#[test]
fn partly_written_or_unchecksummed_commit_blocks_are_accepted_as_by_linux() {
    let (mut devices, second) = three(Layout::plain(3));
    devices.journal.flip(second.commit, 64);
    assert_eq!(fills(&devices.replay().run().unwrap()), AFTER_ALL, "written in part");

    let (mut devices, second) = three(Layout::plain(1));
    devices.journal.edit(second.commit, |commit| commit[12..20].fill(0));
    assert_eq!(fills(&devices.replay().run().unwrap()), AFTER_ALL, "written without a checksum");
}

#[test]
fn async_commit_with_a_bad_checksum_is_torn_unless_a_later_commit_follows() {
    for version in [2, 3] {
        let (mut devices, second) = three(Layout { is_async: true, ..Layout::plain(version) });
        devices.journal.flip(second.commit, 17);
        // A later commit block proves that this transaction was not torn, even if the later transaction
        // is corrupt itself.
        assert_refused(&devices, second.commit);
        devices.journal.flip(second.commit + 1, 900);
        assert_refused(&devices, second.commit);
        devices.journal.flip(second.commit + 3, 17);
        assert_refused(&devices, second.commit);
        devices.journal.edit(second.commit + 3, |commit| put_big::<8>(commit, 48, 999));
        assert_ends_after_first(&devices, true);
        devices.journal.blocks.remove(&(second.commit + 3));
        assert_ends_after_first(&devices, true);
    }

    let (mut devices, second) = three(Layout { is_async: true, ..Layout::plain(1) });
    devices.journal.flip(second.copies[0], 9);
    assert_refused(&devices, second.commit);
    assert_eq!(fills(&devices.replay_ignoring_checksums().run().unwrap()), AFTER_ALL);
    devices.journal.blocks.remove(&(second.commit + 3));
    assert_ends_after_first(&devices, true);
}

#[test]
fn revoke_block_whose_r_count_overflows_the_block_is_corrupt() {
    for (version, most) in [(0, 1024), (3, 1020)] {
        let (mut devices, second) = three(Layout::plain(version));
        devices.journal.edit(second.records[1], |revoke| put_big::<4>(revoke, 12, most));
        assert_eq!(fills(&devices.replay().run().unwrap()), AFTER_ALL);
        devices.journal.edit(second.records[1], |revoke| put_big::<4>(revoke, 12, most + 1));
        assert!(matches!(assert_refused(&devices, second.records[1]), Fault::Field { .. }));
    }
}

#[test]
fn ignoring_a_checksum_does_not_hide_a_revoke_block_that_overflows() {
    for (version, is_async) in [(1, false), (1, true), (3, false)] {
        let (mut devices, second) = three(Layout { is_async, ..Layout::plain(version) });
        devices.journal.edit(second.records[1], |revoke| put_big::<4>(revoke, 12, 1025));
        devices.journal.flip(second.commit, 17);
        let found = damage(devices.replay_ignoring_checksums().run());
        assert_eq!(found.block(), Some(second.records[1]));
        let fs = devices.replay_ignoring_checksums().stopping_at_damage().run().unwrap();
        assert_eq!(fills(&fs), AFTER_FIRST);
    }
}

#[test]
fn skipping_a_corrupt_journalled_block_affects_only_that_block() {
    for version in 2..=3 {
        let skipping = |position: &dyn Fn(&Written) -> u64| {
            let (mut devices, second) = three(Layout::plain(version));
            devices.journal.flip(position(&second), 9);
            let fs = devices.replay().skipping_bad_copies().run().unwrap();
            let report = fs.source().report();
            assert_eq!((report.transactions(), report.damage()), (3, None));
            assert_eq!(fs.needs_recovery(), !report.stale_blocks().is_empty());
            (fills(&fs), report.stale_blocks().to_vec())
        };
        assert_eq!(skipping(&|it| it.copies[0]), (vec![(10, 1), (12, 2), (13, 3)], vec![10]));
        assert_eq!(skipping(&|it| it.copies[1]), (vec![(10, 2), (13, 3)], vec![12]));
        // The second transaction replaces or revokes both blocks of the first, so corrupting them is
        // harmless.
        for back in [2, 3] {
            assert_eq!(skipping(&|it| it.records[0] - back), (AFTER_ALL.into(), vec![]));
        }
        let (mut devices, second) = three(Layout::plain(version));
        devices.journal.flip(second.records[0], 900);
        assert_eq!(
            damage(devices.replay().skipping_bad_copies().run()).block(),
            Some(second.records[0])
        );
    }
}

#[test]
fn corrupt_journalled_block_is_harmless_if_a_replayed_transaction_revokes_it() {
    let (mut devices, second) = three(Layout::plain(3));
    let first_copy_of_11 = second.records[0] - 2;
    devices.journal.flip(first_copy_of_11, 0);
    assert_eq!(fills(&devices.replay().run().unwrap()), AFTER_ALL);

    devices.journal.flip(second.copies[0], 0);
    let fs = devices.replay().stopping_at_damage().run().unwrap();
    assert_eq!((fs.source().report().transactions(), fills(&fs)), (0, vec![]));
}

#[test]
fn journal_superblocks_that_linux_rejects_are_rejected() {
    let with = |offset, value| {
        let (mut devices, _) = three(Layout::plain(3));
        devices.journal.edit(2, |superblock| put_big::<4>(superblock, offset, value));
        devices.replay().run().map(|fs| (fills(&fs), fs.has_recorded_errors()))
    };
    for (offset, value, words) in [
        (0x00, 0, "magic number"),
        (0x0C, 2048, "s_blocksize"),
        (0x10, 1023, "s_maxlen"),
        (0x10, 1025, "s_maxlen"),
        (0x14, 0, "s_first"),
        (0x14, 1024, "s_first"),
        (0x1C, 1024, "s_start"),
        (0x24, 1, "one checksum version"),
        (0x28, 0x18, "one checksum version"),
        (0x28, 0x30, "s_maxlen"),
        (0x40, 2, "s_nr_users"),
        (0x50, 0, "s_checksum_type"),
    ] {
        let found = damage(with(offset, value));
        assert_eq!((found.structure(), found.block()), (Structure::JournalSuperblock, Some(2)));
        assert!(found.to_string().contains(words), "{found}");
    }
    for (offset, value) in [(0x28, 0x52), (0x2C, 1)] {
        let result = with(offset, value);
        assert!(matches!(result, Err(Error::Unsupported(Unsupported::JournalFeatures { .. }))));
    }
    assert_eq!(with(0x1C, 0), Ok((vec![], false)), "an empty log");
    assert_eq!(with(0x20, 5), Ok((AFTER_ALL.into(), true)), "an aborted journal");

    let (mut devices, _) = three(Layout::plain(3));
    devices.journal.flip(2, 0x200);
    assert!(matches!(damage(devices.replay().run()).fault(), Fault::Checksum { .. }));
}

#[test]
fn version_1_journal_superblock_has_no_features() {
    let (mut devices, _) = three(Layout { is_64bit: false, ..Layout::plain(0) });
    devices.journal.edit(2, |superblock| {
        superblock[7] = 3;
        superblock[0x24..].fill(0xFF);
    });
    assert_eq!(fills(&devices.replay().run().unwrap()), AFTER_ALL);
}

#[test]
fn external_journal_must_be_supplied_and_match_the_filesystem() {
    let (mut devices, _) = three(Layout::plain(3));
    let error =
        ext4_extents::journal::open(devices.journal.layout.source(&devices.fs)).unwrap_err();
    assert!(matches!(error, Error::Request(RequestError::JournalNeeded { .. })));
    assert!(error.to_string().contains("61206a6f-7572-6e61-6c27-732055554944"), "{error}");

    let fs = Filesystem::open(devices.journal.layout.source(&devices.fs)).unwrap();
    let itself = Replay::new(fs.clone()).with_external_journal(*fs.source()).run().unwrap_err();
    assert!(itself.to_string().contains("not a journal device"), "{itself}");
    devices.journal.flip(1, 0x68);
    assert!(devices.replay().run().unwrap_err().to_string().contains("UUID"));
}
