//! Fast commits are applied: against the model, and in place of those in a snapshot.

use std::fmt::Debug;

use ext4_extents::journal::{self, Replay, Replayed};
use ext4_extents::owners::{Check, Owner, OwnerMap, Problem};
use ext4_extents::{Error, Fault, Filesystem, RunKind, Source, Structure, Window};

use crate::model::fast_commit::{
    ADD_RANGE, CREATE, INODE, LINK, Session, UNLINK, encode, group, read_files, record,
};
use crate::model::image::{I_BLOCK, Image};
use crate::model::journal::{Blocks, Journal, Layout, attach};
use crate::model::sources::{Injected, Sparse, Watched};
use crate::model::{Random, Span, State, get, put};
use crate::support::damage;
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;

fn replay((image, log): &(Blocks, Journal)) -> Replay<Sparse<'_>> {
    Replay::new(Filesystem::open(log.layout.source(image)).unwrap())
        .with_external_journal(log.source())
}

/// The files are the model's, each name is found, and the check passes.
fn assert_agrees<S: Source<Error: Debug>>(fs: &Filesystem<Replayed<S>>, session: &Session) {
    let files = read_files(fs);
    assert!(files.keys().eq(session.files.keys()));
    for (number, file) in &session.files {
        assert_eq!(&files[number], file, "inode {number}");
        let directory = fs.inode(*number).unwrap();
        for (name, &target) in file.names.iter().step_by(1 + file.names.len() / 60) {
            assert_eq!(fs.child(&directory, name).unwrap().number(), target);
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
fn random_changes_give_the_models_files() {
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
fn a_hash_index_grows_by_a_level_and_still_leads_to_each_name() {
    for name in ["hashes", "hashes-unsigned"] {
        let (fixture, image, mut session) = start(name);
        let (directory, file) = (fixture.number("/tea"), fixture.number("/tea-file"));
        let names: Vec<_> = (0..450).map(|at| format!("{at:x<250}")).collect();
        names.iter().for_each(|name| session.link(directory, name.as_bytes(), file));
        let crashed = session.crash(&image);
        let fs = replay(&crashed).run().unwrap();
        assert_agrees(&fs, &session);

        let fs = Filesystem::open(Watched::new(fs.source())).unwrap();
        let directory = fs.inode(directory).unwrap();
        for name in &names {
            fs.source().take_reads();
            assert_eq!(fs.child(&directory, name).unwrap().number(), file);
            assert!(fs.source().take_reads().len() < 10);
        }
    }
}

#[test]
fn only_the_nodes_above_a_change_are_made_up_and_they_say_so() {
    let (fixture, image, mut session) = start("1k");
    let (deep, on_disk) = (fixture.number("/deep"), &fixture.file("/deep").nodes);
    session.write(deep, 1, State::Written);
    let folder = session.create(2, b"folder", true, 0).unwrap();
    let crashed = session.crash(&image);
    let fs = replay(&crashed).run().unwrap();
    assert_agrees(&fs, &session);

    // The first leaf was full, so it becomes two, under a new index node.
    let nodes: Vec<_> =
        fs.inode(deep).unwrap().tree().unwrap().nodes().map(Result::unwrap).collect();
    let (made_up, real): (Vec<&_>, Vec<_>) = nodes[1..].iter().partition(|node| node.is_made_up());
    assert!(
        made_up
            .iter()
            .map(|node| (node.depth(), node.block(), node.checksum()))
            .eq([1, 0, 0].map(|depth| (depth, None, None)))
    );
    assert!(real.iter().map(|node| node.block().unwrap()).eq(on_disk[2..].iter().copied()));

    let RunKind::Written { physical } =
        fs.inode(folder).unwrap().tree().unwrap().lookup(0).unwrap().kind()
    else {
        panic!()
    };
    let map = OwnerMap::new(&fs);
    let claims: Vec<_> =
        map.claims_in(..).filter(|claim| matches!(claim.owner(), Owner::MadeUp { .. })).collect();
    assert_eq!(claims.iter().filter(|claim| claim.inode() == Some(deep)).count(), 3);
    assert!(
        claims
            .iter()
            .any(|claim| (claim.inode(), claim.blocks().start) == (Some(folder), physical))
    );
    assert!(claims.iter().all(|claim| fs.source().superseded(claim.blocks()).count() == 1));
}

#[test]
fn runs_are_joined_and_cut_where_an_extent_is_full() {
    // This filesystem is large enough, and is a sparse one that the model cannot edit.
    let fixture = Fixture::load("48bit");
    let (number, first) = (fixture.number("/tiny"), 1 << 30);
    let mut superblock = fixture.sparse().chunks[&0].clone();
    attach(&mut superblock[1024..2048], true);
    let mut chunks = fixture.sparse().chunks.clone();
    chunks.insert(0, superblock);
    let mut log = Journal::new(Layout { fast_commit_blocks: 2, ..Layout::plain(3) });
    let add = |nth: u32, state: u32| {
        record(ADD_RANGE, &[number, nth * 20_000, 20_000 + state, first + nth * 20_000], &[])
    };
    log.write_fast_commits(&[vec![add(0, 0), add(1, 0), add(2, 32768), add(3, 32768)]]);
    let fs =
        Filesystem::open_ignoring_checksums(Sparse { chunks: &chunks, chunk_size: 4096 }).unwrap();
    let fs = Replay::new(fs).with_external_journal(log.source()).run().unwrap();
    let extents = fs.inode(number).unwrap().tree().unwrap().extents();
    assert!(extents.map(|run| run.unwrap().length()).eq([32768, 7232, 32767, 7233]));
}

#[test]
fn a_number_that_is_used_again_keeps_nothing_of_the_old_file() {
    let (fixture, mut image, mut session) = start("1k");
    let deep = fixture.number("/deep");
    session.unlink(2, b"deep");
    assert_eq!(session.create(2, b"new", false, 0), Some(deep));
    assert_replays(&image, &session);

    // The old file was deleted while open before the last full commit, so no record frees it.
    session.records.remove(0);
    image.edit_inode(deep, |inode| put::<2>(inode, 0x1A, 0));
    let crashed = session.crash(&image);
    assert_eq!(
        replay(&crashed).run().unwrap().inode(deep).unwrap().tree().unwrap().extents().count(),
        0
    );
}

#[test]
fn records_that_linux_skips_change_nothing() {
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
    assert_replays(&image, &session);
}

#[test]
fn damage_in_what_they_change_is_named_and_can_leave_them_pending() {
    let (fixture, sound, mut session) = start("1k");
    let (deep, crowd) = (fixture.number("/deep"), fixture.number("/crowd"));
    session.write(deep, 1, State::Written);
    session.link(crowd, b"new", deep);
    let State::Written(index_root) = fixture.file("/crowd").extents[0].state else { panic!() };
    for (offset, structure) in [
        (sound.inode(deep).start, Structure::Inode),
        (sound.block(fixture.file("/deep").nodes[1]).start, Structure::ExtentNode),
        (sound.block(index_root).start, Structure::Directory),
        (sound.inode_bitmap(0).start - 40, Structure::InodeBitmap { group: 0 }),
    ] {
        let mut image = sound.clone();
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
fn a_record_is_held_to_the_rules_for_extents_and_inodes() {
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
fn a_directory_that_outgrows_the_filesystem_is_damage() {
    let (fixture, image, mut session) = start("hashes");
    (0..4000).for_each(|at| {
        session.link(2, format!("{at:x<250}").as_bytes(), fixture.number("/tea-file"))
    });
    assert!(matches!(damage(replay(&session.crash(&image)).run()).fault(), Fault::Missing { .. }));
}

#[test]
fn a_directory_that_is_made_twice_keeps_its_links() {
    let (fixture, image, mut session) = start("1k");
    session.records = vec![record(CREATE, &[2, fixture.number("/a")], b"a")];
    assert_replays(&image, &session);
}

#[test]
fn a_directory_may_have_a_hole() {
    let (fixture, mut image, _) = start("revision0");
    image.edit_inode(11, |inode| put::<4>(inode, I_BLOCK + 4 * 3, 0));
    let mut session = Session::new(&image);
    session.link(11, b"found", fixture.number("/tiny"));
    assert_replays(&image, &session);

    image.edit_inode(11, |inode| put::<4>(inode, 4, 1 << 31));
    assert_eq!(damage(replay(&session.crash(&image)).run()).structure(), Structure::Directory);
}

#[test]
fn a_name_may_be_removed_in_another_spelling() {
    let (_, image, mut session) = start("casefold");
    let small = session.files[&2].names[&b"small"[..]];
    for (stored, logged) in [("Été", "éTÉ"), ("README.txt", "readme.TXT")] {
        session.unlink(small, stored.as_bytes());
        session.records.last_mut().unwrap().1.splice(8.., logged.bytes());
    }
    assert_replays(&image, &session);
}

/// The first block of a directory that a fast commit makes.
fn made_up_block(image: &Image, session: &Session) -> u64 {
    let crashed = session.crash(image);
    let fs = replay(&crashed).run().unwrap();
    match fs.file("/made").unwrap().tree().unwrap().lookup(0).unwrap().kind() {
        RunKind::Written { physical } => physical,
        other => panic!("{other:?}"),
    }
}

#[test]
fn no_block_is_taken_from_a_bitmap_that_is_in_doubt() {
    // The first has checksums. In the second, only the descriptor's count shows the damage.
    for name in ["1k", "converted"] {
        let (_, mut image, mut session) = start(name);
        session.create(2, b"made", true, 0);
        let group = (made_up_block(&image, &session) - 1) / 1024;
        let bitmap = image.block(get::<4>(&image.bytes[image.descriptor(group as usize)], 0));
        image.bytes[bitmap.start] ^= 1;
        assert!((made_up_block(&image, &session) - 1) / 1024 > group, "{name}");
    }
}

#[test]
fn groups_that_share_a_bitmap_are_damage() {
    let (fixture, mut image, mut session) = start("converted");
    let shared = get::<4>(&image.bytes[image.descriptor(3)], 0);
    image.edit_descriptor(4, |descriptor| put::<4>(descriptor, 0, shared));
    session.assign(fixture.number("/tiny"), Span::written(0, 4000, 200));
    let found = damage(replay(&session.crash(&image)).run());
    assert_eq!(found.fault(), Fault::CrossLinked { block: shared });
}

#[test]
fn a_made_up_last_block_does_not_hide_that_the_image_is_cut_short() {
    let (_, mut image, mut session) = start("hashes");
    session.create(2, b"made", true, 0);
    let file = session.create(2, b"file", false, 0).unwrap();
    session.assign(file, Span::written(0, 1000, 1));
    assert_eq!(made_up_block(&image, &session), 1023);
    image.bytes.truncate(900 << 10);
    let (blocks, log) = session.crash(&image);
    let device = Window::new(log.layout.source(&blocks), ..900 << 10);
    let replay = Replay::new(Filesystem::open(device).unwrap());
    let fs = replay.with_external_journal(Window::new(log.source(), ..)).run().unwrap();
    assert!(
        Check::new(&fs).any(|it| matches!(it.problem(), Problem::DataCutOff { block: 1000, .. }))
    );
}

#[test]
fn every_failed_read_reaches_the_caller() {
    let ((_, image, mut session), random) = (start("1k"), &mut Random(5));
    (0..12).for_each(|_| session.step(random));
    let (blocks, log) = session.crash(&image);
    let run = |device| {
        let journal = Watched::new(log.source());
        let replay = Replay::new(Filesystem::open(&device)?).with_external_journal(&journal);
        replay.stopping_at_damage().run().map(|_| device.take_reads().len())
    };
    for read in 0..run(Watched::new(log.layout.source(&blocks))).unwrap() {
        let outcome = run(Watched::failing_at(log.layout.source(&blocks), read));
        assert!(matches!(outcome, Err(Error::Source { source, .. }) if source == Injected(read)));
    }
}

/// The snapshot that Linux wrote, with the model's fast commits in place of its own.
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
fn the_examples_say_what_is_made_up() {
    let (bytes, session) = snapshot_with(|session| {
        let file = session.create(2, b"comb", false, 0).unwrap();
        (0..5).for_each(|tooth| session.write(file, 2 * tooth, State::Written));
    });
    let fs = journal::open(&bytes[..]).unwrap();
    assert_agrees(&fs, &session);
    let node = get::<4>(fs.file("/comb").unwrap().tree().unwrap().root().bytes(), 16).to_string();

    let file = Scratch::holding(&bytes);
    let tree = file.run("tree", &["/comb"]).succeeded().out;
    assert!(tree.contains("made up") && !tree.contains("block "), "{tree}");
    assert!(file.run("owner", &[&node]).succeeded().out.contains("made up"));
    assert!(file.run("check", &[]).succeeded().out.contains("errors: 0, notes: 0"));
}
