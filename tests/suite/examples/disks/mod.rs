//! Whole disks with a partition table.

mod linux_rules;
mod properties;
mod sfdisk;
#[path = "../../../../examples/common/disk/table/mod.rs"]
#[allow(dead_code, reason = "the examples use the rest")]
mod table;

use std::io::Cursor;

use ext4_extents::{Error, Filesystem, Foreign, Unsupported, Window};

use crate::model::put;
use crate::support::examples::Scratch;

const DEMO: &[u8] = include_bytes!("../../../../examples/demo.img");
const NTFS: &[u8] = b"\0\0\0NTFS    ";
const MIB: usize = 1 << 20;

/// Returns a disk with no partition table yet, which holds `contents[n]` at an offset of `n + 1` MiB.
fn unpartitioned(contents: &[&[u8]]) -> Vec<u8> {
    let mut disk = vec![0; (contents.len() + 2) * MIB];
    contents
        .iter()
        .zip(1..)
        .for_each(|(bytes, at)| disk[at * MIB..][..bytes.len()].copy_from_slice(bytes));
    disk
}

fn mbr_entry(sector: &mut [u8], slot: usize, kind: u8, first: usize, count: usize) {
    sector[446 + 16 * slot + 4] = kind;
    put::<4>(sector, 446 + 16 * slot + 8, first as u64);
    put::<4>(sector, 446 + 16 * slot + 12, count as u64);
    put::<2>(sector, 510, 0xAA55);
}

fn mbr(contents: &[&[u8]], sector: usize) -> Vec<u8> {
    let mut disk = unpartitioned(contents);
    (0..contents.len())
        .for_each(|slot| mbr_entry(&mut disk, slot, 0x83, (slot + 1) * MIB / sector, MIB / sector));
    disk
}

fn gpt(contents: &[&[u8]], sector: usize) -> Vec<u8> {
    let mut disk = Cursor::new(unpartitioned(contents));
    let mut table = gptman::GPT::new_from(&mut disk, sector as u64, [1; 16]).unwrap();
    for number in 1..=contents.len() {
        let entry = &mut table[number as u32];
        (entry.partition_type_guid, entry.unique_partition_guid) = ([1; 16], [number as u8; 16]);
        (entry.starting_lba, entry.ending_lba) =
            ((number * MIB / sector) as u64, ((number + 1) * MIB / sector - 1) as u64);
    }
    table.write_into(&mut disk).unwrap();
    gptman::GPT::write_protective_mbr_into(&mut disk, sector as u64).unwrap();
    disk.into_inner()
}

fn assert_finds_it(disk: &[u8]) {
    let (file, plain) = (Scratch::holding(disk), Scratch::holding(DEMO));
    for (example, rest) in [
        ("map", &["/deep"][..]),
        ("cat", &["/link"]),
        ("tree", &["/deep"]),
        ("check", &[]),
        ("owner", &["300"]),
    ] {
        let mut found = file.run(example, rest).succeeded().out;
        if found.starts_with("# physical blocks count from the partition at --offset ") {
            found.drain(..=found.find('\n').unwrap());
        }
        assert_eq!(found, plain.run(example, rest).succeeded().out);
    }
}

#[test]
fn opening_a_partitioned_disk_fails_and_suggests_a_window() {
    for (disk, table) in [
        (mbr(&[DEMO], 512), Foreign::Mbr),
        (gpt(&[DEMO], 512), Foreign::Gpt),
        (gpt(&[DEMO], 4096), Foreign::Gpt),
    ] {
        let error = Filesystem::open(&disk).unwrap_err();
        assert!(
            error == Error::Unsupported(Unsupported::Foreign(table))
                && ["partition table", "`Window`"]
                    .iter()
                    .all(|word| error.to_string().contains(word))
        );
        let fs = Filesystem::open(Window::new(&disk, MIB as u64..)).unwrap();
        assert!(crate::support::read(&fs, "/sparse").unwrap().ends_with(b"Bye world"));
    }
}

#[test]
fn examples_find_the_only_ext_partition() {
    for table in [mbr, gpt] {
        [512, 4096]
            .into_iter()
            .for_each(|sector| assert_finds_it(&table(&[NTFS, DEMO, NTFS], sector)));
    }
}

#[test]
fn logical_partitions_and_the_backup_gpt_are_searched_for_the_filesystem() {
    let mut disk = unpartitioned(&[b"", DEMO]);
    mbr_entry(&mut disk, 0, 0x05, 2048, 4096);
    mbr_entry(&mut disk[MIB..], 0, 0x83, 2048, 2048);
    assert_finds_it(&disk);

    let mut disk = gpt(&[DEMO], 512);
    disk[512..1024].fill(0);
    assert_finds_it(&disk);
}

#[test]
fn primary_partition_is_found_despite_a_truncated_looping_or_overflowing_ebr_chain() {
    for (link, logical_start) in [(1 << 20, 1), (0, 1), (1, 0xFFFF_FF00)] {
        let mut disk = mbr(&[DEMO], 512);
        mbr_entry(&mut disk, 1, 0x05, 4096, 2048);
        mbr_entry(&mut disk[2 * MIB..], 0, 0x0C, logical_start, 1000);
        mbr_entry(&mut disk[2 * MIB..], 1, 0x05, link, 1000);
        assert_finds_it(&disk);
    }
}

#[test]
fn examples_list_the_partitions_if_several_or_none_hold_ext4() {
    for table in [mbr, gpt] {
        let file = Scratch::holding(&table(&[DEMO, b"", DEMO], 512));
        file.run("cat", &["/sparse"])
            .failed_saying(&["partition table", "--offset 1048576 or --offset 3145728"]);
        assert!(
            file.run("cat", &["/sparse", "--offset", "3145728"])
                .succeeded()
                .out
                .ends_with("Bye world")
        );
        file.run("cat", &["/sparse", "--offset=99999999"])
            .failed_saying(&["before --offset 99999999"]);
        Scratch::holding(&table(&[b"LUKS\xBA\xBE"], 512)).run("check", &[]).failed_saying(&[
            "no partition holds",
            "--offset 1048576",
            "LUKS",
        ]);
    }
}

/// Returns the `1k` fixture with its primary superblock wiped. Its group 1 starts at 1 MiB.
fn wiped() -> Vec<u8> {
    let mut bytes = crate::support::fixture::Fixture::load("1k").bytes();
    bytes[..2048].fill(0);
    bytes
}

#[test]
fn a_backup_superblock_does_not_mislead_the_guess_of_the_sector_size() {
    // The backup superblock of group 1 is at twice the partition's offset, where a wrong sector size
    // would look for the primary one.
    for sector in [512, 4096] {
        let mut disk = [vec![0; MIB], wiped()].concat();
        let count = (disk.len() - MIB) / sector;
        mbr_entry(&mut disk, 0, 0x83, MIB / sector, count);
        let ran = Scratch::holding(&disk).run("check", &["--backup"]);
        assert!(ran.status == 0 && ran.err.contains("--offset 1048576"), "{ran:?}");
    }
}

#[test]
fn linux_partition_without_a_superblock_is_not_skipped_silently() {
    let mut with_guid = Cursor::new(gpt(&[DEMO, b""], 512));
    let mut table = gptman::GPT::read_from(&mut with_guid, 512).unwrap();
    table[2].partition_type_guid = 0xE47D_47D8_693D_798E_4772_8483_0FC6_3DAF_u128.to_le_bytes();
    table.write_into(&mut with_guid).unwrap();
    let mut with_backup = [&mbr(&[DEMO], 512)[..2 * MIB], &wiped()].concat();
    mbr_entry(&mut with_backup, 1, 0x07, 4096, 16384);
    for (disk, is_linux) in [
        (mbr(&[DEMO, b""], 512), true),
        (with_guid.into_inner(), true),
        (gpt(&[DEMO, b""], 512), false),
        (with_backup, true),
    ] {
        let ran = Scratch::holding(&disk).run("cat", &["/link"]);
        let is_named = ran.err.contains("--backup --offset 2097152");
        assert_eq!((ran.status, is_named), (0, is_linux), "{ran:?}");
    }
}

#[test]
fn filesystem_under_a_new_partition_table_is_found_by_its_backup_superblock() {
    // A partition at sector 2048 starts exactly where the old filesystem's group 1 does.
    [34, 2048].into_iter().for_each(assert_found_under_partition_at);
}

fn assert_found_under_partition_at(sector: u64) {
    let mut disk = Cursor::new(wiped());
    let mut table = gptman::GPT::new_from(&mut disk, 512, [1; 16]).unwrap();
    (table[1].partition_type_guid, table[1].unique_partition_guid) = ([1; 16], [2; 16]);
    (table[1].starting_lba, table[1].ending_lba) = (sector, 4000);
    table.write_into(&mut disk).unwrap();
    gptman::GPT::write_protective_mbr_into(&mut disk, 512).unwrap();
    let disk = Scratch::holding(disk.get_ref());
    disk.run("map", &["/deep"]).failed_saying(&["--backup"]);
    let ran = disk.run("cat", &["--backup", "/deep"]);
    let expected = crate::support::fixture::Fixture::load("1k").file("/deep").crc32;
    assert!(ran.err.contains("--offset 0") && Some(crate::support::crc32(&ran.bytes)) == expected);
}

#[test]
fn examples_warn_about_other_partitions_that_may_hold_files() {
    for (offset, signature, name) in [
        (512, &b"LABELONE"[..], "LVM"),
        (0, b"LUKS\xBA\xBE", "LUKS"),
        (4096, &0xA92B_4EFC_u32.to_le_bytes(), "RAID"),
        (0, b"XFSB", "XFS"),
        (0x1_0040, b"_BHRfS_M", "Btrfs"),
    ] {
        let other = [&vec![0; offset], signature].concat();
        let ran = Scratch::holding(&gpt(&[DEMO, &other], 512)).run("map", &["/sparse"]);
        assert!(
            ran.status == 0 && ran.err.contains(name) && ran.err.contains("byte 2097152"),
            "{ran:?}"
        );
        assert!(
            ran.out.starts_with("# physical blocks count from the partition at --offset 1048576\n")
        );
    }
    let swap = [&[0; 4086][..], b"SWAPSPACE2"].concat();
    Scratch::holding(&gpt(&[DEMO, &swap], 512)).run("tar", &["/"]).succeeded();
}

#[test]
fn offset_of_a_filesystem_after_a_vendor_header_is_suggested() {
    for length in [28, 512, (64 << 10) - 1, 5 * MIB + 3] {
        let mut random = crate::model::Random(length as u64);
        let header = Vec::from_iter((0..length).map(|_| random.below(256) as u8));
        let file = Scratch::holding(&[&header, DEMO].concat());
        file.run("cat", &["/link"]).failed_saying(&[&format!("read it with --offset {length}.")]);
    }
}
