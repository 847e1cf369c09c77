//! The GUID partition table: a header in sector 1, and a backup at the end of the disk.

use std::mem::offset_of;

use ext4_extents::Source;
use zerocopy::FromBytes;
use zerocopy::little_endian::{U32, U64};

use super::{Partition, Partitions, Probe, SECTOR_SIZES};

static CRC32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
/// The most GPT entries that Linux accepts: it reads them into one allocation of at most 4 MiB.
const MAX_ENTRIES: u32 = 32_768;
/// The first 32 bits of the partition type GUIDs for Linux data, `/home`, `/srv`, `/boot`, `/` on x86-64
/// and ARM64, RAID, LVM and LUKS.
const LINUX_KINDS: [u32; 9] = [
    0x0FC6_3DAF,
    0x933A_C7E1,
    0x3B8F_8425,
    0xBC13_C2FF,
    0x4F68_BCE3,
    0xB921_B045,
    0xA19D_880F,
    0xE6D6_D379,
    0xCA7D_7CCB,
];

#[derive(FromBytes)]
#[repr(C)]
struct Header {
    signature: [u8; 8],
    revision: U32,
    length: U32,
    checksum: U32,
    reserved: U32,
    own_sector: U64,
    other_copy_sector: U64,
    first_usable_sector: U64,
    last_usable_sector: U64,
    disk_guid: [u8; 16],
    entries_sector: U64,
    entry_count: U32,
    entry_length: U32,
    entries_checksum: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct Entry {
    kind_guid: [u8; 16],
    guid: [u8; 16],
    first_sector: U64,
    last_sector: U64,
    attributes: U64,
    name: [u8; 72],
}

/// Returns the partitions of the first valid copy of the GPT. The backup is used only if there is a
/// protective MBR, whose size is `protected_sectors`, because a stale backup survives anything that
/// overwrites just the start of a disk.
pub(super) fn partitions<S: Source>(
    disk: &mut Probe<'_, S>,
    disk_length: u64,
    protected_sectors: Option<u32>,
) -> Option<Partitions> {
    let mut places = SECTOR_SIZES.map(|size| (1, size)).to_vec();
    if let Some(protected_sectors) = protected_sectors {
        // The image may have been copied to a larger disk, so try the backup locations that the primary
        // header and the MBR record before the disk's last sector.
        for size in SECTOR_SIZES {
            let primary = Header::read(disk, 1, size);
            places.extend(primary.map(|primary| (primary.other_copy_sector.get(), size)));
        }
        places.extend(SECTOR_SIZES.map(|size| (protected_sectors.into(), size)));
        places.extend(SECTOR_SIZES.map(|size| ((disk_length / size).saturating_sub(1), size)));
    }
    for (sector, size) in places {
        if let Some(header) = Header::read(disk, sector, size)
            && let Some(partitions) = header.partitions(disk, size)
        {
            return Some(partitions);
        }
    }
    None
}

impl Header {
    /// Reads the GPT header in `sector`, if it is valid. Unlike Linux, this accepts a disk that is
    /// shorter than the header says, so that a truncated image can be read.
    fn read<S: Source>(disk: &mut Probe<'_, S>, sector: u64, sector_size: u64) -> Option<Self> {
        let bytes = disk.read(sector.saturating_mul(sector_size), sector_size as usize);
        bytes.and_then(|mut bytes| {
            let (header, _) = Self::read_from_prefix(&bytes).ok()?;
            bytes[offset_of!(Self, checksum)..offset_of!(Self, reserved)].fill(0);
            let covered = bytes.get(..header.length.get() as usize)?;
            let is_valid = header.signature == *b"EFI PART"
                && covered.len() >= size_of::<Self>()
                && header.checksum == CRC32.checksum(covered)
                && header.own_sector == sector
                && header.first_usable_sector.get() <= header.last_usable_sector.get()
                && header.entry_length == size_of::<Entry>() as u32
                && (1..=MAX_ENTRIES).contains(&header.entry_count.get());
            is_valid.then_some(header)
        })
    }

    /// Reads the partition entries. Returns `None` if they are unreadable or fail their checksum.
    fn partitions<S: Source>(
        &self,
        disk: &mut Probe<'_, S>,
        sector_size: u64,
    ) -> Option<Partitions> {
        let offset = self.entries_sector.get().saturating_mul(sector_size);
        let bytes = disk.read(offset, self.entry_count.get() as usize * size_of::<Entry>());
        bytes.filter(|bytes| self.entries_checksum == CRC32.checksum(bytes)).map(|bytes| {
            (bytes
                .chunks(size_of::<Entry>())
                .filter_map(|entry| Entry::read_from_bytes(entry).ok()))
            .filter(|entry| entry.kind_guid != [0; 16])
            .map(|entry| {
                let sectors = entry.first_sector.get()..entry.last_sector.get().saturating_add(1);
                let is_kind = |kind: &u32| entry.kind_guid.starts_with(&kind.to_le_bytes());
                Partition::new(sectors, sector_size, LINUX_KINDS.iter().any(is_kind))
            })
            .collect()
        })
    }
}
