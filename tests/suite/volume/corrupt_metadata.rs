//! Corruption in the superblock, group descriptors, bitmaps and inodes is reported, and loses only what
//! depends on the corrupt structure.

use ext4_extents::{Fault, Filesystem, Structure};

use crate::model::image::{Image, SUPERBLOCK};
use crate::model::{get, put};
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;
use crate::support::{damage, read};

fn field_of(fault: Fault) -> &'static str {
    if let Fault::Field { field, .. } = fault { field } else { panic!("{fault:?} names no field") }
}

/// Scans the inode tables. Returns the inode numbers found and, for each error, the first and last inode
/// affected and the corrupt structure.
fn scan(image: &Image) -> (Vec<u32>, Vec<(u32, u32, Structure)>) {
    let fs = Filesystem::open(&image.bytes).unwrap();
    let errors = fs.inodes().filter_map(Result::err).map(|error| {
        let (first, last) = error.inodes().into_inner();
        (first, last, damage::<(), _>(Err(error.into_cause())).structure())
    });
    (fs.inodes().flatten().map(|inode| inode.number()).collect(), errors.collect())
}

#[test]
fn invalid_superblock_field_is_named_in_the_error() {
    let valid = Fixture::load("1k").image();
    for (field, offset, values) in [
        ("s_inodes_count", 0x0, &[0, 191, 193, u32::MAX][..]),
        ("s_blocks_count", 0x4, &[0, 2]),
        ("s_blocks_count", 0x150, &[1 << 16, u32::MAX]),
        ("s_first_data_block", 0x14, &[0, 6144]),
        ("s_log_block_size", 0x18, &[7, 32, u32::MAX]),
        ("s_log_cluster_size", 0x1C, &[1, 64]),
        ("s_blocks_per_group", 0x20, &[0, 8193]),
        ("s_inodes_per_group", 0x28, &[0, 3, 8193]),
        ("s_first_ino", 0x54, &[10, 193]),
        ("s_inode_size", 0x58, &[0, 64, 200, 2048]),
        ("s_desc_size", 0xFC, &[0, 32 << 16, 96 << 16, 2048 << 16]),
        ("s_checksum_type", 0x174, &[0, 2 << 8]),
    ] {
        for &value in values {
            let mut image = valid.clone();
            image.edit_superblock(|superblock| put::<4>(superblock, offset, value.into()));
            let found = damage(Filesystem::open(&image.bytes));
            assert_eq!(
                (found.structure(), field_of(found.fault())),
                (Structure::Superblock, field),
                "{value}"
            );
            Scratch::holding(&image.bytes[..4096])
                .run("map", &["2"])
                .failed_saying(&["superblock", field]);
        }
    }
    let mut image = valid;
    image.edit_superblock(|superblock| {
        superblock[0x60] |= 0x10;
        superblock[0x104] = 2;
    });
    assert_eq!(field_of(damage(Filesystem::open(&image.bytes)).fault()), "s_first_meta_bg");
}

#[test]
fn the_superblocks_checksum_is_verified() {
    let fixture = Fixture::load("1k");
    let mut bytes = fixture.bytes();
    bytes[SUPERBLOCK + 0x78] ^= 1;
    assert!(matches!(damage(Filesystem::open(&bytes)).fault(), Fault::Checksum { .. }));
    fixture.assert_files(&Filesystem::open_ignoring_checksums(&bytes).unwrap(), &[]);
}

#[test]
fn corrupt_group_descriptor_affects_only_its_group() {
    // `1k` has CRC32c descriptor checksums, and `converted` has CRC16.
    for name in ["1k", "converted"] {
        let fixture = Fixture::load(name);
        let mut image = fixture.image();
        let group = (fixture.in_use.last().unwrap() - 1) / 32;
        let (descriptor, lost) =
            (image.descriptor(group as usize), 32 * group + 1..=32 * group + 32);
        image.bytes[descriptor.start + 0xC] ^= 1;
        let (inside, outside): (Vec<_>, Vec<_>) =
            fixture.in_use.iter().partition(|number| lost.contains(*number));

        let fs = Filesystem::open(&image.bytes).unwrap();
        let found = damage(fs.inode(inside[0]));
        assert_eq!(
            (found.structure(), found.block(), found.inode()),
            (Structure::Descriptor { group }, Some(2), Some(inside[0]))
        );
        assert!(matches!(found.fault(), Fault::Checksum { .. }));
        fixture.assert_files(&fs, &inside);
        assert_eq!(scan(&image), (outside, vec![(*lost.start(), *lost.end(), found.structure())]));
        fixture.assert_files(&Filesystem::open_ignoring_checksums(&image.bytes).unwrap(), &[]);

        let checked = Scratch::holding(&image.bytes).run("check", &[]);
        assert!(
            checked.status == 1
                && checked.out.starts_with(&format!(
                    "inode {}: error: the descriptor of group {group} in block 2",
                    lost.start()
                )),
            "{checked:?}"
        );
    }
}

#[test]
fn invalid_descriptor_field_is_named_in_the_error() {
    let valid = Fixture::load("1k").image();
    for (field, offset, value) in [
        ("bg_inode_table", 0x8, 1),
        ("bg_inode_table", 0x8, 6137),
        ("bg_inode_table", 0x28, 1),
        ("bg_itable_unused", 0x1C, 33),
    ] {
        let mut image = valid.clone();
        image.edit_descriptor(0, |descriptor| put::<2>(descriptor, offset, value));
        assert_eq!(
            field_of(damage(Filesystem::open(&image.bytes).unwrap().inode(2)).fault()),
            field
        );
    }
}

#[test]
fn inode_scan_uses_link_counts_if_the_inode_bitmap_is_corrupt() {
    let fixture = Fixture::load("1k");
    let (mut flipped, mut misplaced) = (fixture.image(), fixture.image());
    let bitmap = flipped.inode_bitmap(0);
    flipped.bytes[bitmap.start + 2] ^= 1;
    misplaced.edit_descriptor(0, |descriptor| put::<4>(descriptor, 4, 6144));
    for (image, structure) in [
        (flipped, Structure::InodeBitmap { group: 0 }),
        (misplaced, Structure::Descriptor { group: 0 }),
    ] {
        assert_eq!(scan(&image), (fixture.in_use.clone(), vec![(1, 32, structure)]));
        fixture.assert_files(&Filesystem::open(&image.bytes).unwrap(), &[]);
    }
}

#[test]
fn any_changed_byte_of_an_inode_is_caught() {
    for name in ["2k-inode128", "1k", "4k-seed"] {
        let fixture = Fixture::load(name);
        let (number, mut image) = (fixture.number("/five"), fixture.image());
        let others: Vec<_> =
            fixture.in_use.iter().copied().filter(|&other| other != number).collect();
        for offset in image.inode(number) {
            image.bytes[offset] ^= 0x10;
            let found = damage(Filesystem::open(&image.bytes).unwrap().inode(number));
            assert_eq!(
                (found.structure(), found.block(), found.inode()),
                (Structure::Inode, Some((offset / image.block_size) as u64), Some(number))
            );
            assert!(matches!(found.fault(), Fault::Checksum { .. }));
            if offset % 16 == 0 {
                assert_eq!(
                    scan(&image),
                    (others.clone(), vec![(number, number, Structure::Inode)])
                );
            }
            image.bytes[offset] ^= 0x10;
        }
    }
}

#[test]
fn zeroed_inode_in_use_is_reported_as_corrupt_rather_than_free() {
    // Wipe the root directory, the resize inode, the journal and a file, with and without checksums.
    for fixture in ["1k", "converted"].map(Fixture::load) {
        for number in [2, 7, 8, fixture.number("/five")] {
            let mut image = fixture.image();
            let inode = image.inode(number);
            image.bytes[inode].fill(0);
            let fs = Filesystem::open(&image.bytes).unwrap();
            assert_eq!(damage(fs.inode(number)).structure(), Structure::Inode);
            assert_eq!(scan(&image).1, [(number, number, Structure::Inode)]);
            fixture.assert_files(&fs, &[number]);
        }
    }
}

#[test]
fn invalid_inode_field_is_named_in_the_error() {
    let fixture = Fixture::load("1k");
    let valid = fixture.image();
    for (path, field, offset, value) in [
        ("/five", "i_mode", 0x0, 0x3000),
        ("/five", "i_size", 0x6C, 1025),
        ("/five", "i_flags", 0x22, 0x1008),
        ("/five", "i_file_acl", 0x68, 6144),
        ("/five", "i_file_acl", 0x76, 1),
        ("/five", "i_extra_isize", 0x80, 132),
        ("/five", "i_extra_isize", 0x80, 30),
        ("/a/59", "i_size", 0x4, 60),
        ("/a/59", "i_size", 0x4, 0),
        ("/a/60", "i_size", 0x4, 1025),
        ("/a", "i_size", 0x4, 0),
        ("/", "i_mode", 0x0, 0o100644),
    ] {
        let mut image = valid.clone();
        image.edit_inode(fixture.number(path), |inode| put::<2>(inode, offset, value));
        assert_eq!(
            field_of(damage(Filesystem::open(&image.bytes).unwrap().file_no_follow(path)).fault()),
            field
        );
    }
}

#[test]
fn i_size_may_not_exceed_what_an_indirect_map_can_address() {
    let fixture = Fixture::load("converted");
    let (number, mut image) = (fixture.number("/five"), fixture.image());
    let reach: u64 = (12 + 256 + 256 * 256 + 256 * 256 * 256) * 1024;
    for size in [reach, reach + 1] {
        image.edit_inode(number, |inode| {
            [(0x4, size), (0x6C, size >> 32)]
                .into_iter()
                .for_each(|(offset, half)| put::<4>(inode, offset, half))
        });
        assert_eq!(Filesystem::open(&image.bytes).unwrap().inode(number).is_ok(), size == reach);
    }
}

#[test]
fn zeroed_inode_bitmap_without_a_checksum_hides_no_file() {
    let fixture = Fixture::load("converted");
    let mut image = fixture.image();
    let bitmap = image.inode_bitmap(0);
    image.bytes[bitmap].fill(0);
    assert_eq!(scan(&image), (fixture.in_use.clone(), vec![]));
}

#[test]
fn nul_byte_in_a_symlink_target_is_corruption() {
    let fixture = Fixture::load("1k");
    let (number, mut image) = (fixture.number("/a/short"), fixture.image());
    image.edit_inode(number, |inode| put::<4>(inode, 0x4, 20));
    assert_eq!(
        damage(Filesystem::open(&image.bytes).unwrap().file("/a/short")).inode(),
        Some(number)
    );
    assert!(
        Scratch::holding(&image.bytes)
            .run("check", &[])
            .out
            .starts_with(&format!("inode {number}: error: the symlink's target"))
    );
}

#[test]
fn corrupt_inline_data_is_reported_with_the_field_at_fault() {
    let fixture = Fixture::load("inline-encrypted");
    let valid = fixture.image();
    // The in-inode xattr magic number is at byte 160, and `system.data` is the first entry after it.
    assert_eq!(&valid.bytes[valid.inode(fixture.number("/small"))][180..184], b"data");
    for (offset, value, expected) in [
        (160, 1, "system.data"),
        (165, 1, "system.data"),
        (180, 1, "system.data"),
        (166, 0, "e_value_offs"),
        (168, 1, "e_value_inum"),
        (173, 1, "e_value_size"),
    ] {
        let mut image = valid.clone();
        image.edit_inode(fixture.number("/small"), |inode| inode[offset] = value);
        let found = damage(read(&Filesystem::open(&image.bytes).unwrap(), "/small"));
        assert!(
            found.structure() == Structure::Inode && found.to_string().contains(expected),
            "{found}"
        );
        assert_eq!(Scratch::holding(&image.bytes).run("check", &[]).status, 1);
    }
}

#[test]
fn unlinked_inode_is_in_use_while_the_bitmap_marks_it() {
    let fixture = Fixture::load("1k");
    let (number, mut image) = (fixture.number("/five"), fixture.image());
    image.edit_inode(number, |inode| put::<2>(inode, 0x1A, 0));
    fixture.assert_files(&Filesystem::open(&image.bytes).unwrap(), &[]);
    assert_eq!(scan(&image), (fixture.in_use.clone(), vec![]));

    let bitmap = image.inode_bitmap(0);
    let bits = get::<4>(&image.bytes, bitmap.start) ^ 1 << (number - 1);
    put::<4>(&mut image.bytes, bitmap.start, bits);
    image.edit_descriptor(0, |_| ());
    assert!(!scan(&image).0.contains(&number));
    // The entry for the freed inode remains, which is reported as corruption of the directory.
    assert_eq!(
        damage(Filesystem::open(&image.bytes).unwrap().file("/five")).structure(),
        Structure::Directory
    );
    let checked = Scratch::holding(&image.bytes).run("check", &[]);
    assert!(
        checked.status == 1 && checked.out.starts_with("inode 2: error: its entry \"five\""),
        "{checked:?}"
    );
}
