//! What a driver needs: `readdir` from a cookie, `readlink`, and a whole file.

use ext4_extents::{DirEntry, Error, Filesystem, Inode, RequestError};

use crate::model::sources::Watched;
use crate::model::{Random, State};
use crate::support::crc32;
use crate::support::fixture::Fixture;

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
