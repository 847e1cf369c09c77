//! Names what a source holds when it is not an ext filesystem.

use crate::error::{Error, Foreign, Unsupported};
use crate::layout::part;
use crate::source::{Source, fetch_some};

/// Offset, bytes, and what they mean. The first match wins, so a boot sector that belongs to a
/// filesystem is not taken for a partition table.
const SIGNATURES: &[(u64, &[u8], Foreign)] = &[
    (0, b"\x3a\xff\x26\xed", Foreign::AndroidSparse),
    (0, b"QFI\xfb", Foreign::Qcow2),
    (0, b"KDMV", Foreign::Vmdk),
    (0, b"# Disk DescriptorFile", Foreign::Vmdk),
    (0, b"vhdxfile", Foreign::Vhdx),
    (0, b"\x1f\x8b", Foreign::Gzip),
    (0, b"\xfd7zXZ\0", Foreign::Xz),
    (0, b"\x28\xb5\x2f\xfd", Foreign::Zstd),
    (0, b"\x50\x2a\x4d\x18", Foreign::Zstd), // pzstd begins with a skippable frame
    (0, b"LUKS\xba\xbe", Foreign::Luks),
    (0, b"XFSB", Foreign::Xfs),
    (0, b"hsqs", Foreign::SquashFs),
    (3, b"NTFS    ", Foreign::Ntfs),
    (3, b"EXFAT   ", Foreign::Fat),
    (512, b"EFI PART", Foreign::Gpt),
    (0x36, b"FAT1", Foreign::Fat),
    (0x52, b"FAT32", Foreign::Fat),
    (0, b"LABELONE", Foreign::Lvm),
    (512, b"LABELONE", Foreign::Lvm),
    (1024, b"LABELONE", Foreign::Lvm),
    (1536, b"LABELONE", Foreign::Lvm),
    (1024, b"\xe2\xe1\xf5\xe0", Foreign::Erofs),
    (4096, b"EFI PART", Foreign::Gpt), // with sectors of 4 KiB
    (0x1_0040, b"_BHRfS_M", Foreign::Btrfs),
];

/// What `source` holds, given that it has no ext superblock.
#[cold]
pub(crate) fn identify<S: Source>(source: &S) -> Result<Unsupported, Error<S::Error>> {
    let first_sector = fetch_some(source, 0, 512)?;
    if first_sector.as_ref().is_empty() {
        return Ok(Unsupported::Empty);
    }
    for &(offset, signature, foreign) in SIGNATURES {
        if fetch_some(source, offset, signature.len())?.as_ref().starts_with(signature) {
            return Ok(Unsupported::Foreign(foreign));
        }
    }
    Ok(if is_mbr(first_sector.as_ref()) {
        Unsupported::Foreign(Foreign::Mbr)
    } else {
        Unsupported::Unrecognised
    })
}

/// What the first bytes of `source` say that it is, if anything. ext leaves them alone, so they
/// outweigh a superblock that makes no sense: one compressed file in 65536 has its magic number.
#[cold]
pub(crate) fn identify_by_start<S: Source>(source: &S) -> Result<Option<Foreign>, Error<S::Error>> {
    let start = fetch_some(source, 0, 512)?;
    let found = SIGNATURES
        .iter()
        .find(|(offset, signature, _)| *offset == 0 && start.as_ref().starts_with(signature));
    Ok(found.map(|&(.., foreign)| foreign))
}

/// The two-byte signature alone is on every boot sector, so the entries must make sense too.
fn is_mbr(sector: &[u8]) -> bool {
    let (entries, _) = part(sector, 446..510).as_chunks::<16>();
    part(sector, 510..512) == [0x55, 0xAA]
        && entries.iter().all(|[boot_flag, ..]| matches!(boot_flag, 0 | 0x80))
}
