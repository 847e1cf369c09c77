//! The bitmaps, descriptors and inode tables that fast commits change.

use ext4_extents::journal::Replay;
use ext4_extents::owners::{Check, Problem};
use ext4_extents::{Fault, Filesystem, RunKind, Source, Window};

use super::{replay, start};
use crate::model::fast_commit::{INODE, Session, record};
use crate::model::image::Image;
use crate::model::{Span, get, put};
use crate::support::damage;

fn replayed(image: &Image, session: &Session) -> Image {
    let (crashed, mut result) = (session.crash(image), image.clone());
    replay(&crashed).run().unwrap().source().fetch_into(0, &mut result.bytes).unwrap();
    result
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
fn full_groups_are_passed_over() {
    let (_, mut image, mut session) = start("1k");
    session.create(2, b"made", true, 0);
    (0..5)
        .for_each(|group| image.edit_descriptor(group, |descriptor| put::<2>(descriptor, 0x0C, 0)));
    assert!((5121..6144).contains(&made_up_block(&image, &session)));
}

#[test]
fn inodes_are_marked_as_they_come_and_go() {
    let (fixture, image, mut session) = start("1k");
    let made = session.create(2, b"made", false, 0).unwrap();
    session.unlink(2, b"deep");
    let after = replayed(&image, &session);
    for (number, bit) in [(made, 1), (fixture.number("/deep"), 0)] {
        let (index, per_group) = (number as usize - 1, image.inodes_per_group);
        let bitmap = &after.bytes[after.inode_bitmap(index / per_group)];
        assert_eq!(bitmap[index % per_group / 8] >> (index % 8) & 1, bit, "inode {number}");
    }
}

#[test]
fn junk_in_the_part_of_a_table_that_comes_into_use_is_cleared() {
    let (fixture, mut image, mut session) = start("1k");
    let logged = image.bytes[image.inode(fixture.number("/tiny"))][..128].to_vec();
    // The last group has inodes 161 to 192, four to a block, and Linux has used none of them.
    let flags = |image: &Image| get::<2>(&image.bytes[image.descriptor(5)], 0x12);
    assert_eq!(flags(&image) & 1, 1);
    let table = image.inode(161).start..image.inode(192).end;
    image.bytes[table.clone()].fill(0xAA);
    image.bytes[table][..1024].fill(0);
    let made = [166, 175];
    session.records = made.map(|number| record(INODE, &[number], &logged)).into();

    let after = replayed(&image, &session);
    for number in (161..=192).filter(|number| !made.contains(number)) {
        let expected = [if number < 175 { 0 } else { 0xAA }; 256];
        assert_eq!(after.bytes[after.inode(number)], expected, "inode {number}");
    }
    let unused = get::<2>(&after.bytes[after.descriptor(5)], 0x1C);
    assert_eq!((flags(&after), unused), (flags(&image) & !1, 192 - 175));
}

#[test]
fn no_slot_is_cleared_on_the_word_of_a_backup_descriptor() {
    let (_, mut image, mut session) = start("1k");
    let made = session.create(2, b"made", false, 1).unwrap();
    let remains = image.inode(made - 1).start + 0x30;
    image.bytes[remains] = 0x77;
    let (mut blocks, log) = session.crash(&image);
    let superblock = blocks.remove(&1).unwrap();
    blocks.insert(1025, superblock);
    blocks.remove(&2);

    let fs = Filesystem::open_by_backup(log.layout.source(&blocks)).unwrap();
    let fs = Replay::new(fs).with_external_journal(log.source()).run().unwrap();
    assert_eq!(fs.file("/made").unwrap().number(), made);
    assert_eq!(fs.source().fetch(remains as u64, 1).unwrap().as_ref()[0], 0x77);
}

#[test]
fn a_file_that_came_and_went_leaves_its_blocks_free() {
    let (_, image, mut session) = start("1k");
    let made = session.create(2, b"made", false, 0).unwrap();
    session.assign(made, Span::written(0, 6000, 1));
    session.unlink(2, b"made");
    let crashed = session.crash(&image);
    assert_eq!(replay(&crashed).run().unwrap().is_block_in_use(6000), Ok(false));
}

#[test]
fn a_block_bitmap_that_is_written_for_the_first_time_loses_its_flag() {
    let (fixture, mut image, mut session) = start("1k");
    let flags = image.descriptor(4).start + 0x12;
    let before = image.bytes[flags];
    image.edit_descriptor(4, |descriptor| descriptor[0x12] |= 2);
    session.assign(fixture.number("/tiny"), Span::written(0, 5000, 1));
    assert_eq!(replayed(&image, &session).bytes[flags], before);
}
