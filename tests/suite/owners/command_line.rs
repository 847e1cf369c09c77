//! The output of the `owner` and `check` examples for group metadata, paths and cross-linked blocks.

use std::io::{Seek, SeekFrom, Write};

use ext4_extents::Filesystem;
use ext4_extents::owners::NameMap;

use crate::model::image::Image;
use crate::model::{State, get, put};
use crate::support::examples::{Scratch, run};
use crate::support::fixture::Fixture;

const DEMO: &[u8] = include_bytes!("../../../examples/demo.img");

#[test]
fn owner_identifies_metadata_blocks_that_belong_to_no_inode() {
    // The expected locations come from `dumpe2fs`.
    let expected = "\
block 0: no inode, boot block
block 1: no inode, superblock
block 2: no inode, group descriptors in group 0
block 3: no inode, block bitmap of group 0
block 19: no inode, inode bitmap of group 0
block 38: no inode, inode table of group 0
block 344: no inode
";
    let blocks = ["0", "1", "2", "3", "19", "38", "344"];
    assert_eq!(Scratch::holding(DEMO).run("owner", &blocks).succeeded().out, expected);
}

#[test]
fn file_overlapping_the_inode_table_fails_the_check_and_shows_two_owners() {
    let mut image = Image::new(DEMO.to_vec());
    image.edit_node(12, None, |root| put::<4>(root, 20, 35));
    let file = Scratch::holding(&image.bytes);
    assert_eq!(
        file.run("check", &[]).failed_saying(&[]).out,
        "inode 12: error: two owners claim block 35: inode 12, logical block 0, written; \
         and inode table of group 0\n6 inodes checked, errors: 1, notes: 0\n"
    );
    assert_eq!(
        file.run("owner", &["--paths", "35"]).succeeded().out,
        "block 35: inode 12, logical block 0, written, \"/sparse\"\n\
         block 35: also the inode table of group 0\n"
    );
}

#[test]
fn owner_escapes_names_and_reports_inodes_that_it_could_not_read() {
    let fixture = Fixture::load("1k");
    let State::Written(block) = fixture.file("/a/escape-\x1b[31m").extents[0].state else {
        panic!()
    };
    let mut image = fixture.image();
    let inode = image.inode(fixture.number("/five"));
    image.bytes[inode.start + 8] ^= 1;
    let ran = Scratch::holding(&image.bytes).run("owner", &["--paths", &block.to_string(), "6000"]);
    let out =
        ran.failed_saying(&[&format!("inode {} are not all known", fixture.number("/five"))]).out;
    assert!(
        out.ends_with("\"/a/escape-\\x1b[31m\"\nblock 6000: no inode that could be read\n"),
        "{out}"
    );
}

#[test]
fn name_map_finds_every_path_that_linux_lists() {
    for fixture in ["1k", "converted", "inline-encrypted"].map(Fixture::load) {
        let bytes = fixture.bytes();
        let names = NameMap::new(&Filesystem::open(&bytes).unwrap(), fixture.files.keys().copied());
        assert_eq!(names.errors(), []);
        let found = fixture
            .files
            .keys()
            .flat_map(|&inode| names.paths(inode).map(move |path| (path, inode)));
        let mut found: Vec<_> = found.collect();
        found.sort();
        assert!(found.into_iter().eq(fixture.paths.clone()));
    }
}

#[test]
fn path_that_does_not_reach_the_root_starts_with_an_inode_number() {
    let fixture = Fixture::load("1k");
    let [a, b, nested] = ["/a", "/a/b", "/a/b/c/nested"].map(|path| fixture.number(path));
    let mut image = fixture.image();
    let mut redirect = |directory: &str, from: u32, to: u32| {
        let State::Written(block) = fixture.file(directory).extents[0].state else { panic!() };
        image.edit_directory(fixture.number(directory), block, |entries| {
            let mut at = 24;
            while get::<4>(entries, at) != u64::from(from) {
                at += get::<2>(entries, at + 4) as usize;
            }
            put::<4>(entries, at, to.into());
        });
        let names = NameMap::new(&Filesystem::open(&image.bytes).unwrap(), [nested]);
        String::from_utf8(names.paths(nested).next().unwrap()).unwrap()
    };
    assert_eq!(redirect("/", a, 0), format!("<{a}>/b/c/nested"));
    assert_eq!(redirect("/a", b, 0), format!("<{b}>/c/nested"));
    // Now the only entry that points to `b` is in `b` itself.
    assert_eq!(redirect("/a/b", fixture.number("/tiny"), b), format!("<{b}>/c/nested"));
}

/// The directory's only parent is itself, and it is flagged as an EA inode. Its group's inode bitmap has
/// a bad checksum.
#[test]
#[ignore = "needs e2fsprogs"]
fn name_map_terminates_on_a_self_containing_directory_with_a_corrupt_bitmap() {
    let script = "mkdir d\nln d d/self\nunlink d\nsif <12> flags 0x280000\n";
    let scratch = super::made_with("", "1M", script);
    let mut image = Image::new(std::fs::read(scratch.0.join("image")).unwrap());
    let bitmap = image.inode_bitmap(0);
    image.bytes[bitmap.start + 10] = 0xFF;
    let names = NameMap::new(&Filesystem::open(&image.bytes).unwrap(), [12]);
    assert_eq!((names.paths(12).count(), names.errors().len()), (0, 1));
}

/// `make_ext4fs` lists one reserved descriptor block twice in the resize inode.
#[test]
#[ignore = "needs e2fsprogs"]
fn resize_inode_written_by_make_ext4fs_passes_the_check() {
    // With 15 reserved blocks, the two entries are adjacent.
    for (size, reserved) in [("16M", 7), ("256M", 15)] {
        let features = "^has_journal,^metadata_csum,^64bit,^flex_bg,uninit_bg";
        let options = format!("-b 4096 -N 64 -O {features} -E resize={}", (reserved + 1) << 22);
        let scratch = super::made_with(&options, size, "");
        let path = scratch.0.join("image");
        let mut file = std::fs::File::options().read(true).write(true).open(&path).unwrap();
        let root = Filesystem::open(&file).unwrap().inode(7).unwrap().tree().unwrap().root();
        let pointers =
            (0..reserved).map(|slot: u32| 2 + slot.wrapping_sub(1) % reserved).chain([0]);
        file.seek(SeekFrom::Start(get::<4>(root.bytes(), 13 * 4) * 4096)).unwrap();
        file.write_all(&Vec::from_iter(pointers.flat_map(u32::to_le_bytes))).unwrap();
        assert!(crate::support::e2fsprogs::e2fsck_passes(&scratch.0));
        assert!(run("check", [&path]).succeeded().out.contains("errors: 0"));
        assert!(
            run("owner", [path.to_str().unwrap(), "5"]).succeeded().out.contains("resize inode")
        );
    }
}
