//! Fuzzes the examples' partition table parser. Any disk must give distinct partitions, within a bound
//! on reads.

#![no_main]

#[path = "../../examples/common/disk/table/mod.rs"]
#[allow(dead_code, reason = "the examples use the rest")]
mod table;

use std::collections::BTreeSet;

use ext4_extents_fuzz::model::sources::Watched;
use ext4_extents_fuzz::model::{get, put};
use table::Table;

/// Updates the checksums of the GPT header at `offset` and of its entries, which the fuzzer cannot
/// guess.
fn reseal(disk: &mut [u8], offset: usize) -> Option<()> {
    static CRC32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
    let header = disk.get(offset..offset + 512).filter(|header| header.starts_with(b"EFI PART"))?;
    let (sector, count) = (get::<2>(header, 72) as usize, get::<2>(header, 80) as usize);
    let entries_checksum =
        disk.get(512 * sector..512 * sector + 128 * count).map(|all| CRC32.checksum(all));
    let header = &mut disk[offset..offset + 512];
    put::<4>(header, 88, entries_checksum.unwrap_or(0).into());
    put::<4>(header, 16, 0);
    let checksum = CRC32.checksum(header.get(..get::<4>(header, 12) as usize)?);
    put::<4>(header, 16, checksum.into());
    Some(())
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut disk = data.to_vec();
    for offset in (512..disk.len()).step_by(512) {
        reseal(&mut disk, offset);
    }
    // Allow for four chains of extended boot records at four sector sizes. No chain reads a sector
    // twice.
    let source = Watched::limited_to(&disk[..], 64 + 16 * disk.len() / 512);
    let table = Table::read(&source, disk.len() as u64).0;
    for layout in table.layouts() {
        let starts: BTreeSet<_> = layout.iter().map(|partition| partition.bytes.start).collect();
        assert!(starts.len() == layout.len() && layout.len() <= 255);
        assert!(layout.iter().all(|partition| !partition.bytes.is_empty()));
    }
});
