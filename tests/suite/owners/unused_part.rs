//! U-Boot can leave `bg_itable_unused` too high, with live inodes in the "unused" part of an inode
//! table.

use ext4_extents::{Error, Filesystem, RequestError};

use super::{findings, scanned};
use crate::model::put;
use crate::support::fixture::Fixture;

#[test]
fn live_inodes_within_bg_itable_unused_are_read_and_the_descriptor_is_reported() {
    // `1k` has CRC32c descriptor checksums, and `converted` has CRC16.
    for fixture in ["1k", "converted"].map(Fixture::load) {
        for unused in [1, 20, 32] {
            let mut image = fixture.image();
            image.edit_descriptor(0, |descriptor| put::<2>(descriptor, 0x1C, unused));
            let fs = Filesystem::open(&image.bytes).unwrap();
            fixture.assert_files(&fs, &[]);
            assert_eq!(scanned(&fs), fixture.in_use);
            for path in ["/sparse", "/deep", "/a/b/c/nested"] {
                assert_eq!(fs.file(path).unwrap().number(), fixture.number(path));
            }
            let found = findings(&fs);
            let start = format!(
                "inode {}: error: the descriptor of group 0 in block 2 is damaged: \
                 bg_itable_unused is {unused}",
                33 - unused
            );
            let last_marked = fixture.in_use.iter().rfind(|&&number| number <= 32).unwrap();
            let count = usize::from(u64::from(*last_marked) > 32 - unused);
            assert!(
                found.len() == count && found.iter().all(|line| line.starts_with(&start)),
                "{found:#?}"
            );
        }
    }
}

#[test]
fn unmarked_or_corrupt_inode_within_bg_itable_unused_stays_unused() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    let (bitmap, inode) = (image.inode_bitmap(0), image.inode(21));
    image.bytes[bitmap.start + 2] &= !(1 << 3);
    image.bytes[inode.start + 8] ^= 1;
    image.edit_descriptor(0, |descriptor| put::<2>(descriptor, 0x1C, 20));

    let fs = Filesystem::open(&image.bytes).unwrap();
    for number in [20, 21] {
        assert!(matches!(
            fs.inode(number),
            Err(Error::Request(RequestError::InodeNotInUse { .. }))
        ));
    }
    let others = fixture.in_use.iter().copied().filter(|number| !matches!(number, 20 | 21));
    assert_eq!(scanned(&fs), others.collect::<Vec<_>>());
}
