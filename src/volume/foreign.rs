//! Identifies the format of a source that is not an ext filesystem.

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use crate::error::{Error, Foreign, Unsupported};
use crate::layout::on_disk;
use crate::source::{Source, fetch_some};

const RAID_MAGIC: &[u8] = &0xA92B_4EFC_u32.to_le_bytes();

/// Signatures of other formats, as (byte offset, magic bytes, format). The first match wins.
/// Container formats come first, since the signatures of their contents may also be visible.
static SIGNATURES: &[(u32, &[u8], Foreign)] = &[
    (0, b"\x3a\xff\x26\xed", Foreign::AndroidSparse),
    (0, b"QFI\xfb\0\0\0\x01", Foreign::Qcow),
    (0, b"QFI\xfb", Foreign::Qcow2),
    (0, b"QED\0", Foreign::Qed),
    (0, b"KDMV", Foreign::Vmdk),
    (0, b"COWD", Foreign::Vmdk),
    (0, b"# Disk Des", Foreign::Vmdk),
    (0, b"conectix", Foreign::Vhd),
    (0, b"vhdxfile", Foreign::Vhdx),
    (0x40, b"\x7f\x10\xda\xbe", Foreign::Vdi),
    (0, b"WithoutFre", Foreign::Parallels),
    (0, b"WithouFreS", Foreign::Parallels),
    (0, b"VMA\0", Foreign::Vma),
    (0, b"EVF\x09\r\n\xff\0", Foreign::Ewf),
    (0, b"EVF2\r\n\x81\0", Foreign::Ewf),
    (0, b"AFF10\r\n\0", Foreign::Aff),
    (0, b"partclone-", Foreign::Partclone),
    (0, b"PaRtImAgE-", Foreign::Partimage),
    (0, b"FsA0", Foreign::FsArchiver),
    (0, b"\x10\xb7\x2b\x7fExt2 I", Foreign::E2image),
    (0, b"\x1f\x8b", Foreign::Gzip),
    (0, b"\x1f\x9d", Foreign::Compress),
    (0, b"BZh", Foreign::Bzip2),
    (0, b"\xfd7zXZ\0", Foreign::Xz),
    (0, b"\x5d\0\0", Foreign::Lzma),
    (0, b"LZIP", Foreign::Lzip),
    (0, b"\x89LZO\0", Foreign::Lzop),
    (0, b"\x04\x22\x4d\x18", Foreign::Lz4),
    (0, b"\x02\x21\x4c\x18", Foreign::Lz4),
    (0, b"\x28\xb5\x2f\xfd", Foreign::Zstd),
    (0, b"\x50\x2a\x4d\x18", Foreign::Zstd), // pzstd begins with a skippable frame.
    (0, b"PK\x03\x04", Foreign::Zip),
    (0, b"7z\xbc\xaf\x27\x1c", Foreign::SevenZip),
    (0, b"Rar!\x1a\x07", Foreign::Rar),
    (257, b"ustar", Foreign::Tar),
    (0, b"LUKS\xba\xbe", Foreign::Luks),
    (0, RAID_MAGIC, Foreign::Raid),    // Metadata version 1.1.
    (4096, RAID_MAGIC, Foreign::Raid), // Version 1.2. Older ones are at the device's end.
    (4096, b"gDla", Foreign::AndroidSuper),
    (0, b"XFSB", Foreign::Xfs),
    (0, b"hsqs", Foreign::SquashFs),
    (3, b"NTFS    ", Foreign::Ntfs),
    (3, b"EXFAT   ", Foreign::Fat),
    (3, b"-FVE-FS-", Foreign::BitLocker),
    (512, b"EFI PART", Foreign::Gpt),
    (0x36, b"FAT1", Foreign::Fat),
    (0x52, b"FAT32", Foreign::Fat),
    (0, b"LABELONE", Foreign::Lvm),
    (512, b"LABELONE", Foreign::Lvm),
    (1024, b"LABELONE", Foreign::Lvm),
    (1536, b"LABELONE", Foreign::Lvm),
    (1024, b"\xe2\xe1\xf5\xe0", Foreign::Erofs),
    (1024, b"\x10\x20\xf5\xf2", Foreign::F2fs),
    (4086, b"SWAPSPACE2", Foreign::Swap),
    (4096, b"EFI PART", Foreign::Gpt), // With sectors of 4 KiB.
    (0x8001, b"CD001", Foreign::Iso9660),
    (0x1_0040, b"_BHRfS_M", Foreign::Btrfs),
];

on_disk! {
    /// One of the four partition entries of an MBR. The cylinder, head and sector addresses are
    /// obsolete.
    struct MbrEntry, 16 bytes {
        0x0 boot_flag: u8,
        0x1 first_chs: [u8; 3],
        0x4 kind: u8,
        0x5 last_chs: [u8; 3],
        0x8 first_sector: U32,
        0xC sector_count: U32,
    }
}

on_disk! {
    /// A master boot record (MBR), the first sector of a partitioned disk.
    struct Mbr, 512 bytes {
        0x0 boot_code: [u8; 446],
        0x1BE entries: [MbrEntry; 4],
        0x1FE magic: [u8; 2],
    }
}

/// The MBR partition type of the protective entry on a GPT disk.
const PROTECTIVE: u8 = 0xEE;

/// Identifies the format of a `source` that has no ext superblock.
#[cold]
pub(crate) fn identify<S: Source>(source: &S) -> Result<Unsupported, Error<S::Error>> {
    let fallback = {
        let first_sector = fetch_some(source, 0, size_of::<Mbr>())?;
        let mbr = Mbr::ref_from_prefix(first_sector.as_ref()).ok().map(|(mbr, _)| mbr);
        let mbr = mbr.filter(|mbr| mbr.magic == [0x55, 0xAA]);
        // A partition table takes priority over `SIGNATURES`, as in Linux, because partitioning a
        // disk leaves most signatures of its earlier contents in place. An MBR that lists no
        // partition is reported only if no signature matches.
        match mbr {
            _ if first_sector.as_ref().is_empty() => return Ok(Unsupported::Empty),
            Some(mbr) if mbr.protects_gpt() => return Ok(Unsupported::Foreign(Foreign::Gpt)),
            Some(mbr) if mbr.has_valid_flags() && mbr.has_partitions() => {
                return Ok(Unsupported::Foreign(Foreign::Mbr));
            }
            Some(mbr) if mbr.has_valid_flags() => Unsupported::Foreign(Foreign::Mbr),
            _ => Unsupported::Unrecognised,
        }
    };
    for &(offset, signature, format) in SIGNATURES {
        if fetch_some(source, offset.into(), signature.len())?.as_ref().starts_with(signature) {
            return Ok(Unsupported::Foreign(format));
        }
    }
    Ok(fallback)
}

/// Identifies a format by its signature at byte 0 of `source`, where ext itself stores nothing.
///
/// Used when a superblock has ext's magic number but fails validation, since one compressed file in
/// 65536 has that number by chance.
#[cold]
pub(crate) fn identify_by_start<S: Source>(source: &S) -> Result<Option<Foreign>, Error<S::Error>> {
    let start = fetch_some(source, 0, 512)?;
    let mut at_start = SIGNATURES.iter().filter(|(offset, ..)| *offset == 0);
    Ok(at_start.find_map(|&(_, bytes, format)| start.as_ref().starts_with(bytes).then_some(format)))
}

impl Mbr {
    fn protects_gpt(&self) -> bool {
        self.entries.iter().any(|entry| entry.kind == PROTECTIVE && entry.first_sector == 1)
    }

    /// Whether every entry's boot flag is 0 or 0x80. Every boot sector has the MBR magic number, so
    /// this test is what distinguishes a partition table from boot code.
    fn has_valid_flags(&self) -> bool {
        self.entries.iter().all(|entry| matches!(entry.boot_flag, 0 | 0x80))
    }

    /// Whether the MBR lists a partition. An entry that starts at sector 0 does not count, because a
    /// FAT volume may list itself that way.
    fn has_partitions(&self) -> bool {
        self.entries.iter().any(|entry| entry.first_sector != 0 && entry.sector_count != 0)
    }
}
