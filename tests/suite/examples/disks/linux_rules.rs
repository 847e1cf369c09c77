//! Partition tables that are unusual, stale or corrupt. The expected results follow Linux's
//! `block/partitions`.

use ext4_extents::{Error, Filesystem, Foreign, Unsupported};

use super::{DEMO, MIB, gpt, mbr, mbr_entry, unpartitioned};
use crate::model::put;
use crate::support::examples::{Ran, Scratch};
use crate::support::fixture::Fixture;

fn cat(disk: &[u8]) -> Ran {
    Scratch::holding(disk).run("cat", &["/sparse"])
}

#[track_caller]
fn assert_reads_demo(disk: &[u8]) {
    assert!(cat(disk).succeeded().out.ends_with("Bye world"));
}

#[track_caller]
fn assert_named(disk: &[u8], expected: Foreign) {
    assert_eq!(
        Filesystem::open(disk).unwrap_err(),
        Error::Unsupported(Unsupported::Foreign(expected))
    );
}

/// Returns the demo image with `/sparse` ending in "Old world", to stand for a stale filesystem.
fn older_demo() -> Vec<u8> {
    let mut image = DEMO.to_vec();
    let at = image.windows(9).position(|bytes| bytes == b"Bye world").unwrap();
    image[at..at + 3].copy_from_slice(b"Old");
    image
}

/// Edits the primary GPT header of a disk with 512-byte sectors, and updates the header's checksum.
fn edit_header(disk: &mut [u8], edit: impl FnOnce(&mut [u8])) {
    let header = &mut disk[512..1024];
    edit(header);
    put::<4>(header, 16, 0);
    let length = crate::model::get::<4>(header, 12).min(512) as usize;
    let checksum = crate::support::crc32(&header[..length]);
    put::<4>(header, 16, checksum.into());
}

fn wipe_backup(disk: &mut [u8]) {
    disk.rchunks_mut(512).next().unwrap().fill(0);
}

#[test]
fn mbr_takes_precedence_over_either_copy_of_a_stale_gpt() {
    let newer = mbr(&[DEMO], 512);
    let mut disk = gpt(&[b"", b"", &older_demo()], 512);
    disk[MIB..2 * MIB].copy_from_slice(&newer[MIB..2 * MIB]);
    for overwritten in [512, MIB] {
        disk[..overwritten].copy_from_slice(&newer[..overwritten]);
        assert_named(&disk, Foreign::Mbr);
        assert_reads_demo(&disk);
    }
}

#[test]
fn gpt_takes_precedence_over_the_other_entries_of_a_hybrid_mbr() {
    let mut disk = gpt(&[DEMO, b""], 512);
    let older = older_demo();
    disk[3 * MIB..][..older.len()].copy_from_slice(&older);
    mbr_entry(&mut disk, 1, 0x83, 3 * 2048, 1024);
    assert_reads_demo(&disk);
}

#[test]
fn a_small_gpt_disk_copied_over_a_larger_one_uses_its_own_backup() {
    let newer = gpt(&[DEMO], 512);
    for damaged in [512..1024, 1024..1536] {
        let mut disk = gpt(&[b"", b"", b"", &older_demo()], 512);
        disk[..newer.len()].copy_from_slice(&newer);
        disk[damaged].fill(0);
        assert_reads_demo(&disk);
    }
}

#[test]
fn stale_filesystem_at_the_start_of_a_partitioned_disk_is_not_read_silently() {
    let older = older_demo();
    let with_older = |mut disk: Vec<u8>| {
        disk[1024..older.len()].copy_from_slice(&older[1024..]);
        disk
    };
    for disk in [mbr(&[DEMO], 512), mbr(&[b"XFSB"], 512), gpt(&[DEMO], 512)].map(with_older) {
        cat(&disk).failed_saying(&["partition table", "--offset 0", "--offset 1048576"]);
        assert!(Filesystem::open(&disk).is_ok(), "the library opens what it is given");
        let ran = Scratch::holding(&disk).run("cat", &["/sparse", "--offset=0"]);
        assert!(ran.succeeded().out.ends_with("Old world"));
    }
    let ran = cat(&with_older(mbr(&[b""], 512)));
    assert!(ran.status == 0 && ran.err.contains("partition table"), "{}", ran.err);
}

#[test]
fn filesystem_with_a_boot_sector_is_not_mistaken_for_a_partitioned_disk() {
    for (kind, count) in [(0, 0), (0x83, DEMO.len() / 512)] {
        let mut image = DEMO.to_vec();
        mbr_entry(&mut image, 0, kind, 0, count);
        assert_reads_demo(&image);
    }
}

#[test]
fn logical_partitions_may_be_in_any_order() {
    let mut disk = unpartitioned(&[b"", b"", DEMO, b"", super::NTFS]);
    mbr_entry(&mut disk, 0, 0x0F, 2048, 6 * 2048);
    mbr_entry(&mut disk[MIB..], 1, 0x05, 3 * 2048, 2 * 2048);
    mbr_entry(&mut disk[4 * MIB..], 0, 0x83, 2048, 2048);
    mbr_entry(&mut disk[4 * MIB..], 1, 0x85, 2048, 2 * 2048);
    mbr_entry(&mut disk[2 * MIB..], 0, 0x83, 2048, 2048);
    // An invalid boot flag is harmless here, because only those of the first sector are checked.
    disk[2 * MIB + 446] = 0x33;
    assert_reads_demo(&disk);
}

#[test]
fn last_two_entries_of_an_extended_boot_record_count_only_if_they_fit() {
    let mut disk = unpartitioned(&[b"", DEMO, &older_demo()]);
    mbr_entry(&mut disk, 0, 0x05, 2048, 2 * 2048);
    mbr_entry(&mut disk[MIB..], 2, 0x83, 2048, 2048);
    mbr_entry(&mut disk[MIB..], 3, 0x83, 2 * 2048, 2048);
    assert_reads_demo(&disk);
}

#[test]
fn mbr_entry_is_in_use_if_it_has_a_size_whatever_its_type() {
    let mut disk = unpartitioned(&[DEMO, &older_demo()]);
    mbr_entry(&mut disk, 0, 0, 2048, 2048);
    mbr_entry(&mut disk, 1, 0x83, 4096, 0);
    assert_reads_demo(&disk);
}

#[test]
fn partition_table_takes_precedence_over_stale_filesystem_signatures() {
    for (offset, signature) in
        [(0x36, &b"FAT16   "[..]), (0x52, b"FAT32   "), (3, b"NTFS    "), (0, b"XFSB")]
    {
        for (mut disk, table) in
            [(mbr(&[DEMO], 512), Foreign::Mbr), (gpt(&[DEMO], 4096), Foreign::Gpt)]
        {
            disk[offset..][..signature.len()].copy_from_slice(signature);
            assert_named(&disk, table);
            assert_reads_demo(&disk);
        }
    }
    let mut volume = vec![0; MIB];
    volume[0x36..][..5].copy_from_slice(b"FAT12");
    mbr_entry(&mut volume, 0, 0x01, 0, 2048);
    assert_named(&volume, Foreign::Fat);
}

#[test]
fn a_gpt_header_may_fill_its_sector() {
    for length in [92, 93, 512] {
        let mut disk = gpt(&[DEMO], 512);
        wipe_backup(&mut disk);
        edit_header(&mut disk, |header| put::<4>(header, 12, length));
        assert_reads_demo(&disk);
    }
}

#[test]
fn gpt_with_no_valid_copy_is_reported_as_damaged() {
    let mut valid = gpt(&[DEMO], 512);
    wipe_backup(&mut valid);
    // GPT header fields to corrupt, in order: the signature, the header size (twice), the header's own
    // LBA, the first usable LBA, the entries' LBA, their count (twice), their size and their checksum.
    let fields = [(0, 0), (12, 91), (12, 513), (24, 2), (40, !0), (76, !0), (80, 0), (80, !0)];
    let edited = fields.into_iter().chain([(84, 256), (88, 0)]).map(|(offset, value)| {
        let mut disk = valid.clone();
        edit_header(&mut disk, |header| put::<4>(header, offset, value));
        disk
    });
    let flipped = [512, 512 + 56, 1024 + 60].map(|offset| {
        let mut disk = valid.clone();
        disk[offset] ^= 1;
        disk
    });
    for disk in edited.chain(flipped) {
        assert_named(&disk, Foreign::Gpt);
        let ran = cat(&disk).failed_saying(&["GPT partition table, which is damaged", "--offset"]);
        assert!(!ran.err.contains("superblock"), "{}", ran.err);
    }
}

#[test]
fn gpt_disk_is_readable_without_its_protective_mbr_or_its_end() {
    let mut disk = gpt(&[DEMO, b""], 512);
    assert_reads_demo(&disk[..2 * MIB]);
    disk[..512].fill(0);
    assert_reads_demo(&disk);
}

#[test]
fn partition_without_a_primary_superblock_is_readable_with_the_backup_option() {
    let fixture = Fixture::load("1k");
    let mut wiped = fixture.bytes();
    wiped[1024..2048].fill(0);
    cat(&wiped).failed_saying(&["backup superblock"]);

    // The first partition holds either another known filesystem, or unknown data with no backup
    // superblock.
    for first in [&b"XFSB"[..], b"boot code"] {
        let mut disk = mbr(&[first], 512);
        disk.truncate(2 * MIB);
        disk.extend(&wiped);
        mbr_entry(&mut disk, 1, 0x83, 4096, wiped.len() / 512);
        cat(&disk).failed_saying(&["trying the one at --offset 2097152", "backup superblock"]);
        let ran = Scratch::holding(&disk).run("cat", &["/sparse", "--backup"]);
        assert_eq!(Some(crate::support::crc32(&ran.bytes)), fixture.file("/sparse").crc32);
    }
}
