//! An image that is not an ext filesystem gets an error that names its format and says what to do.

use std::io::Write;

use ext4_extents::{Error, Filesystem, Foreign, Unsupported};

use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;

fn assert_named(bytes: &[u8], expected: Unsupported, words: &[&str]) {
    assert_eq!(Filesystem::open(bytes).unwrap_err(), Error::Unsupported(expected));
    Scratch::holding(bytes).run("map", &["2"]).failed_saying(words);
}

#[test]
fn containers_and_other_filesystems_are_identified() {
    for (offset, signature, foreign, name, way_out) in [
        (
            0,
            &0xED26_FF3A_u32.to_le_bytes()[..],
            Foreign::AndroidSparse,
            "Android sparse",
            "simg2img",
        ),
        (0, &0x5146_49FB_u32.to_be_bytes(), Foreign::Qcow2, "qcow2", "qemu-img convert"),
        (0, b"QFI\xFB\0\0\0\x01", Foreign::Qcow, "qcow disk", "qemu-img convert"),
        (4096, &0x616C_4467_u32.to_le_bytes(), Foreign::AndroidSuper, "super image", "lpunpack"),
        (0, b"QED\0", Foreign::Qed, "QED", "qemu-img convert"),
        (0, b"conectix", Foreign::Vhd, "VHD", "through `Seekable`"),
        (64, &0xBEDA_107F_u32.to_le_bytes(), Foreign::Vdi, "VDI", "through `Seekable`"),
        (0, b"WithoutFreeSpace", Foreign::Parallels, "Parallels", "qemu-img convert"),
        (0, b"WithouFreSpacExt", Foreign::Parallels, "Parallels", "qemu-img convert"),
        (0, b"COWD", Foreign::Vmdk, "VMDK", "qemu-img convert"),
        (0, b"VMA\0", Foreign::Vma, "Proxmox", "vma extract"),
        (0, b"EVF\t\r\n\xFF\0", Foreign::Ewf, "E01", "ewfexport"),
        (0, b"EVF2\r\n\x81\0", Foreign::Ewf, "EWF", "through `Seekable`"),
        (0, b"AFF10\r\n\0", Foreign::Aff, "AFF", "affconvert"),
        (0, b"partclone-image", Foreign::Partclone, "partclone", "partclone.restore"),
        (0, b"PaRtImAgE-VoLuMe", Foreign::Partimage, "Partimage", "partimage restore"),
        (0, b"FsA0", Foreign::FsArchiver, "FSArchiver", "restfs"),
        (0, b"\x10\xB7\x2B\x7FExt2 Image 1.0", Foreign::E2image, "e2image", "-ra"),
        (0, b"\x1F\x9D\x90", Foreign::Compress, "compress", "uncompress"),
        (0, b"BZh91AY&SY", Foreign::Bzip2, "bzip2", "bunzip2"),
        (0, b"\x5D\0\0\x80\0", Foreign::Lzma, "LZMA", "unlzma"),
        (0, b"LZIP\x01", Foreign::Lzip, "lzip", "lzip -d"),
        (0, b"\x89LZO\0\r\n\x1A\n", Foreign::Lzop, "lzop", "lzop -d"),
        (0, &0x184D_2204_u32.to_le_bytes(), Foreign::Lz4, "LZ4", "unlz4"),
        (0, &0x184C_2102_u32.to_le_bytes(), Foreign::Lz4, "LZ4", "unlz4"),
        (0, b"PK\x03\x04", Foreign::Zip, "zip", "unzip"),
        (0, b"7z\xBC\xAF\x27\x1C", Foreign::SevenZip, "7z", "7z x"),
        (0, b"Rar!\x1A\x07\x01\0", Foreign::Rar, "RAR", "unrar"),
        (257, b"ustar\x0000", Foreign::Tar, "tar archive", "tar -xf"),
        (0, b"\xFC\x4E\x2B\xA9", Foreign::Raid, "RAID", "mdadm"),
        (4096, b"\xFC\x4E\x2B\xA9", Foreign::Raid, "RAID", "mdadm"),
        (3, b"-FVE-FS-", Foreign::BitLocker, "BitLocker", "use a tool for"),
        (1024, &0xF2F5_2010_u32.to_le_bytes(), Foreign::F2fs, "F2FS", "use a tool for"),
        (4086, b"SWAPSPACE2", Foreign::Swap, "swap", "another partition"),
        (32769, b"CD001", Foreign::Iso9660, "ISO 9660", "use a tool for"),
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
        // Add a boot sector signature, which must not cause the image to be taken for an MBR disk.
        bytes[510..512].copy_from_slice(&[0x55, 0xAA]);
        bytes[offset..][..signature.len()].copy_from_slice(signature);
        assert_named(&bytes, Unsupported::Foreign(foreign), &[name, way_out]);
    }
}

#[test]
fn compressed_file_shorter_than_a_superblock_is_identified() {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(&[0; 9000]).unwrap();
    assert_named(
        &encoder.finish().unwrap(),
        Unsupported::Foreign(Foreign::Gzip),
        &["gzip", "gunzip"],
    );
}

#[test]
fn container_is_identified_even_if_it_has_the_ext_magic_by_chance() {
    let mut bytes = [0x77; 4096];
    bytes[..2].copy_from_slice(&[0x1F, 0x8B]);
    bytes[1080..1082].copy_from_slice(&[0x53, 0xEF]);
    assert_named(&bytes, Unsupported::Foreign(Foreign::Gzip), &["gzip"]);
}

#[test]
fn empty_and_unrecognized_images_have_their_own_errors() {
    assert_named(&[], Unsupported::Empty, &["empty"]);
    assert_named(
        &[0; 4096],
        Unsupported::Unrecognised,
        &["not an ext2, ext3 or ext4", "offset", "backup superblock"],
    );
    assert_named(&[0x55, 0xAA].repeat(2048), Unsupported::Unrecognised, &["not an ext2"]);
    Scratch::holding(b"hello").run("map", &["2"]).failed_saying(&["ends early"]);
}

#[test]
fn journal_device_and_unknown_incompat_flags_are_identified() {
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

#[test]
#[ignore = "needs qemu-img, e2image, tar and the compressors"]
fn formats_written_by_real_tools_are_identified() {
    let qemu_img = |format| format!(r#"qemu-img convert -O {format} "$0" "$1""#);
    let filter = |command| format!(r#"{command} <"$0" >"$1""#);
    for (script, foreign) in [
        (qemu_img("qcow"), Foreign::Qcow),
        (qemu_img("qcow2"), Foreign::Qcow2),
        (qemu_img("qed"), Foreign::Qed),
        (qemu_img("vdi"), Foreign::Vdi),
        (qemu_img("vdi -o static=on"), Foreign::Vdi),
        (qemu_img("vpc"), Foreign::Vhd),
        (qemu_img("vhdx"), Foreign::Vhdx),
        (qemu_img("vmdk"), Foreign::Vmdk),
        (qemu_img("vmdk -o subformat=streamOptimized"), Foreign::Vmdk),
        (qemu_img("parallels"), Foreign::Parallels),
        (filter("gzip"), Foreign::Gzip),
        (filter("bzip2"), Foreign::Bzip2),
        (filter("xz"), Foreign::Xz),
        (filter("xz -F lzma"), Foreign::Lzma),
        (filter("lz4"), Foreign::Lz4),
        (filter("lz4 -l"), Foreign::Lz4),
        (r#"tar -cf "$1" "$0""#.into(), Foreign::Tar),
        (
            r#"mke2fs -qb 4096 "$1" 1M && e2image "$1" "$1.e2i" && mv "$1.e2i" "$1""#.into(),
            Foreign::E2image,
        ),
    ] {
        let output = Scratch::unused();
        let demo = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/demo.img");
        crate::source::devices::shell(&script, &[demo.as_ref(), &output.0]);
        let error = Filesystem::open(&std::fs::read(&output.0).unwrap()).unwrap_err();
        assert_eq!(error, Error::Unsupported(Unsupported::Foreign(foreign)), "{script}");
    }
}
