//! Reading a filesystem whose first blocks are lost through a backup superblock and backup group
//! descriptors, which Linux does not keep up to date.

use ext4_extents::{Error, Filesystem, Foreign, RequestError, Structure, Unsupported};

use super::{findings, scanned};
use crate::model::crc::crc32c;
use crate::model::put;
use crate::model::sources::Watched;
use crate::support::damage;
use crate::support::fixture::Fixture;

/// The fixtures that have several groups and 1 KiB blocks, each with its number of blocks per group.
const WITH_BACKUPS: [(&str, usize); 5] = [
    ("1k", 1024),
    ("converted", 1024),
    ("meta-bg-dense", 256),
    ("meta-bg-midway", 256),
    ("meta-bg", 256),
];

fn wipe(bytes: &mut [u8], first_block: usize, count: usize) {
    bytes[first_block * 1024..][..count * 1024].fill(0);
}

fn assert_whole(fixture: &Fixture, fs: &Filesystem<&Vec<u8>>) {
    fixture.assert_files(fs, &[]);
    assert_eq!(scanned(fs), fixture.in_use);
    let by_number = (1..=fs.inode_count())
        .filter(|&number| !matches!(fs.inode(number), Err(Error::Request(_))));
    assert_eq!(by_number.collect::<Vec<_>>(), fixture.in_use);
    assert_eq!(findings(fs), [""; 0]);
}

#[test]
fn open_by_backup_finds_every_file_and_takes_no_garbage_for_an_inode() {
    for (name, _) in WITH_BACKUPS {
        let fixture = Fixture::load(name);
        let mut bytes = fixture.bytes();
        // In `meta-bg`, one descriptor fills a block and so has no backup. Wipe only the superblock
        // there.
        wipe(&mut bytes, 1, if name == "meta-bg" { 1 } else { 2 });
        assert_eq!(
            Filesystem::open(&bytes).unwrap_err(),
            ext4_extents::Unsupported::Unrecognised.into()
        );
        for open in [Filesystem::open_by_backup, Filesystem::open_by_backup_ignoring_checksums] {
            let fs = open(&bytes).unwrap();
            assert!(fs.backup_group().is_some());
            assert_whole(&fixture, &fs);
        }
    }
}

#[test]
fn later_backup_is_used_if_the_first_or_its_descriptors_are_lost() {
    for (name, group_len) in &WITH_BACKUPS[..4] {
        let fixture = Fixture::load(name);
        for lost_block in [1, 2] {
            let mut bytes = fixture.bytes();
            wipe(&mut bytes, 1, 2);
            wipe(&mut bytes, group_len + lost_block, 1);
            let fs = Filesystem::open_by_backup(&bytes).unwrap();
            assert!(fs.backup_group() > Some(1), "{name}");
            assert_eq!(scanned(&fs), fixture.in_use);
        }
    }
}

#[test]
fn a_backup_is_found_under_bigalloc_with_sparse_super2() {
    let fixture = Fixture::load("48bit");
    let source = Watched::failing_at(fixture.sparse(), 0);
    let fs = Filesystem::open_by_backup(&source).unwrap();
    assert!(source.take_reads().len() < 3000);
    assert_eq!((fs.backup_group(), scanned(&fs)), (Some(1), fixture.in_use.clone()));
}

#[test]
fn corrupt_inode_under_a_backup_descriptor_is_reported_and_hides_no_other_file() {
    let fixture = Fixture::load("1k");
    // Pick an inode in a group that was still unused when the backup was written.
    let (victim, mut image) =
        (*fixture.in_use.iter().find(|&&number| number > 32).unwrap(), fixture.image());
    let (inode, bitmap) = (image.inode(victim), image.inode_bitmap(0));
    image.bytes[inode.start + 8] ^= 1;
    image.bytes[bitmap].fill(0);
    wipe(&mut image.bytes, 1, 2);
    let fs = Filesystem::open_by_backup(&image.bytes).unwrap();
    assert_eq!(damage(fs.inode(victim)).structure(), Structure::Inode);
    assert_eq!(fs.inodes().count(), fixture.in_use.len());
    fixture.assert_files(&fs, &[victim]);
}

#[test]
fn a_primary_descriptor_that_contradicts_its_backup_is_not_used() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    image.edit_descriptor(0, |descriptor| put::<4>(descriptor, 8, 6000));
    assert_whole(&fixture, &Filesystem::open_by_backup(&image.bytes).unwrap());
}

#[test]
fn backup_with_a_bad_checksum_is_used_only_if_checksums_are_ignored() {
    let fixture = Fixture::load("1k");
    let mut bytes = fixture.bytes();
    for group in [0, 1, 3, 5] {
        bytes[(1 + group * 1024) * 1024 + 0x78] ^= 1;
    }
    assert_eq!(Filesystem::open_by_backup(&bytes).unwrap_err(), RequestError::NoBackup.into());
    assert_whole(&fixture, &Filesystem::open_by_backup_ignoring_checksums(&bytes).unwrap());
}

#[test]
fn backup_superblock_without_s_block_group_nr_is_accepted() {
    let fixture = Fixture::load("1k");
    let mut bytes = fixture.bytes();
    let backup = &mut bytes[1025 * 1024..][..1024];
    put::<2>(backup, 0x5A, 0);
    put::<4>(backup, 1020, crc32c(!0, &backup[..1020]).into());
    wipe(&mut bytes, 1, 2);
    assert_eq!(Filesystem::open_by_backup(&bytes).unwrap().backup_group(), Some(1));
}

#[test]
fn backup_left_by_an_earlier_filesystem_is_ignored() {
    let (fixture, earlier) = (Fixture::load("1k"), Fixture::load("meta-bg-dense").bytes());
    let mut bytes = fixture.bytes();
    // Copy the earlier filesystem's last backup superblock and descriptors that fit in this image. They
    // land in free space.
    let remains = (1 + 23 * 256) * 1024..(3 + 23 * 256) * 1024;
    bytes[remains.clone()].copy_from_slice(&earlier[remains]);
    wipe(&mut bytes, 1, 2);
    assert_whole(&fixture, &Filesystem::open_by_backup(&bytes).unwrap());
}

#[test]
fn missing_backup_is_reported_within_the_documented_number_of_reads() {
    let one_group = Fixture::load("revision0").bytes();
    assert_eq!(Filesystem::open(&one_group).unwrap().backup_group(), None);
    assert_eq!(Filesystem::open_by_backup(&one_group).unwrap_err(), RequestError::NoBackup.into());
    assert_eq!(
        Filesystem::open_by_backup(b"QFI\xfb").unwrap_err(),
        Unsupported::Foreign(Foreign::Qcow2).into()
    );
    let failing = Watched::failing_at(&one_group, 3);
    assert!(matches!(Filesystem::open_by_backup(failing), Err(Error::Source { .. })));

    let chunks = Default::default();
    let endless = crate::model::sources::Sparse { chunks: &chunks, chunk_size: 4096 };
    let result = Filesystem::open_by_backup(Watched::limited_to(endless, 262_144 + 3000));
    assert_eq!(result.unwrap_err(), RequestError::NoBackup.into());
}
