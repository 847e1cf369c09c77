//! What is not an ext filesystem gets a message that names it, and the way out.

use std::io::Write;

use ext4_extents::{Error, Filesystem, Foreign, Unsupported};

use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;

fn assert_named(bytes: &[u8], expected: Unsupported, words: &[&str]) {
    assert_eq!(Filesystem::open(bytes).unwrap_err(), Error::Unsupported(expected));
    Scratch::holding(bytes).run("map", &["2"]).failed_saying(words);
}

#[test]
fn containers_and_other_filesystems_are_named() {
    for (offset, signature, foreign, name, way_out) in [
        (
            0,
            &0xED26_FF3A_u32.to_le_bytes()[..],
            Foreign::AndroidSparse,
            "Android sparse",
            "simg2img",
        ),
        (0, &0x5146_49FB_u32.to_be_bytes(), Foreign::Qcow2, "qcow2", "qemu-img convert"),
        (0, b"KDMV", Foreign::Vmdk, "VMDK", "qemu-img convert"),
        (0, b"# Disk DescriptorFile\n", Foreign::Vmdk, "VMDK", "qemu-img convert"),
        (0, b"vhdxfile", Foreign::Vhdx, "VHDX", "qemu-img convert"),
        (0, &[0xFD, 0x37, 0x7A, 0x58, 0x5A, 0], Foreign::Xz, "xz", "unxz"),
        (0, &0xFD2F_B528_u32.to_le_bytes(), Foreign::Zstd, "zstd", "unzstd"),
        (0, b"LUKS\xBA\xBE\0\x02", Foreign::Luks, "LUKS", "cryptsetup"),
        (512, b"LABELONE", Foreign::Lvm, "LVM", "vgchange"),
        (0, b"XFSB", Foreign::Xfs, "XFS", "use a tool for"),
        (65600, b"_BHRfS_M", Foreign::Btrfs, "Btrfs", "use a tool for"),
        (3, b"NTFS    ", Foreign::Ntfs, "NTFS", "use a tool for"),
        (54, b"FAT16   ", Foreign::Fat, "FAT", "use a tool for"),
        (82, b"FAT32   ", Foreign::Fat, "FAT", "use a tool for"),
        (1024, &0xE0F5_E1E2_u32.to_le_bytes(), Foreign::Erofs, "EROFS", "use a tool for"),
        (0, &0x7371_7368_u32.to_le_bytes(), Foreign::SquashFs, "SquashFS", "use a tool for"),
    ] {
        let mut bytes = vec![0; 70_000];
        // A boot sector's signature must not make a partition table of it.
        bytes[510..512].copy_from_slice(&[0x55, 0xAA]);
        bytes[offset..][..signature.len()].copy_from_slice(signature);
        assert_named(&bytes, Unsupported::Foreign(foreign), &[name, way_out]);
    }
}

#[test]
fn a_compressed_file_is_named_even_if_it_is_shorter_than_a_superblock() {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(&[0; 9000]).unwrap();
    assert_named(
        &encoder.finish().unwrap(),
        Unsupported::Foreign(Foreign::Gzip),
        &["gzip", "gunzip"],
    );
}

#[test]
fn a_container_is_named_even_if_it_has_the_ext_magic_by_chance() {
    let mut bytes = [0x77; 4096];
    bytes[..2].copy_from_slice(&[0x1F, 0x8B]);
    bytes[1080..1082].copy_from_slice(&[0x53, 0xEF]);
    assert_named(&bytes, Unsupported::Foreign(Foreign::Gzip), &["gzip"]);
}

#[test]
fn nothing_and_noise_are_named() {
    assert_named(&[], Unsupported::Empty, &["empty"]);
    assert_named(&[0; 4096], Unsupported::Unrecognised, &["not an ext2, ext3 or ext4", "offset"]);
    assert_named(&[0x55, 0xAA].repeat(2048), Unsupported::Unrecognised, &["not an ext2"]);
    Scratch::holding(b"hello").run("map", &["2"]).failed_saying(&["ends early"]);
}

#[test]
fn an_external_journal_and_unknown_incompat_flags_are_named() {
    let mut journal = Fixture::load("1k").image();
    let mut future = journal.clone();
    journal.edit_superblock(|superblock| superblock[0x60] |= 0x8);
    assert_named(
        &journal.bytes,
        Unsupported::Foreign(Foreign::ExternalJournal),
        &["external journal", "open the filesystem"],
    );

    future.edit_superblock(|superblock| {
        [(0x61, 0x10), (0x63, 0x40)].into_iter().for_each(|(at, flag)| superblock[at] |= flag)
    });
    assert!(matches!(
        Filesystem::open(&future.bytes),
        Err(Error::Unsupported(Unsupported::Features { flags: 0x4000_1000, .. }))
    ));
    Scratch::holding(&future.bytes)
        .run("map", &["2"])
        .failed_saying(&["incompat feature 0x1000 (dirdata) and 0x40000000"]);
}
