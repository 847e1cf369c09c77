//! The master boot record (MBR), and the chain of extended boot records that describes logical
//! partitions.

use std::collections::BTreeSet;
use std::ops::Range;

use ext4_extents::Source;
use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::{MAX_PARTITIONS, Partition, Partitions, Probe};

const EXTENDED_KINDS: [u8; 3] = [0x05, 0x0F, 0x85];
/// The types for a Linux filesystem, LVM, LUKS and RAID.
const LINUX_KINDS: [u8; 4] = [0x83, 0x8E, 0xE8, 0xFD];
const PROTECTIVE_KIND: u8 = 0xEE;
/// Linux abandons a chain of extended boot records after this many in a row add no partition.
const MAX_EMPTY_LINKS: usize = 100;

#[derive(FromBytes)]
#[repr(C)]
pub struct Sector {
    boot_code: [u8; 446],
    entries: [Entry; 4],
    magic: [u8; 2],
}

#[derive(FromBytes)]
#[repr(C)]
struct Entry {
    boot_flag: u8,
    first_chs: [u8; 3],
    kind: u8,
    last_chs: [u8; 3],
    first_sector: U32,
    sector_count: U32,
}

impl Entry {
    /// Whether the entry describes a partition. Only the size matters: partition type 0 is allowed.
    fn is_used(&self) -> bool {
        self.sector_count != 0
    }

    fn is_extended(&self) -> bool {
        EXTENDED_KINDS.contains(&self.kind)
    }

    /// The entry's sector range, given that `first_sector` is relative to sector `base`.
    fn sectors(&self, base: u64) -> Range<u64> {
        let start = base + u64::from(self.first_sector.get());
        start..start + u64::from(self.sector_count.get())
    }

    fn partition(&self, base: u64, sector_size: u64) -> Partition {
        Partition::new(self.sectors(base), sector_size, LINUX_KINDS.contains(&self.kind))
    }
}

impl Sector {
    /// Reads the boot record at byte `offset`, if it has the 0x55 0xAA signature.
    pub(super) fn read<S: Source>(disk: &mut Probe<'_, S>, offset: u64) -> Option<Self> {
        let bytes = disk.read(offset, size_of::<Self>());
        let sector = bytes.and_then(|bytes| Self::read_from_bytes(&bytes).ok());
        sector.filter(|sector| sector.magic == [0x55, 0xAA])
    }

    /// The sector count of the GPT protective entry (type 0xEE), if there is one.
    pub fn protected_sectors(&self) -> Option<u32> {
        let protective = |entry: &&Entry| entry.kind == PROTECTIVE_KIND && entry.first_sector == 1;
        self.entries.iter().find(protective).map(|entry| entry.sector_count.get())
    }

    /// Whether this sector is an MBR partition table. A filesystem's boot sector has the same
    /// signature, but has code in place of the boot flags.
    pub fn is_partition_table(&self) -> bool {
        (self.entries.iter())
            .all(|entry| matches!(entry.boot_flag, 0 | 0x80) && entry.kind != PROTECTIVE_KIND)
    }

    pub(super) fn partitions<S: Source>(
        &self,
        disk: &mut Probe<'_, S>,
        sector_size: u64,
    ) -> Partitions {
        let mut found = Vec::new();
        for entry in self.entries.iter().filter(|entry| entry.is_used()) {
            if entry.is_extended() {
                found.extend(logical_partitions(disk, entry.sectors(0), sector_size));
            } else {
                found.push(entry.partition(0, sector_size));
            }
        }
        found
    }
}

/// Returns the logical partitions in the `extended` partition. The chain of boot records may point
/// backwards on the disk. It is followed as far as possible, so a truncated image keeps the partitions
/// before the cut.
fn logical_partitions<S: Source>(
    disk: &mut Probe<'_, S>,
    extended: Range<u64>,
    sector_size: u64,
) -> Partitions {
    let (mut found, mut visited, mut empty_links) = (Vec::new(), BTreeSet::new(), 0);
    let mut link = extended.clone();
    while empty_links < MAX_EMPTY_LINKS
        && found.len() < MAX_PARTITIONS
        && visited.insert(link.start)
        && let Some(table) = Sector::read(disk, link.start * sector_size)
    {
        empty_links += 1;
        for (slot, entry) in table.entries.iter().enumerate() {
            let sectors = entry.sectors(link.start);
            // The last two slots often hold garbage, so their entries count only if they end within
            // both the extended partition and `link`, the sector range given for this boot record.
            let is_plausible = slot < 2 || sectors.end <= link.end.min(extended.end);
            if entry.is_used() && !entry.is_extended() && is_plausible {
                found.push(entry.partition(link.start, sector_size));
                empty_links = 0;
            }
        }
        // A partition's start is relative to its own boot record, but the link to the next record is
        // relative to the start of the extended partition.
        match table.entries.iter().find(|entry| entry.is_used() && entry.is_extended()) {
            Some(next) => link = next.sectors(extended.start),
            None => break,
        }
    }
    found
}
