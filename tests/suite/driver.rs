//! What a driver needs: `readdir` from a cookie, `readlink`, a whole file, checked entries, errnos,
//! and the lowest layer for its own inodes.

use ext4_extents::{
    DirEntry, Error, Filesystem, Inode, InodeSeed, RequestError, Storage, Structure,
};

use crate::model::sources::Watched;
use crate::model::{Random, State, get};
use crate::support::fixture::{Fixture, with_root_entries};
use crate::support::{crc32, damage, read};

/// The listing, with a new iterator for each item.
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
fn a_listing_goes_on_from_every_cookie() {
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
fn a_cookie_leads_past_damage_and_reads_nothing_before_its_place() {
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
fn a_skipped_subtree_is_all_that_a_walk_leaves_out() {
    let fixture = Fixture::load("1k");
    let bytes = fixture.bytes();
    let fs = Filesystem::open(&bytes).unwrap();
    let (mut walk, mut paths) = (fs.walk(&fs.file("/").unwrap()).unwrap(), vec![b"/".to_vec()]);
    walk.skip_subtree();
    while let Some(entry) = walk.next() {
        paths.push([b"/", entry.unwrap().path()].concat());
        if matches!(&paths[paths.len() - 1][..], b"/a/b" | b"/crowd" | b"/deep") {
            walk.skip_subtree();
        }
    }
    paths.sort();
    let is_kept = |path: &&Vec<u8>| !path.starts_with(b"/a/b/") && !path.starts_with(b"/crowd/");
    assert!(paths.iter().eq(fixture.paths.keys().filter(is_kept)));
}

#[test]
fn a_link_and_a_whole_file_are_linuxs_and_keep_their_limits() {
    for fixture in ["1k", "inline-encrypted"].map(Fixture::load) {
        let bytes = fixture.bytes();
        let fs = Filesystem::open(&bytes).unwrap();
        for (&inode, answer) in fixture.files.iter().filter(|(_, file)| file.crc32.is_some()) {
            let (file, size) = (fs.inode(inode).unwrap(), answer.size);
            if answer.kind == 'l' {
                assert_eq!(Some(crc32(&file.read_link().unwrap())), answer.crc32);
                continue;
            }
            assert!(matches!(file.read_link(), Err(Error::Request(RequestError::NotALink { .. }))));
            if (1..1 << 20).contains(&size) {
                assert_eq!(Some(crc32(&file.read_to_vec(size as usize).unwrap())), answer.crc32);
                let refusal = file.read_to_vec(size as usize - 1).unwrap_err();
                assert!(matches!(refusal, Error::Request(RequestError::TooLarge { .. })));
                assert_eq!(std::io::Error::from(refusal).kind(), std::io::ErrorKind::FileTooLarge);
            }
        }
    }
}

#[test]
fn a_drivers_own_seed_gives_the_checksum_that_linux_stored() {
    for fixture in ["1k", "4k-seed", "64k"].map(Fixture::load) {
        let (image, mut count) = (fixture.image(), 0);
        for (&number, answer) in &fixture.files {
            let seed = InodeSeed::from_raw(image.inode_seed(number).unwrap());
            for &block in &answer.nodes {
                let node = &image.bytes[image.block(block)];
                let tail = 12 + 12 * get::<2>(node, 4) as usize;
                assert_eq!(seed.node_checksum(node), Some(get::<4>(node, tail) as u32));
                for length in [0, 11, tail + 3] {
                    assert_eq!(seed.node_checksum(&node[..length]), None);
                }
                count += 1;
            }
        }
        assert!(count > 0);
    }
}

#[test]
fn bare_fields_tell_what_i_block_holds() {
    let mut seen = std::collections::HashSet::new();
    for fixture in ["1k", "converted", "inline-encrypted", "attributes-ext3"].map(Fixture::load) {
        let image = fixture.image();
        for (&number, answer) in &fixture.files {
            let inode = &image.bytes[image.inode(number)];
            let (mode, flags) = (get::<2>(inode, 0) as u16, get::<4>(inode, 0x20) as u32);
            let storage = Storage::from_fields(mode, flags, answer.size).unwrap();
            let fs = Filesystem::open(&image.bytes).unwrap();
            assert_eq!(storage, fs.inode(number).unwrap().storage());
            assert!(storage.has_tree() || answer.extents.is_empty());
            assert_eq!(storage == Storage::Special, !"-dl".contains(answer.kind));
            seen.insert(storage);
        }
    }
    assert_eq!(seen.len(), 5);
    assert_eq!(Storage::from_fields(0o644, 0, 0), None);
    assert_eq!(Storage::from_fields(0o100_644, 0x1008_0000, 0), None);
}

#[test]
fn an_entry_leads_to_its_inode_with_the_checks_of_a_lookup() {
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

/// The numbers are those in Linux's `asm-generic/errno.h`.
#[test]
fn each_error_has_linuxs_errno() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    let leaf = image.block(fixture.file("/deep").nodes[2]);
    image.bytes[leaf.end - 4] ^= 1;
    image.edit_node(fixture.number("/five"), None, |root| root[0] = 0);
    let fs = Filesystem::open(&image.bytes).unwrap();
    let too_long = "x".repeat(256);
    for (path, errno) in [
        ("none", 2),
        ("tiny/x", 20),
        ("a", 21),
        (&too_long, 36),
        ("a/loop", 40),
        ("deep", 74),
        ("five", 117),
    ] {
        assert_eq!(read(&fs, path).unwrap_err().errno(), errno, "{path}");
    }
    assert_eq!(fs.inode(u32::MAX).unwrap_err().errno(), 116);
    assert_eq!(fs.file("tiny").unwrap().read_link().unwrap_err().errno(), 22);
    assert_eq!(Filesystem::open(&image.bytes[..2048]).unwrap().file("/").unwrap_err().errno(), 5);
    assert_eq!(Filesystem::open(&[0_u8; 4096][..]).unwrap_err().errno(), 22);
    let encrypted = Fixture::load("inline-encrypted").bytes();
    assert_eq!(
        read(&Filesystem::open(&encrypted).unwrap(), "/encrypted-file").unwrap_err().errno(),
        126
    );
}
