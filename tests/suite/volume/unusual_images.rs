//! Unusual but valid images, and truncated images, must read like the original as far as possible.

use ext4_extents::{Error, Filesystem};

use crate::model::agreement::assert_consistent;
use crate::model::image::{I_BLOCK, Image};
use crate::model::{State, get, put};
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;
use crate::support::{contents, crc32};

fn assert_reads_as_before(name: &str, edit: impl FnOnce(&mut Image, &Fixture)) {
    let fixture = Fixture::load(name);
    let mut image = fixture.image();
    edit(&mut image, &fixture);
    let fs = Filesystem::open(&image.bytes).unwrap();
    fixture.assert_files(&fs, &[]);
    assert_eq!(fs.file("/a/nested").unwrap().number(), fixture.number("/sparse"));
    let report = Scratch::holding(&image.bytes).run("check", &[]).succeeded().out;
    assert_eq!(report, format!("{} inodes checked, errors: 0, notes: 0\n", fixture.in_use.len()));
}

fn set_flags(image: &mut Image, offset: usize, flags: u64) {
    image.edit_superblock(|superblock| {
        put::<4>(superblock, offset, get::<4>(superblock, offset) | flags)
    });
}

#[test]
fn padding_after_the_filesystem_is_ignored() {
    assert_reads_as_before("1k", |image, _| image.bytes.extend([0xEE; 100_001]));
}

#[test]
fn unknown_compat_and_ro_compat_flags_are_ignored() {
    assert_reads_as_before("1k", |image, _| {
        [0x5C, 0x64].into_iter().for_each(|word| set_flags(image, word, 0xFFFF_F800))
    });
}

#[test]
fn harmless_incompat_flags_are_accepted() {
    // mmp, flex_bg, ea_inode, large_dir, encrypt and casefold. `needs_recovery` has its own test.
    for flag in [0x100, 0x200, 0x400, 0x4000, 0x1_0000, 0x2_0000] {
        assert_reads_as_before("converted", |image, _| set_flags(image, 0x60, flag));
    }
}

#[test]
fn s_desc_size_and_high_halves_are_ignored_without_64bit() {
    for size in [0, 32, 64] {
        assert_reads_as_before("converted", |image, fixture| {
            image.edit_inode(fixture.number("/five"), |inode| put::<2>(inode, 0x76, 9));
            image.edit_superblock(|superblock| {
                put::<2>(superblock, 0xFE, size);
                put::<4>(superblock, 0x150, 9);
            });
        });
    }
}

#[test]
fn revision_0_ignores_s_inode_size_and_s_first_ino() {
    assert_reads_as_before("revision0", |image, _| {
        image.edit_superblock(|superblock| superblock[0x54..0x5A].fill(0))
    });
}

#[test]
fn uninit_flags_are_ignored_without_descriptor_checksums() {
    assert_reads_as_before("revision0", |image, _| {
        image.edit_descriptor(0, |descriptor| {
            [0x12, 0x1C].into_iter().for_each(|offset| put::<2>(descriptor, offset, 0x7F))
        });
    });
}

#[test]
fn extents_flag_on_a_fast_symlink_or_a_device_is_ignored() {
    assert_reads_as_before("1k", |image, fixture| {
        for path in ["/a/short", "/a/nested", "/device"] {
            image.edit_inode(fixture.number(path), |inode| inode[0x22] |= 0x08);
        }
    });
}

#[test]
fn index_flag_on_a_linear_directory_without_checksums_is_ignored() {
    assert_reads_as_before("converted", |image, _| {
        image.edit_inode(2, |inode| inode[0x21] |= 0x10)
    });
}

#[test]
fn i_size_high_of_a_directory_is_ignored_without_large_dir() {
    assert_reads_as_before("1k", |image, _| image.edit_inode(2, |inode| put::<4>(inode, 0x6C, 77)));
}

#[test]
fn inode_with_zero_i_extra_isize_has_a_16_bit_checksum() {
    assert_reads_as_before("1k", |image, fixture| {
        image.edit_inode(fixture.number("/deep"), |inode| put::<4>(inode, 0x80, 0xABCD_0000))
    });
}

#[test]
fn inode_checksums_are_ignored_unless_the_creator_os_is_linux() {
    assert_reads_as_before("1k", |image, fixture| {
        image.edit_superblock(|superblock| put::<4>(superblock, 0x48, 3));
        let inode = image.inode(fixture.number("/deep"));
        image.bytes[inode.start + 0x7C] ^= 1;
    });
}

#[test]
fn bad_blocks_inode_owns_the_blocks_that_it_lists() {
    let mut image = Fixture::load("1k").image();
    image.edit_inode(1, |inode| put::<4>(inode, I_BLOCK, 6000));
    assert_eq!(
        Scratch::holding(&image.bytes).run("owner", &["6000"]).succeeded().out,
        "block 6000: inode 1, logical block 0, written, bad blocks inode\n"
    );
}

#[test]
fn truncated_image_yields_every_file_stored_before_its_end() {
    let fixture = Fixture::load("1k");
    let image = fixture.image();
    let (mut whole, mut cut_off) = (0, 0);
    for length in [3000, image.inode(20).start + 9, 300_000, 1_500_000, 2_600_001, 4_000_000] {
        let fs = Filesystem::open(&image.bytes[..length]).unwrap();
        for (&number, answer) in
            fixture.files.iter().filter(|(_, answer)| answer.kind == '-' && answer.size < 1 << 20)
        {
            let data_ends = answer.extents.iter().filter_map(|extent| {
                match extent.scaled(1024).within(0, answer.size)? {
                    crate::model::Span { state: State::Written(start), length, .. } => {
                        Some((start + length) as usize)
                    }
                    _ => None,
                }
            });
            let needed = data_ends
                .chain(answer.nodes.iter().map(|&node| image.block(node).end))
                .chain([image.inode(number).end])
                .max()
                .unwrap();
            match fs.inode(number).and_then(|inode| contents(&inode)) {
                Ok(bytes) if needed <= length && Some(crc32(&bytes)) == answer.crc32 => whole += 1,
                Err(Error::Truncated { offset, available, .. }) if needed > length => {
                    assert_eq!(available, length.saturating_sub(offset as usize));
                    cut_off += 1;
                }
                other => {
                    panic!("inode {number} in {length} bytes: {:?}", other.map(|bytes| bytes.len()))
                }
            }
        }
        let scanned: Vec<_> = fs.inodes().flatten().map(|inode| inode.number()).collect();
        assert_eq!(
            scanned,
            fixture
                .in_use
                .iter()
                .copied()
                .filter(|&number| image.inode(number).end <= length)
                .collect::<Vec<_>>()
        );
    }
    assert!(whole > 20 && cut_off > 20, "{whole} and {cut_off}");
}

#[test]
fn run_before_an_indirect_block_past_the_end_of_the_image_is_still_returned() {
    let fixture = Fixture::load("converted");
    let (answer, image) = (fixture.file("/triple"), fixture.image());
    let root =
        Filesystem::open(&image.bytes).unwrap().file("/triple").unwrap().tree().unwrap().root();
    let cut = &image.bytes[..image.block(answer.nodes[0]).start];
    let (runs, lost) = assert_consistent(root, cut, &[11]);
    assert_eq!((runs[1], lost[0].logical), (answer.extents[0].within(11, 12).unwrap(), 12));
}

#[test]
fn examples_report_where_a_truncated_image_ends() {
    let fixture = Fixture::load("1k");
    let State::Written(physical) = fixture.file("/long").extents[0].state else { panic!() };
    let length = physical as usize * 1024 + 5;
    let file = Scratch::holding(&fixture.bytes()[..length]);
    let number = fixture.number("/long").to_string();
    file.run("cat", &[&number])
        .failed_saying(&["the image ends early", &format!("byte {length}:")]);
    let checked = file.run("check", &[]);
    assert!(
        checked.status == 1
            && checked.out.contains(&format!(
                "inode {number}: error: the image ends early, before its data in block {physical}"
            ))
    );
    Scratch::holding(&fixture.bytes()[..1500])
        .run("check", &[])
        .failed_saying(&["ends early, at byte 1500"]);
}

#[test]
fn examples_warn_if_a_journal_that_needs_recovery_is_not_replayed() {
    assert!(!Filesystem::open(&Fixture::load("1k").bytes()).unwrap().needs_recovery());
    let bytes = Fixture::load("snapshot").bytes();
    assert!(Filesystem::open(&bytes).unwrap().needs_recovery());
    let file = Scratch::holding(&bytes);
    for (example, rest) in [
        ("map", &["/tiny"][..]),
        ("cat", &["/tiny"]),
        ("tree", &["/tiny"]),
        ("check", &[]),
        ("owner", &["9"]),
    ] {
        let ran = file.run(example, &[rest, &["--no-replay"]].concat());
        assert!(
            ran.status == 0 && ran.err.contains("not replayed") && ran.err.contains("out of date"),
            "{ran:?}"
        );
    }
}

/// With the inode flag `HUGE_FILE_FL`, `i_blocks` counts blocks rather than sectors, but only on a
/// filesystem with the feature `huge_file`. Linux uses that count to tell where a symlink's target is
/// stored.
#[test]
fn symlink_i_blocks_is_in_blocks_only_with_both_the_huge_file_flag_and_feature() {
    use ext4_extents::Storage::{Extents, ShortSymlink};

    let fixture = Fixture::load("1k");
    let link = |is_long: bool| {
        let mut links = fixture.files.iter().filter(|(_, file)| file.kind == 'l');
        links.find(|(_, file)| (file.size >= 60) == is_long).unwrap()
    };
    // The xattr block counts as one block or two sectors, and so does a long symlink's target.
    for (has_feature, has_flag, count, storage) in [
        (true, true, 2, Extents),
        (true, true, 1, ShortSymlink),
        (true, false, 4, Extents),
        (true, false, 2, ShortSymlink),
        (false, true, 4, Extents),
        (false, true, 2, ShortSymlink),
        (true, true, (1 << 48) - 1, Extents),
        (true, false, 1 << 32, Extents),
        (false, false, (1 << 32) + 2, ShortSymlink),
    ] {
        let ((&number, answer), mut image) = (link(storage == Extents), fixture.image());
        image.edit_superblock(|superblock| {
            superblock[0x64] = superblock[0x64] & !0x8 | u8::from(has_feature) << 3
        });
        image.edit_inode(number, |inode| {
            put::<4>(inode, 0x20, get::<4>(inode, 0x20) | u64::from(has_flag) << 18);
            put::<4>(inode, 0x68, 500);
            put::<4>(inode, 0x1C, count);
            put::<2>(inode, 0x74, count >> 32);
        });
        let fs = Filesystem::open(&image.bytes).unwrap();
        let inode = fs.inode(number).unwrap();
        assert_eq!(inode.storage(), storage, "{has_feature} {has_flag} {count}");
        assert_eq!(Some(crc32(&contents(&inode).unwrap())), answer.crc32);
    }
}

/// Linux 6.12 reads both of these inodes, and `e2fsck` rejects both. `docs/format.md` lists the
/// difference.
#[test]
fn symlink_whose_size_counts_its_nul_and_directory_of_size_0_are_corrupt() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    image.edit_inode(fixture.number("/a/short"), |inode| inode[4] += 1);
    image.edit_inode(fixture.number("/a/b"), |inode| put::<4>(inode, 4, 0));
    let fs = Filesystem::open(&image.bytes).unwrap();
    for (path, words) in [("/a/short", "a byte of the symlink's target"), ("/a/b", "i_size")] {
        assert!(crate::support::damage(fs.file(path)).to_string().contains(words));
    }
}
