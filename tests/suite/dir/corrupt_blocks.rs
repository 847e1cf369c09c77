//! Corruption in a directory block is reported, and loses only the entries in that block.

use ext4_extents::{Fault, Filesystem, Structure};

use crate::model::image::{I_BLOCK, Image};
use crate::model::{State, get, put};
use crate::support::damage;
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;

fn blocks(fixture: &Fixture, path: &str) -> Vec<u64> {
    let extents = fixture.file(path).extents.iter();
    extents
        .flat_map(|extent| {
            if let State::Written(first) = extent.state {
                first..first + extent.length
            } else {
                0..0
            }
        })
        .collect()
}

fn errors(image: &Image, number: u32) -> Vec<ext4_extents::Damage> {
    let fs = Filesystem::open(&image.bytes).unwrap();
    fs.inode(number).unwrap().entries().unwrap().filter(Result::is_err).map(damage).collect()
}

#[test]
fn every_block_of_an_htree_directory_has_its_checksum_verified() {
    let fixture = Fixture::load("1k");
    let (blocks, mut image) = (blocks(&fixture, "/crowd"), fixture.image());
    let inner_indexes =
        blocks.iter().filter(|&&block| get::<2>(&image.bytes[image.block(block)], 4) == 1024);
    assert!(inner_indexes.count() > 0, "the index should have two levels");
    for block in blocks {
        let offset = image.block(block).start + 44;
        image.bytes[offset] ^= 1;
        let [found] = &errors(&image, fixture.number("/crowd"))[..] else {
            panic!("block {block}")
        };
        assert!(matches!(found.fault(), Fault::Checksum { .. }));
        assert_eq!((found.structure(), found.block()), (Structure::Directory, Some(block)));
        image.bytes[offset] ^= 1;
    }
}

#[test]
fn corrupt_directory_block_fails_only_the_lookups_of_its_own_names() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    let victim = image.block(blocks(&fixture, "/crowd")[1]);
    let lost_name = [b"/crowd/", &image.bytes[victim.start + 8..][..240]].concat();
    image.bytes[victim.end - 1] ^= 1;

    let fs = Filesystem::open(&image.bytes).unwrap();
    assert_eq!(damage(fs.file(lost_name)).structure(), Structure::Directory);
    let is_lost =
        |path: &[u8]| image.bytes[victim.clone()].windows(240).any(|name| *name == path[7..]);
    for path in fixture.paths.keys().filter(|path| path.starts_with(b"/crowd/0") && !is_lost(path))
    {
        assert_eq!(fs.file(path).unwrap().number(), fixture.number("/tiny"));
    }
    let checked = Scratch::holding(&image.bytes).run("check", &[]);
    assert!(checked.status == 1 && checked.out.contains("the directory in block"), "{checked:?}");
}

#[test]
fn invalid_directory_entry_is_reported_with_the_field_at_fault() {
    let fixture = Fixture::load("1k");
    let valid = fixture.image();
    // The third entry of the root directory, at byte 24, is `lost+found`.
    for (path, offset, value, expected) in [
        ("/", 28, 0, "rec_len"),
        ("/", 28, 16, "rec_len"),
        ("/", 28, 22, "rec_len"),
        ("/", 28, 1004, "rec_len"),
        ("/", 24, 193, "inode is 193"),
        ("/", 30, 0, "name_len"),
        ("/", 33, 0x2F2F, "slash"),
        ("/", 33, 0, "slash"),
        ("/", 1018, 0, "lacks the checksum"),
        ("/crowd", 32, 124, "limit"),
        ("/crowd", 34, 124, "count"),
        ("/crowd", 36, 999, "within the directory's i_size"),
    ] {
        let mut image = valid.clone();
        image.edit_directory(fixture.number(path), blocks(&fixture, path)[0], |block| {
            put::<2>(block, offset, value)
        });
        let [found] = &errors(&image, fixture.number(path))[..] else { panic!("{offset}") };
        assert!(found.to_string().contains(expected), "{found}");
        assert_eq!(found.entry(), (path == "/" && offset < 40).then_some(2));
        // Only a bad `rec_len` or a missing checksum tail loses the entries after the corrupt one.
        let is_still_found = !["rec_len", "lacks the checksum"].contains(&expected);
        assert_eq!(Filesystem::open(&image.bytes).unwrap().file("/tiny").is_ok(), is_still_found);
    }
}

#[test]
fn directory_entry_pointing_to_a_reserved_inode_is_corrupt() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    image.edit_directory(2, blocks(&fixture, "/")[0], |block| put::<4>(block, 24, 8));
    assert_eq!(
        damage(Filesystem::open(&image.bytes).unwrap().file("/lost+found")).structure(),
        Structure::Directory
    );
}

#[test]
fn directory_with_a_missing_or_unwritten_first_block_is_corrupt() {
    let fixture = Fixture::load("1k");
    for (offset, value, expected) in [(2, 0, "its first block"), (16, 32769, "unwritten")] {
        let mut image = fixture.image();
        image.edit_node(2, None, |root| put::<2>(root, offset, value));
        assert!(
            damage(Filesystem::open(&image.bytes).unwrap().file("/tiny"))
                .to_string()
                .contains(expected)
        );
    }
}

#[test]
fn inline_directory_with_an_invalid_parent_is_corrupt() {
    let fixture = Fixture::load("inline-encrypted");
    let (number, mut image) = (fixture.number("/a/b"), fixture.image());
    image.edit_inode(number, |inode| put::<4>(inode, I_BLOCK, 0));
    assert_eq!(
        errors(&image, number).iter().map(|found| found.entry()).collect::<Vec<_>>(),
        [Some(1)]
    );
}

#[test]
fn lookup_in_an_htree_directory_with_missing_blocks_reports_corruption() {
    // `1k` has metadata checksums, and `converted` has none.
    for fixture in ["1k", "converted"].map(Fixture::load) {
        let (number, mut shrunk) = (fixture.number("/crowd"), fixture.image());
        let mut holed = shrunk.clone();
        shrunk.edit_inode(number, |inode| put::<4>(inode, 0x4, 1024));
        holed.edit_inode(number, |inode| put::<4>(inode, 0x4, fixture.file("/crowd").size + 1024));
        for image in [shrunk, holed] {
            assert_eq!(
                damage(Filesystem::open(&image.bytes).unwrap().file("/crowd/none")).inode(),
                Some(number)
            );
        }
    }
}
