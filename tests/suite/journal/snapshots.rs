//! Snapshots of mounted filesystems: after journal replay, they read as Linux read the originals.

use ext4_extents::journal::{self, Replay};
use ext4_extents::{Error, Filesystem, Source, Structure};

use crate::model::journal::{Entry, Journal, Layout, attach};
use crate::model::sources::Watched;
use crate::model::{State, put};
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;
use crate::support::{crc32, damage};

fn load(name: &str) -> (Fixture, Vec<u8>) {
    let fixture = Fixture::load(&format!("dirty/{name}"));
    let bytes = fixture.bytes();
    (fixture, bytes)
}

fn assert_current<S: Source<Error: std::fmt::Debug>>(fixture: &Fixture, fs: &Filesystem<S>) {
    fixture.assert_files(fs, &[]);
    for (path, &number) in &fixture.paths {
        assert_eq!(fs.file(path).unwrap().number(), number);
    }
    assert!(matches!(
        fs.file("/doomed"),
        Err(Error::Request(ext4_extents::RequestError::NotFound { .. }))
    ));
    assert!(!fs.needs_recovery());
}

#[test]
fn snapshot_files_are_current_with_replay_and_stale_without() {
    for name in ["ordered", "data-journal", "ext3", "fast-commit"] {
        let (fixture, bytes) = load(name);
        assert_current(&fixture, &journal::open(&bytes[..]).unwrap());
        assert_current(&fixture, &journal::open(fixture.sparse()).unwrap());
        let stale = Replay::new(Filesystem::open(&bytes[..]).unwrap()).skip();
        assert!(stale.needs_recovery() && stale.file("/doomed").is_ok(), "{name}");
    }
}

#[test]
fn an_external_journal_with_version_1_checksums_is_replayed() {
    let ((fixture, bytes), (_, journal)) = (load("external-v1"), load("external-v1.journal"));
    let replay = Replay::new(Filesystem::open(&bytes[..]).unwrap());
    assert_current(&fixture, &replay.with_external_journal(&journal[..]).run().unwrap());

    let (image, journal) = (Scratch::holding(&bytes), Scratch::holding(&journal));
    let deep = image.run("cat", &["/deep", "--journal", journal.0.to_str().unwrap()]).succeeded();
    assert_eq!(Some(crc32(&deep.bytes)), fixture.file("/deep").crc32);
    image.run("cat", &["/deep"]).failed_saying(&["external", "--journal FILE", "--no-replay"]);
}

#[test]
fn stale_file_data_is_listed_as_superseded() {
    let (fixture, mut bytes) = load("data-journal");
    let State::Written(block) = fixture.file("/escaped").extents[0].state else { panic!() };
    // Linux had already checkpointed this block. Overwrite it, as if the snapshot had been taken sooner.
    bytes[block as usize * 1024..][..1024].fill(0xAA);
    let fs = journal::open(&bytes[..]).unwrap();
    assert_eq!(fs.source().superseded(block..=block).next(), Some(block..block + 1));
    assert_current(&fixture, &fs);
    let map = Scratch::holding(&bytes).run("map", &["/escaped"]).succeeded().out;
    assert!(map.contains(&format!("# blocks {block} to ")), "{map}");
}

#[test]
fn replayed_slice_source_still_borrows_without_copying() {
    let (_, bytes) = load("ordered");
    let fs = journal::open(&bytes[..]).unwrap();
    for block in 0..200 {
        let fetched = fs.source().fetch(block * 4096, 4096).unwrap();
        assert!(bytes.as_ptr_range().contains(&fetched.as_ref().as_ptr()));
    }
    assert_eq!(fs.source().fetch(0, usize::MAX).unwrap().as_ref().len(), bytes.len());
}

#[test]
fn opening_a_clean_image_takes_one_read_whatever_its_journal_holds() {
    let mut image = load("ordered").0.image();
    image.edit_superblock(|superblock| superblock[0x60] &= !0x4);
    let source = Watched::new(&image.bytes[..]);
    let fs = journal::open(&source).unwrap();
    assert_eq!((source.take_reads().len(), fs.source().report().blocks()), (1, 0));
}

#[test]
fn replay_keeps_the_error_flag_and_a_valid_superblock_checksum() {
    let (fixture, bytes) = load("ordered");
    let fs = journal::open(&bytes[..]).unwrap();
    let current = fs.source().fetch(0, 4096).unwrap().as_ref().to_vec();
    let mut image = fixture.image();
    let mut log = Journal::new(Layout { block_size: 4096, ..Layout::plain(3) });
    image.edit_superblock(|superblock| attach(superblock, true));
    log.commit(&[Entry::Copies(vec![(0, current)])]);
    image.edit_superblock(|superblock| superblock[0x3A] = 3);
    let blocks = [(0, image.bytes[..4096].to_vec())].into();
    let fs = Replay::new(Filesystem::open(log.layout.source(&blocks)).unwrap());
    let fs = fs.with_external_journal(log.source()).run().unwrap();
    assert!(Filesystem::open(fs.source()).unwrap().has_recorded_errors());
}

#[test]
fn corrupt_journal_inode_falls_back_to_the_backup_in_the_superblock() {
    let edits: [fn(&mut [u8]); 4] = [
        |inode| inode.fill(0),
        |inode| inode[0x2C..0x64].fill(0),
        |inode| put::<4>(inode, 4, 5000),
        |inode| put::<2>(inode, 0, 0o10644),
    ];
    for name in ["ordered", "ext3"] {
        let (fixture, bytes) = load(name);
        assert_eq!(
            journal::open(&bytes[..]).unwrap().source().report().journal_inode_damage(),
            None
        );
        for edit in edits {
            let mut image = fixture.image();
            image.edit_inode(8, edit);
            let fs = journal::open(&image.bytes[..]).unwrap();
            assert_current(&fixture, &fs);
            assert!(fs.source().report().journal_inode_damage().is_some());
            let ran = Scratch::holding(&image.bytes).run("map", &["/deep"]);
            assert!(ran.status == 0 && ran.err.contains("the superblock's copy"), "{ran:?}");
        }
    }
}

#[test]
fn corrupt_journal_inode_without_a_backup_fails_the_replay() {
    let (fixture, bytes) = load("ext3");
    let structure = |edit: &dyn Fn(&mut [u8])| {
        let mut image = fixture.image();
        image.edit_inode(8, edit);
        image.edit_superblock(|superblock| superblock[0xFD] = 0); // s_jnl_backup_type: no backup
        damage(journal::open(&image.bytes[..])).structure()
    };
    assert_eq!(structure(&|inode| inode[0x2C..0x64].fill(0)), Structure::Journal, "a hole");
    assert_eq!(structure(&|inode| inode.copy_within(0x28..0x2C, 0x30)), Structure::Journal);
    assert_eq!(structure(&|inode| put::<4>(inode, 4, 5000)), Structure::JournalSuperblock);
    assert_eq!(structure(&|inode| put::<2>(inode, 0, 0o10644)), Structure::Superblock);
    assert!(matches!(journal::open(&bytes[..40 << 10]), Err(Error::Truncated { .. })));
}

#[test]
fn examples_replay_the_journal_unless_told_not_to() {
    let file = Scratch::holding(&load("ordered").1);
    file.run("map", &["/deep"]).succeeded();
    file.run("check", &[]).succeeded();
    file.run("map", &["--no-replay", "/deep"]).failed_saying(&["not replayed", "not found"]);
}

#[test]
fn examples_suggest_working_options_for_a_corrupt_journal() {
    let (fixture, mut bytes) = load("ordered");
    let fs = journal::open(&bytes[..]).unwrap();
    let node = fs.source().fetch(fixture.file("/deep").nodes[0] * 4096, 4096).unwrap();
    let copy = node.as_ref().as_ptr() as usize - bytes.as_ptr() as usize;
    bytes[copy + 2000] ^= 1;
    let (file, block) = (Scratch::holding(&bytes), format!("in block {}", copy / 4096));
    let words = [
        "journal transaction",
        &block,
        "--skip-bad-copies",
        "--stop-at-damage",
        "--ignore-checksums",
    ];
    file.run("map", &["/new-name"]).failed_saying(&words);
    let partial = file.run("map", &["--stop-at-damage", "/new-name"]);
    assert!(partial.status == 0 && partial.err.contains("the replay stopped"), "{partial:?}");
    file.run("map", &["--ignore-checksums", "/deep"]).succeeded();

    let stale = format!("block {} is stale", fixture.file("/deep").nodes[0]);
    let skipping = file.run("cat", &["--skip-bad-copies", "/folder/newest"]);
    assert!(skipping.status == 0 && skipping.err.contains(&stale), "{skipping:?}");
    assert_eq!(Some(crc32(&skipping.bytes)), fixture.file("/folder/newest").crc32);
    let check = file.run("check", &["--skip-bad-copies"]);
    assert!(check.status == 1 && check.out.contains(&stale), "{check:?}");
}

#[test]
fn examples_warn_about_a_filesystem_that_is_not_clean_or_has_errors() {
    for (state, words) in [(0, "not clean"), (3, "errors recorded")] {
        let mut image = Fixture::load("1k").image();
        image.edit_superblock(|superblock| superblock[0x3A] = state);
        let fs = Filesystem::open(&image.bytes[..]).unwrap();
        assert_eq!((fs.is_marked_clean(), fs.has_recorded_errors()), (state == 3, state == 3));
        let ran = Scratch::holding(&image.bytes).run("map", &["/tiny"]);
        assert!(ran.status == 0 && ran.err.lines().count() == 1 && ran.err.contains(words));
    }
}

#[test]
fn journal_is_replayed_through_a_backup_superblock_that_lacks_needs_recovery() {
    let (fixture, mut bytes) = load("two-groups");
    bytes[1024..3072].fill(0);
    let fs = Filesystem::open_by_backup(&bytes[..]).unwrap();
    assert!(!fs.needs_recovery());
    assert_current(&fixture, &Replay::new(fs).run().unwrap());
}
