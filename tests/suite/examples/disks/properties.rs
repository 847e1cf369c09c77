//! Random partition tables: the parser finds the partitions that were written, and survives corruption.

use std::io::Cursor;
use std::ops::Range;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::mbr_entry;
use super::table::{Partition, Table};
use crate::model::sources::Watched;

/// The number of sectors reserved for each partition. The first holds the partition's extended boot
/// record, if the disk uses an MBR.
const SLOT: usize = 8;
const FIRST_SLOT: usize = 40;

#[derive(Clone, Debug)]
struct Plan {
    is_gpt: bool,
    sector_size: usize,
    /// Each partition's slot and length in sectors, in the table's order.
    partitions: Vec<(usize, usize)>,
}

fn plans() -> impl Strategy<Value = Plan> {
    let slots = Just((1..13).collect::<Vec<usize>>()).prop_shuffle();
    let lengths = prop::collection::vec(1..SLOT, 1..12);
    (any::<bool>(), select(&[512, 4096][..]), slots, lengths).prop_map(
        |(is_gpt, sector_size, slots, lengths)| Plan {
            is_gpt,
            sector_size,
            partitions: slots.into_iter().zip(lengths).collect(),
        },
    )
}

impl Plan {
    fn sectors(&self) -> impl Iterator<Item = Range<u64>> {
        self.partitions.iter().map(|&(slot, length)| {
            let start = (FIRST_SLOT + slot * SLOT + 1) as u64;
            start..start + length as u64
        })
    }

    fn write(&self) -> Vec<u8> {
        let (size, mut disk) = (self.sector_size, vec![0; 200 * self.sector_size]);
        if self.is_gpt {
            let mut disk = Cursor::new(&mut disk);
            let mut table = gptman::GPT::new_from(&mut disk, size as u64, [1; 16]).unwrap();
            for (number, sectors) in (1..).zip(self.sectors()) {
                let entry = &mut table[3 * number];
                entry.partition_type_guid = [1; 16];
                entry.unique_partition_guid = [number as u8; 16];
                (entry.starting_lba, entry.ending_lba) = (sectors.start, sectors.end - 1);
            }
            table.write_into(&mut disk).unwrap();
            gptman::GPT::write_protective_mbr_into(&mut disk, size as u64).unwrap();
        } else {
            mbr_entry(&mut disk, 2, 0x05, FIRST_SLOT, 13 * SLOT);
            let mut previous = FIRST_SLOT;
            for &(slot, length) in &self.partitions {
                mbr_entry(&mut disk[previous * size..], 1, 0x05, slot * SLOT, SLOT);
                previous = FIRST_SLOT + slot * SLOT;
                mbr_entry(&mut disk[previous * size..], 0, 0x83, 1, length);
            }
        }
        disk
    }

    fn expected(&self) -> Vec<Range<u64>> {
        let size = self.sector_size as u64;
        self.sectors().map(|sectors| sectors.start * size..sectors.end * size).collect()
    }
}

fn bytes_of(partitions: &[Partition]) -> Vec<Range<u64>> {
    partitions.iter().map(|partition| partition.bytes.clone()).collect()
}

fn read(disk: &[u8]) -> Table {
    Table::read(&Watched::limited_to(disk, 200), disk.len() as u64).0
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(12), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn parsed_partitions_equal_those_that_were_written(plan in plans()) {
        let table = read(&plan.write());
        let layout = usize::from(!plan.is_gpt && plan.sector_size == 4096);
        prop_assert_eq!(bytes_of(&table.layouts()[layout]), plan.expected());
    }

    #[test]
    fn corrupted_table_gives_distinct_partitions_and_a_gpt_never_wrong_ones(
        plan in plans(),
        edits in prop::collection::vec((any::<Index>(), prop_oneof![any::<u8>(), Just(0), Just(255)]), 1..8),
    ) {
        let mut disk = plan.write();
        let written: Vec<_> = (0..disk.len()).filter(|&at| disk[at] != 0).collect();
        for (at, byte) in edits {
            disk[*at.get(&written)] = byte;
        }
        let table = read(&disk);
        if let Table::Gpt(partitions) | Table::UnannouncedGpt(partitions) = &table {
            prop_assert_eq!(bytes_of(partitions), plan.expected());
        }
        for layout in table.layouts().iter().map(|layout| bytes_of(layout)) {
            let starts: std::collections::BTreeSet<_> = layout.iter().map(|bytes| bytes.start).collect();
            prop_assert!(starts.len() == layout.len() && layout.iter().all(|bytes| !bytes.is_empty()));
        }
    }
}

#[test]
fn long_ebr_chain_ends_where_linux_ends_it() {
    let chain = |has_partition: fn(usize) -> bool| {
        let mut disk = vec![0; 1000 * 512];
        mbr_entry(&mut disk, 0, 0x05, 1, 999);
        for link in 1..999 {
            mbr_entry(&mut disk[link * 512..], 0, 0x83, 1000, has_partition(link).into());
            mbr_entry(&mut disk[link * 512..], 1, 0x05, link, 1);
        }
        Table::read(&&disk[..], disk.len() as u64).0.layouts()[0].len()
    };
    assert_eq!(
        [chain(|link| link == 100), chain(|link| link == 101), chain(|_| true)],
        [1, 0, 255]
    );
}
