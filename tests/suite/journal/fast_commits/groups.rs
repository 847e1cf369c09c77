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

/// Replays `session`, and returns the first block of the directory `/made`, which replay synthesizes.
fn synthesized_block(image: &Image, session: &Session) -> u64 {
    let crashed = session.crash(image);
    let fs = replay(&crashed).run().unwrap();
    match fs.file("/made").unwrap().tree().unwrap().lookup(0).unwrap().kind() {
        RunKind::Written { physical } => physical,
        other => panic!("{other:?}"),
    }
}

#[test]
fn replay_allocates_no_block_from_a_corrupt_bitmap() {
    // `1k` has bitmap checksums. In `converted`, only the descriptor's free count reveals the
    // corruption.
    for name in ["1k", "converted"] {
        let (_, mut image, mut session) = start(name);
        session.create(2, b"made", true, 0);
        let group = (synthesized_block(&image, &session) - 1) / 1024;
        let bitmap = image.block(get::<4>(&image.bytes[image.descriptor(group as usize)], 0));
        image.bytes[bitmap.start] ^= 1;
        assert!((synthesized_block(&image, &session) - 1) / 1024 > group, "{name}");
    }
}

#[test]
fn groups_that_share_a_bitmap_fail_the_replay() {
    let (fixture, mut image, mut session) = start("converted");
    let shared = get::<4>(&image.bytes[image.descriptor(3)], 0);
    image.edit_descriptor(4, |descriptor| put::<4>(descriptor, 0, shared));
    session.assign(fixture.number("/tiny"), Span::written(0, 4000, 200));
    let found = damage(replay(&session.crash(&image)).run());
    assert_eq!(found.fault(), Fault::CrossLinked { block: shared });
}

#[test]
fn synthesized_last_block_does_not_hide_that_the_image_is_truncated() {
    let (_, mut image, mut session) = start("hashes");
    session.create(2, b"made", true, 0);
    let file = session.create(2, b"file", false, 0).unwrap();
    session.assign(file, Span::written(0, 1000, 1));
    assert_eq!(synthesized_block(&image, &session), 1023);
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
fn block_allocation_skips_full_groups() {
    let (_, mut image, mut session) = start("1k");
    session.create(2, b"made", true, 0);
    (0..5)
        .for_each(|group| image.edit_descriptor(group, |descriptor| put::<2>(descriptor, 0x0C, 0)));
    assert!((5121..6144).contains(&synthesized_block(&image, &session)));
}

#[test]
fn inode_bitmap_tracks_created_and_deleted_inodes() {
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
fn garbage_in_the_newly_used_part_of_an_inode_table_is_zeroed() {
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
fn no_inode_is_zeroed_on_the_basis_of_a_backup_descriptor() {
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
fn file_created_and_then_deleted_leaves_its_blocks_free() {
    let (_, image, mut session) = start("1k");
    let made = session.create(2, b"made", false, 0).unwrap();
    session.assign(made, Span::written(0, 6000, 1));
    session.unlink(2, b"made");
    let crashed = session.crash(&image);
    assert_eq!(replay(&crashed).run().unwrap().is_block_in_use(6000), Ok(false));
}

#[test]
fn first_write_to_a_block_bitmap_clears_block_uninit() {
    let (fixture, mut image, mut session) = start("1k");
    let flags = image.descriptor(4).start + 0x12;
    let before = image.bytes[flags];
    image.edit_descriptor(4, |descriptor| descriptor[0x12] |= 2);
    session.assign(fixture.number("/tiny"), Span::written(0, 5000, 1));
    assert_eq!(replayed(&image, &session).bytes[flags], before);
}
