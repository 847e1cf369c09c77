//! The directories that fast commits change.

use ext4_extents::{Fault, Filesystem, Structure};

use super::{assert_agrees, assert_replays, replay, start};
use crate::model::fast_commit::{CREATE, Session, record};
use crate::model::image::{I_BLOCK, Image};
use crate::model::sources::Watched;
use crate::model::{Span, State, get, put};
use crate::support::damage;

/// The offset of the first `dx_entry` in an htree root.
const SLOTS: usize = 32;

fn blocks(extents: &[Span]) -> Vec<u64> {
    let blocks = |extent: &Span| match extent.state {
        State::Written(first) => first..first + extent.length,
        _ => panic!("a directory's blocks are written"),
    };
    extents.iter().flat_map(blocks).collect()
}

/// Adds `count` links to `file` in `directory`, with names so long that three fill a 1 KiB block.
fn add_long_names(session: &mut Session, directory: u32, file: u32, count: usize) {
    (0..count).for_each(|at| session.link(directory, format!("{at:x<250}").as_bytes(), file));
}

fn has_htree(image: &Image, session: &Session, directory: u32) -> bool {
    let crashed = session.crash(image);
    let fs = replay(&crashed).run().unwrap();
    fs.inode(directory).unwrap().metadata().unwrap().flags() & 0x1000 != 0
}

#[test]
fn htree_grows_by_a_level_and_still_finds_every_name() {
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
fn directory_that_outgrows_the_filesystem_fails_the_replay() {
    let (fixture, image, mut session) = start("hashes");
    add_long_names(&mut session, 2, fixture.number("/tea-file"), 4000);
    assert!(matches!(damage(replay(&session.crash(&image)).run()).fault(), Fault::Missing { .. }));
}

#[test]
fn creating_an_existing_directory_again_keeps_its_link_counts() {
    let (fixture, image, mut session) = start("1k");
    session.records = vec![record(CREATE, &[2, fixture.number("/a")], b"a")];
    assert_replays(&image, &session);
}

#[test]
fn unlink_in_a_casefolded_directory_matches_any_case() {
    let (_, image, mut session) = start("casefold");
    let small = session.files[&2].names[&b"small"[..]];
    for (stored, logged) in [("Été", "éTÉ"), ("README.txt", "readme.TXT")] {
        session.unlink(small, stored.as_bytes());
        session.records.last_mut().unwrap().1.splice(8.., logged.bytes());
    }
    assert_replays(&image, &session);
}

#[test]
fn link_in_an_ordinary_directory_is_case_sensitive() {
    let (fixture, image, mut session) = start("1k");
    session.link(2, b"TINY", fixture.number("/deep"));
    assert_replays(&image, &session);
}

#[test]
fn unlink_follows_a_hash_collision_into_the_next_leaf() {
    let (fixture, mut image, mut session) = start("hashes-unsigned");
    let (directory, blocks) = (fixture.number("/tea"), blocks(&fixture.file("/tea").extents));
    image.edit_directory(directory, blocks[0], |root| root[SLOTS + 8] |= 1);
    let leaf = blocks[get::<4>(&image.bytes[image.block(blocks[0])], SLOTS + 12) as usize];
    // Unlink every name in the leaf. One of them has exactly the hash of the leaf's `dx_entry`.
    let mut rest = &image.bytes[image.block(leaf)];
    while !rest.is_empty() {
        session.unlink(directory, &rest[8..][..rest[6].into()]);
        rest = &rest[get::<2>(rest, 4) as usize..];
    }
    assert_replays(&image, &session);
    assert!(has_htree(&image, &session, directory));
}

#[test]
fn corrupt_htree_index_is_dropped_during_replay() {
    let (fixture, valid, mut session) = start("hashes-unsigned");
    let (directory, root) = (fixture.number("/tea"), blocks(&fixture.file("/tea").extents)[0]);
    session.link(directory, b"new", fixture.number("/tea-file"));
    assert!(has_htree(&valid, &session, directory));
    let last_slot = SLOTS + 8 * (get::<2>(&valid.bytes[valid.block(root)], SLOTS + 2) as usize - 1);
    // The corruptions: a wrong `limit`, a hash out of order, and a `dx_entry` that points to the root.
    for (offset, value) in [(SLOTS, 99), (last_slot + 2, 0), (last_slot + 4, 0)] {
        let mut image = valid.clone();
        image.edit_directory(directory, root, |root| put::<2>(root, offset, value));
        assert_replays(&image, &session);
        assert!(!has_htree(&image, &session, directory), "byte {offset}");
    }
}

#[test]
fn directory_may_have_holes_unless_mostly_holes_or_missing_its_first_block() {
    let (fixture, mut image, _) = start("revision0");
    image.edit_inode(11, |inode| {
        put::<4>(inode, I_BLOCK + 4 * 3, 0);
        inode[0x1C] -= 2;
    });
    let mut session = Session::new(&image);
    session.link(11, b"found", fixture.number("/tiny"));
    assert_replays(&image, &session);

    // The directory still has 11 blocks, so its size may be at most 2 * 11 + 256 = 278 blocks.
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
fn hole_in_an_htree_directory_is_corruption() {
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
fn directory_cannot_grow_beyond_the_blocks_that_an_htree_can_address() {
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
