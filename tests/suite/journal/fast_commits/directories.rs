//! The directories that fast commits change.

use ext4_extents::{Fault, Filesystem, Structure};

use super::{assert_agrees, assert_replays, replay, start};
use crate::model::fast_commit::{CREATE, Session, record};
use crate::model::image::{I_BLOCK, Image};
use crate::model::sources::Watched;
use crate::model::{Span, State, get, put};
use crate::support::damage;

/// Where the root of a hash index has its first slot.
const SLOTS: usize = 32;

fn blocks(extents: &[Span]) -> Vec<u64> {
    let blocks = |extent: &Span| match extent.state {
        State::Written(first) => first..first + extent.length,
        _ => panic!("a directory's blocks are written"),
    };
    extents.iter().flat_map(blocks).collect()
}

/// Adds names of which three fill a block of 1 KiB.
fn add_long_names(session: &mut Session, directory: u32, file: u32, count: usize) {
    (0..count).for_each(|at| session.link(directory, format!("{at:x<250}").as_bytes(), file));
}

fn is_hashed(image: &Image, session: &Session, directory: u32) -> bool {
    let crashed = session.crash(image);
    let fs = replay(&crashed).run().unwrap();
    fs.inode(directory).unwrap().metadata().unwrap().flags() & 0x1000 != 0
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
fn a_directory_that_outgrows_the_filesystem_is_damage() {
    let (fixture, image, mut session) = start("hashes");
    add_long_names(&mut session, 2, fixture.number("/tea-file"), 4000);
    assert!(matches!(damage(replay(&session.crash(&image)).run()).fault(), Fault::Missing { .. }));
}

#[test]
fn a_directory_that_is_made_twice_keeps_its_links() {
    let (fixture, image, mut session) = start("1k");
    session.records = vec![record(CREATE, &[2, fixture.number("/a")], b"a")];
    assert_replays(&image, &session);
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

#[test]
fn case_counts_in_any_other_directory() {
    let (fixture, image, mut session) = start("1k");
    session.link(2, b"TINY", fixture.number("/deep"));
    assert_replays(&image, &session);
}

#[test]
fn a_name_is_removed_from_the_leaf_in_which_its_hash_goes_on() {
    let (fixture, mut image, mut session) = start("hashes-unsigned");
    let (directory, blocks) = (fixture.number("/tea"), blocks(&fixture.file("/tea").extents));
    image.edit_directory(directory, blocks[0], |root| root[SLOTS + 8] |= 1);
    let leaf = blocks[get::<4>(&image.bytes[image.block(blocks[0])], SLOTS + 12) as usize];
    // One of this leaf's names has the hash that is its key.
    let mut rest = &image.bytes[image.block(leaf)];
    while !rest.is_empty() {
        session.unlink(directory, &rest[8..][..rest[6].into()]);
        rest = &rest[get::<2>(rest, 4) as usize..];
    }
    assert_replays(&image, &session);
    assert!(is_hashed(&image, &session, directory));
}

#[test]
fn a_hash_index_that_is_unsound_is_given_up() {
    let (fixture, sound, mut session) = start("hashes-unsigned");
    let (directory, root) = (fixture.number("/tea"), blocks(&fixture.file("/tea").extents)[0]);
    session.link(directory, b"new", fixture.number("/tea-file"));
    assert!(is_hashed(&sound, &session, directory));
    let last_slot = SLOTS + 8 * (get::<2>(&sound.bytes[sound.block(root)], SLOTS + 2) as usize - 1);
    // A wrong limit, a key out of order, and a slot that leads back to the root.
    for (offset, value) in [(SLOTS, 99), (last_slot + 2, 0), (last_slot + 4, 0)] {
        let mut image = sound.clone();
        image.edit_directory(directory, root, |root| put::<2>(root, offset, value));
        assert_replays(&image, &session);
        assert!(!is_hashed(&image, &session, directory), "byte {offset}");
    }
}

#[test]
fn a_directory_may_have_holes_but_not_mostly_and_not_at_its_start() {
    let (fixture, mut image, _) = start("revision0");
    image.edit_inode(11, |inode| {
        put::<4>(inode, I_BLOCK + 4 * 3, 0);
        inode[0x1C] -= 2;
    });
    let mut session = Session::new(&image);
    session.link(11, b"found", fixture.number("/tiny"));
    assert_replays(&image, &session);

    // Eleven blocks are left, which allows for twice as many and 256.
    let with = |offset, value| {
        let mut image = image.clone();
        image.edit_inode(11, |inode| put::<4>(inode, offset, value));
        replay(&session.crash(&image)).run().map(drop)
    };
    assert_eq!(with(4, 278 << 10), Ok(()));
    for (offset, value) in [(4, 279 << 10), (4, 1 << 31), (I_BLOCK, 0)] {
        assert_eq!(damage(with(offset, value)).structure(), Structure::Directory);
    }
}

#[test]
fn a_hole_in_a_hashed_directory_is_damage() {
    let (fixture, mut image, mut session) = start("hashes-unsigned");
    let directory = fixture.number("/tea");
    add_long_names(&mut session, directory, fixture.number("/tea-file"), 9);
    image.edit_node(directory, None, |root| {
        put::<2>(root, 2, 1);
        put::<2>(root, 16, 1);
    });
    let found = damage(replay(&session.crash(&image)).run());
    assert_eq!((found.structure(), found.inode()), (Structure::Directory, Some(directory)));
}

#[test]
fn a_directory_grows_to_no_more_blocks_than_an_index_can_name() {
    let (fixture, mut image, mut session) = start("hashes-unsigned");
    let directory = fixture.number("/tea");
    add_long_names(&mut session, directory, fixture.number("/tea-file"), 30);
    image.edit_superblock(|superblock| superblock[0x61] |= 0x40); // large_dir
    let mut grown_from = |blocks: u64| {
        image.edit_inode(directory, |inode| {
            put::<4>(inode, 0x04, blocks << 10);
            put::<4>(inode, 0x6C, blocks >> 22);
        });
        let crashed = session.crash(&image);
        replay(&crashed).run().map(|fs| fs.inode(directory).unwrap().size() >> 10)
    };
    let added = grown_from(1 << 27).unwrap() - (1 << 27);
    assert_eq!(grown_from((1 << 28) - added), Ok(1 << 28));
    let found = damage(grown_from((1 << 28) - added + 1));
    assert!(matches!(found.fault(), Fault::Field { field: "i_size", .. }), "{found}");
}

#[test]
fn under_bigalloc_a_directory_fills_each_cluster() {
    let (fixture, image, mut session) = start("bigalloc");
    let made = session.create(2, b"made", true, 0).unwrap();
    for directory in [2, made] {
        add_long_names(&mut session, directory, fixture.number("/tiny"), 30);
    }
    let crashed = session.crash(&image);
    let fs = replay(&crashed).run().unwrap();
    assert_agrees(&fs, &session);
    for directory in [2, made] {
        let extents = fs.inode(directory).unwrap().tree().unwrap().extents();
        let blocks = blocks(&Vec::from_iter(extents.map(|extent| extent.unwrap().into())));
        assert!(blocks.len() >= 10);
        for cluster in blocks.chunks(4) {
            assert!(cluster.iter().zip(cluster[0] / 4 * 4..).all(|(&found, right)| found == right));
        }
    }
}
