//! Fast-commit replay, compared with the test model. The model's fast commits are written to an external
//! journal, or replace those in a snapshot that Linux wrote.

mod area;
mod directories;
mod files;
mod groups;

use std::fmt::Debug;

use ext4_extents::journal::{self, Replay, Replayed};
use ext4_extents::owners::Check;
use ext4_extents::{Damage, Error, Fault, Filesystem, RunKind, Source, Structure};

use crate::model::fast_commit::{
    ADD_RANGE, CREATE, INODE, LINK, Session, UNLINK, encode, group, read_files, record,
};
use crate::model::image::Image;
use crate::model::journal::{Blocks, Journal};
use crate::model::sources::{Injected, Sparse, Watched};
use crate::model::{Random, State, get};
use crate::support::damage;
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;

fn replay((image, log): &(Blocks, Journal)) -> Replay<Sparse<'_>> {
    Replay::new(Filesystem::open(log.layout.source(image)).unwrap())
        .with_external_journal(log.source())
}

/// Asserts that the replayed files equal the model's, that lookups find their names, and that `Check`
/// reports no error.
fn assert_agrees<S: Source<Error: Debug>>(fs: &Filesystem<Replayed<S>>, session: &Session) {
    let files = read_files(fs);
    assert!(files.keys().eq(session.files.keys()));
    for (number, file) in &session.files {
        assert_eq!(&files[number], file, "inode {number}");
        let directory = fs.inode(*number).unwrap();
        for (name, &target) in file.names.iter().step_by(1 + file.names.len() / 60) {
            assert_eq!(fs.child(&directory, name).unwrap().number(), target);
        }
        if let (false, Ok(tree)) = (file.names.is_empty(), directory.tree()) {
            // `i_blocks` counts the clusters of the data, the tree nodes and the xattr block.
            let cluster_size = fs.superblock().unwrap().cluster_size();
            let size = u64::from(fs.geometry().block_size());
            let nodes = tree.nodes().count() as u64 - 1;
            let data = (tree.extents().map(|run| run.unwrap().length()).sum::<u64>() * size)
                .div_ceil(cluster_size);
            let clusters = data + nodes + u64::from(directory.attribute_block().is_some());
            assert_eq!(directory.metadata().unwrap().sector_count(), clusters * cluster_size / 512);
        }
        let has_types = fs.source().fetch(1024 + 0x60, 1).unwrap().as_ref()[0] & 2 != 0;
        let entries = directory.entries().into_iter().flatten().map(Result::unwrap);
        for entry in entries.filter(|entry| entry.name().starts_with(b"+")) {
            assert_eq!(entry.kind(), has_types.then(|| fs.inode(entry.inode()).unwrap().kind()));
        }
    }
    let errors: Vec<_> =
        Check::new(fs).filter(|finding| !finding.is_note()).map(|it| it.to_string()).collect();
    assert_eq!(errors, [""; 0]);
    assert!(!fs.needs_recovery() && fs.source().report().fast_commit_inodes().is_empty());
}

fn assert_replays(image: &Image, session: &Session) {
    assert_agrees(&replay(&session.crash(image)).run().unwrap(), session);
}

fn start(name: &str) -> (Fixture, Image, Session) {
    let fixture = Fixture::load(name);
    let image = fixture.image();
    let session = Session::new(&image);
    (fixture, image, session)
}

#[test]
fn replay_of_random_changes_matches_the_model() {
    let names = [
        "1k",
        "2k-inode128",
        "4k-seed",
        "64k",
        "bigalloc",
        "converted",
        "inline-encrypted",
        "revision0",
        "hashes",
        "hashes-unsigned",
        "casefold",
    ];
    for (seed, name) in (0..).zip(names) {
        let ((_, image, mut session), random) = (start(name), &mut Random(seed));
        for steps in [12, 250] {
            println!("{name}, {steps} steps");
            (0..steps).for_each(|_| session.step(random));
            assert_replays(&image, &session);
        }
    }
}

#[test]
fn fast_commit_records_that_cannot_take_effect_change_nothing() {
    let (fixture, image, mut session) = start("1k");
    let (deep, tiny, free) = (fixture.number("/deep"), fixture.number("/tiny"), 190);
    session.records = vec![
        record(LINK, &[2, free], b"of a free inode"),
        record(LINK, &[free, deep], b"in a free inode"),
        record(LINK, &[tiny, deep], b"in a file"),
        record(LINK, &[2, u32::MAX], b"of no inode"),
        record(LINK, &[2, 8], b"of the journal"),
        record(LINK, &[2, deep], b"tiny"),
        record(UNLINK, &[2, deep], b"absent"),
        record(UNLINK, &[2, 2], b".."),
        record(ADD_RANGE, &[free, 0, 1, 3000], &[]),
        record(ADD_RANGE, &[deep, 0, 0, 3000], &[]),
        record(INODE, &[free], &[0; 128]),
        record(CREATE, &[2, free], b"deleted while open"),
    ];
    let removed = session.create(2, b"removed", true, 0).unwrap();
    session.unlink(2, b"removed");
    session.records.push(record(LINK, &[removed, deep], b"in a removed directory"));
    assert_replays(&image, &session);
}

#[test]
fn corrupt_metadata_under_a_fast_commit_is_reported_and_can_leave_it_pending() {
    let (fixture, valid, mut session) = start("1k");
    let (deep, crowd) = (fixture.number("/deep"), fixture.number("/crowd"));
    session.write(deep, 1, State::Written);
    session.link(crowd, b"new", deep);
    let State::Written(index_root) = fixture.file("/crowd").extents[0].state else { panic!() };
    for (offset, structure) in [
        (valid.inode(deep).start, Structure::Inode),
        (valid.block(fixture.file("/deep").nodes[1]).start, Structure::ExtentNode),
        (valid.block(index_root).start, Structure::Directory),
        (valid.inode_bitmap(0).start - 40, Structure::InodeBitmap { group: 0 }),
    ] {
        let mut image = valid.clone();
        image.bytes[offset + 41] ^= 1;
        let crashed = session.crash(&image);
        let found = damage(replay(&crashed).run());
        assert_eq!(found.structure(), structure);
        let fs = replay(&crashed).stopping_at_damage().run().unwrap();
        let report = fs.source().report();
        assert_eq!((report.damage(), report.fast_commits(), report.blocks()), (Some(&found), 0, 0));
        assert!(
            report.fast_commit_inodes() == [deep.min(crowd), deep.max(crowd)]
                && fs.needs_recovery()
        );
    }
}

#[test]
fn fast_commit_records_with_invalid_extents_names_or_inodes_are_rejected() {
    let (fixture, image, mut session) = start("1k");
    let deep = fixture.number("/deep");
    for (bad, words) in [
        (record(ADD_RANGE, &[deep, 0, 2, 6143], &[]), "outside the filesystem"),
        (record(ADD_RANGE, &[deep, u32::MAX, 1, 3000], &[]), "overflows"),
        (record(LINK, &[2, deep], b"a/b"), "slash"),
        (record(INODE, &[deep], &[0xFF; 128]), "must be"),
    ] {
        session.records = vec![bad];
        let found = damage(replay(&session.crash(&image)).run());
        assert_eq!(
            (found.structure(), found.inode()),
            (Structure::FastCommit { sequence: 70 }, Some(deep))
        );
        assert!(found.to_string().contains(words), "{found}");
    }
}

#[test]
fn failed_read_during_fast_commit_replay_is_reported_unless_it_was_not_needed() {
    let ((_, image, mut session), random) = (start("1k"), &mut Random(5));
    (0..12).for_each(|_| session.step(random));
    let (blocks, log) = session.crash(&image);
    let run = |device| {
        let journal = Watched::new(log.source());
        let replay = Replay::new(Filesystem::open(&device)?).with_external_journal(&journal);
        let report = replay.stopping_at_damage().run()?.source().report().clone();
        Ok((device.take_reads().len(), report.fast_commits(), report.damage().map(Damage::fault)))
    };
    let (reads, count, _) = run(Watched::new(log.layout.source(&blocks))).unwrap();
    for read in 0..reads {
        match run(Watched::failing_at(log.layout.source(&blocks), read)) {
            Err(Error::Source { source, .. }) => assert_eq!(source, Injected(read)),
            Ok((_, 0, Some(Fault::Unreadable))) => {}
            other => assert_eq!(other.map(|(_, count, fault)| (count, fault)), Ok((count, None))),
        }
    }
}

/// Returns the `dirty/fast-commit` snapshot with Linux's fast commits replaced by the model's records of
/// `changes`, and the model's session.
pub fn snapshot_with(changes: impl FnOnce(&mut Session)) -> (Vec<u8>, Session) {
    let mut image = Fixture::load("dirty/fast-commit").image();
    let fs = Filesystem::open(&image.bytes[..]).unwrap();
    let journal = fs.inode(8).unwrap().tree().unwrap();
    let block = |position| match journal.lookup(position).unwrap().kind() {
        RunKind::Written { physical } => image.block(physical),
        other => panic!("{other:?}"),
    };
    let area: Vec<_> = (1025..1040).map(block).collect();
    let sequence = get::<4>(&image.bytes[area[0].clone()], 8) as u32;
    area.iter().for_each(|block| image.bytes[block.clone()].fill(0));

    let mut replayed = image.clone();
    journal::open(&image.bytes[..]).unwrap().source().fetch_into(0, &mut replayed.bytes).unwrap();
    let mut session = Session::new(&replayed);
    changes(&mut session);
    for (nth, block) in encode(&group(&session.records, 1024), sequence, 1024).iter().enumerate() {
        image.bytes[area[nth].clone()].copy_from_slice(block);
    }
    (image.bytes, session)
}

#[test]
fn examples_label_synthesized_blocks() {
    let (bytes, session) = snapshot_with(|session| {
        let file = session.create(2, b"comb", false, 0).unwrap();
        (0..5).for_each(|tooth| session.write(file, 2 * tooth, State::Written));
    });
    let fs = journal::open(&bytes[..]).unwrap();
    assert_agrees(&fs, &session);
    let node = get::<4>(fs.file("/comb").unwrap().tree().unwrap().root().bytes(), 16).to_string();

    let file = Scratch::holding(&bytes);
    let tree = file.run("tree", &["/comb"]).succeeded().out;
    assert!(tree.contains("synthesized") && !tree.contains("block "), "{tree}");
    assert!(file.run("owner", &[&node]).succeeded().out.contains("synthesized"));
    assert!(file.run("check", &[]).succeeded().out.contains("errors: 0, notes: 0"));
}
