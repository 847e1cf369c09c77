//! Random journals from the test model, compared with the model's naive replay.

use ext4_extents::journal::Replay;
use ext4_extents::{Error, Filesystem, Source};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{Devices, copies, fills, replay_chunks, superseded};
use crate::model::Random;
use crate::model::journal::{Entry, FIRST, Layout, Written, random_transactions, replay};
use crate::model::sources::{Injected, Watched};

fn random_log(random: &mut Random) -> (Devices, Vec<Vec<Entry>>, Vec<Written>) {
    let layout = Layout::random(random);
    let (mut devices, transactions) = (Devices::new(layout), random_transactions(random, &layout));
    devices.fs.extend((8..26).map(|home| (home, vec![home as u8; layout.block_size])));
    let written = transactions.iter().map(|entries| devices.journal.commit(entries)).collect();
    (devices, transactions, written)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(11),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn replayed_source_reads_what_the_naive_replay_writes(seed: u64) {
        let random = &mut Random(seed);
        let (devices, transactions, _) = random_log(random);
        let (fs, expected) = (devices.replay().run().unwrap(), replay(&transactions));
        let (view, size) = (fs.source(), devices.journal.layout.block_size);
        prop_assert!(superseded(&fs) == expected);
        let chunks = devices.in_large_reads();
        prop_assert!(superseded(&replay_chunks(&chunks).run().unwrap()) == expected);
        prop_assert_eq!(view.report().transactions() as usize, transactions.len());
        prop_assert_eq!(view.report().blocks() as usize, expected.len());
        prop_assert!(!view.report().has_torn_tail() && !fs.needs_recovery());

        let whole: Vec<_> = (8..26)
            .map(|home| &expected.get(&home).unwrap_or(&devices.fs[&home])[..])
            .collect();
        let whole = whole.concat();
        for _ in 0..20 {
            let start = random.below(12) as usize * size + random.pick(&[0, 1, 3, 4, 700]);
            let length = random.pick(&[0, 1, 2, 256, size, 5 * size]);
            let (offset, right) = ((8 * size + start) as u64, &whole[start..start + length]);
            let mut buffer = vec![0x55; length];
            prop_assert_eq!(view.fetch_into(offset, &mut buffer), Ok(length));
            prop_assert!(buffer == right);
            // The model's source returns at most one block per fetch, so the replayed source may too.
            let fetched = view.fetch(offset, length).unwrap();
            prop_assert!(right.starts_with(fetched.as_ref()));
            prop_assert!(fetched.as_ref().len() >= length.min(size - start % size));

            let blocks = 8 + random.below(10)..8 + random.below(18);
            let listed: Vec<_> = view.superseded(blocks.clone()).collect();
            prop_assert!(listed.windows(2).all(|pair| pair[0].end < pair[1].start));
            let within = expected.keys().copied().filter(|home| blocks.contains(home));
            prop_assert!(listed.into_iter().flatten().eq(within));
        }
    }

    #[test]
    fn a_transaction_without_its_commit_is_dropped_with_its_revokes(seed: u64) {
        let random = &mut Random(seed);
        let (mut devices, transactions, written) = random_log(random);
        prop_assume!(!written.is_empty());
        let torn = random.below(written.len() as u64) as usize;
        devices.journal.blocks.remove(&written[torn].commit);
        let fs = devices.replay().run().unwrap();
        prop_assert!(superseded(&fs) == replay(&transactions[..torn]));
        prop_assert_eq!(fs.source().report().has_torn_tail(), !transactions[torn].is_empty());
    }

    #[test]
    fn failed_journal_read_is_returned_or_leaves_the_report_unchanged(seed: u64) {
        let random = &mut Random(seed);
        let (devices, ..) = random_log(random);
        let device = Watched::new(devices.journal.layout.source(&devices.fs));
        let run = |journal| {
            let replay = Replay::new(Filesystem::open(&device).unwrap());
            replay.with_external_journal(journal).run().map(|fs| fs.source().report().clone())
        };
        let reliable = Watched::new(devices.journal.source());
        let expected = run(&reliable);
        let read = random.below(reliable.take_reads().len() as u64) as usize;
        let failing = Watched::failing_at(devices.journal.source(), read);
        match run(&failing) {
            Err(Error::Source { source, .. }) => prop_assert_eq!(source, Injected(read)),
            other => prop_assert_eq!(other, expected),
        }
    }
}

#[test]
fn revoke_cancels_blocks_of_the_same_and_earlier_transactions_but_not_later_ones() {
    let mut devices = Devices::new(Layout { sequence: u32::MAX, ..Layout::plain(3) });
    devices.journal.commit(&[copies(&[(10, 1), (11, 1), (13, 1)])]);
    devices.journal.commit(&[Entry::Revokes(vec![10, 11, 12]), copies(&[(12, 2)])]);
    devices.journal.commit(&[copies(&[(11, 3)])]);
    assert_eq!(fills(&devices.replay().run().unwrap()), [(11, 3), (13, 1)]);
}

#[test]
fn descriptor_tags_end_when_no_whole_tag_fits() {
    // 12 + 16 * (54 tags + 8 UUIDs) leaves 20 bytes: room for one more tag and the checksum.
    let blocks: Vec<_> = (100..155).map(|home| (home, home as u8)).collect();
    let mut devices = Devices::new(Layout::plain(3));
    let written = devices.journal.commit(&[copies(&blocks)]);
    devices.journal.edit(written.records[0], |descriptor| {
        assert_eq!(descriptor[1004 + 7], 0x8 | 0x2);
        descriptor[1004 + 7] = 0x2;
    });
    assert_eq!(fills(&devices.replay().run().unwrap()), blocks);
}

#[test]
fn journal_that_is_exactly_full_is_replayed_completely() {
    let mut devices = Devices::new(Layout { start: 500, ..Layout::plain(0) });
    for _ in 0..1024 - FIRST - 3 {
        devices.journal.commit(&[]);
    }
    devices.journal.commit(&[copies(&[(10, 1)])]);
    assert_eq!(fills(&devices.replay().run().unwrap()), [(10, 1)]);
}

#[test]
fn transaction_that_would_wrap_past_the_start_of_the_log_is_torn() {
    for version in [0, 3] {
        let mut devices = Devices::new(Layout { start: 500, ..Layout::plain(version) });
        for _ in 0..1024 - FIRST - 2 {
            devices.journal.commit(&[]);
        }
        let first_lap = devices.journal.blocks.clone();
        devices.journal.commit(&[copies(&[(10, 1), (11, 1), (12, 1)])]);
        devices.journal.blocks.extend(first_lap);
        let chunks = devices.in_large_reads();
        let fs = replay_chunks(&chunks).run().unwrap();
        assert!(fs.source().report().has_torn_tail() && fills(&fs).is_empty());
    }
}

#[test]
fn journalled_superblock_may_grow_the_filesystem() {
    let layout = Layout::plain(3);
    let mut devices = Devices { fs: layout.filesystem(9000), ..Devices::new(layout) };
    let superblock = Entry::Copies(layout.filesystem(20_000).into_iter().collect());
    devices.journal.commit(&[superblock, copies(&[(19_999, 7)])]);
    let fs = devices.replay().run().unwrap();
    assert_eq!((fs.geometry().block_count(), fills(&fs)[1]), (20_000, (19_999, 7)));
    assert!(!fs.needs_recovery());
}

#[test]
fn blocks_of_new_groups_may_be_journalled_before_the_filesystem_has_grown() {
    let layout = Layout::plain(3);
    let mut devices = Devices { fs: layout.filesystem(8192), ..Devices::new(layout) };
    devices.journal.commit(&[copies(&[(10, 1), (8200, 2), (1 << 47, 3), (u64::MAX, 4)])]);
    let fs = devices.replay().run().unwrap();
    assert_eq!(fills(&fs), [(10, 1), (8200, 2), (1 << 47, 3)]);
    assert!(fs.geometry().block_count() == 8192 && !fs.needs_recovery());
}

#[test]
fn error_recorded_in_the_on_disk_superblock_survives_a_journalled_superblock() {
    let mut devices = Devices::new(Layout::plain(3));
    let mut logged = devices.fs[&1].clone();
    logged[0x78] = b'L';
    devices.journal.commit(&[Entry::Copies(vec![(1, logged.clone())])]);
    assert!(!devices.replay().run().unwrap().has_recorded_errors());

    for superblock in [devices.fs.get_mut(&1).unwrap(), &mut logged] {
        superblock[0x3A] = 3;
        superblock[0x194..0x200].fill(7);
    }
    let fs = devices.replay().run().unwrap();
    assert!(fs.has_recorded_errors() && superseded(&fs)[&1] == logged);
}
