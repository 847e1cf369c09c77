//! Listing a directory: resuming from a cookie, as `readdir` does, and opening an entry's inode.

use ext4_extents::{DirEntry, Error, Filesystem, Inode, Structure};

use crate::model::sources::Watched;
use crate::model::{Random, State};
use crate::support::damage;
use crate::support::fixture::{Fixture, with_root_entries};

/// Lists `directory` by resuming a new iterator from the previous cookie for every entry.
fn one_by_one(directory: &Inode<&&[u8]>) -> Vec<Result<DirEntry, Error>> {
    let (mut items, mut cookie) = (Vec::new(), 0);
    loop {
        let mut entries = directory.entries_from(cookie).unwrap();
        let Some(item) = entries.next() else { return items };
        assert!((cookie + 1..1 << 49).contains(&entries.cookie()));
        cookie = entries.cookie();
        items.push(item);
    }
}

#[test]
fn listing_resumes_from_every_cookie() {
    for fixture in ["1k", "converted", "64k", "inline-encrypted"].map(Fixture::load) {
        let bytes = fixture.bytes();
        let fs = Filesystem::open(&bytes[..]).unwrap();
        for (&number, _) in fixture.files.iter().filter(|(_, file)| file.kind == 'd') {
            let directory = fs.inode(number).unwrap();
            let whole = Vec::from_iter(directory.entries().unwrap());
            assert_eq!(one_by_one(&directory), whole);

            let mut random = Random(number.into());
            for cookie in [u64::MAX, 0xFFFF, 1 << 48, random.below(1 << 20), random.below(9)] {
                assert!(whole.ends_with(&Vec::from_iter(directory.entries_from(cookie).unwrap())));
            }
        }
    }
}

#[test]
fn resumed_listing_gets_past_corruption_and_reads_no_earlier_block() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    let blocks = fixture.file("/crowd").extents.iter().flat_map(|extent| match extent.state {
        State::Written(start) => start..start + extent.length,
        _ => 0..0,
    });
    let blocks = Vec::from_iter(blocks);
    let start = image.block(blocks[5]).start;
    image.bytes[start + 20] ^= 1;
    image.edit_directory(fixture.number("/crowd"), blocks[7], |block| block[4] = 3);

    let fs = Filesystem::open(&image.bytes[..]).unwrap();
    let crowd = fs.file("/crowd").unwrap();
    let whole = Vec::from_iter(crowd.entries().unwrap());
    assert_eq!(whole.iter().filter(|item| item.is_err()).count(), 2);
    assert_eq!(one_by_one(&crowd), whole);

    let mut entries = crowd.entries().unwrap();
    entries.nth(400).unwrap().unwrap();
    let fs = Filesystem::open(Watched::new(&image.bytes[..])).unwrap();
    let crowd = fs.file("/crowd").unwrap();
    fs.source().take_reads();
    crowd.entries_from(entries.cookie()).unwrap().next().unwrap().unwrap();
    let reads = fs.source().take_reads();
    assert_eq!(reads.iter().filter(|(offset, _)| blocks.contains(&(offset / 1024))).count(), 1);
}

#[test]
fn inode_of_an_entry_is_validated_as_in_a_lookup() {
    let mut fixture = Fixture::load("1k");
    fixture.paths.insert(b"journal".into(), 8);
    let is_free = |number: &u32| *number > 11 && !fixture.in_use.contains(number);
    fixture.paths.insert(b"free".into(), (1..).find(is_free).unwrap());
    let entries = [("file", "/tiny"), ("j", "journal"), ("gone", "free"), ("root", "/")];
    let image = with_root_entries(&fixture, &entries);
    let State::Written(block) = fixture.file("/").extents[0].state else { panic!() };
    let fs = Filesystem::open(&image.bytes).unwrap();
    let entries = Vec::from_iter(fs.file("/").unwrap().entries().unwrap().map(Result::unwrap));
    let numbers = entries[..3].iter().map(|entry| fs.inode_of(entry).unwrap().number());
    assert!(numbers.eq([2, 2, fixture.number("/tiny")]) && entries.len() == 6);
    for entry in &entries[3..] {
        let found = damage(fs.inode_of(entry));
        assert_eq!(
            (found.structure(), found.inode(), found.block()),
            (Structure::Directory, Some(2), Some(block))
        );
    }
}
