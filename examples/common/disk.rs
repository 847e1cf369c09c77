//! Finds the filesystem in an image file, which may be a whole disk.

use std::fs::File;
use std::io::{Cursor, Seek, SeekFrom};
use std::ops::Range;

use ext4_extents::{Error, Filesystem, Foreign, Source, Unsupported, Window};

use super::{Outcome, with_causes};

const SECTOR_SIZES: [u64; 2] = [512, 4096];

/// The bytes of `file` that hold the filesystem.
pub fn locate(mut file: &File, offset: Option<u64>) -> Outcome<Range<u64>> {
    Ok(match (offset, Filesystem::open(file)) {
        (Some(offset), _) => {
            let length = file.seek(SeekFrom::End(0))?;
            if offset > 0 && offset >= length {
                return Err(
                    format!("the image ends at byte {length}, before --offset {offset}").into()
                );
            }
            offset..u64::MAX
        }
        (
            None,
            Err(Error::Unsupported(Unsupported::Foreign(table @ (Foreign::Mbr | Foreign::Gpt)))),
        ) => only_ext_partition(file).map_err(|problem| format!("this is {table}, {problem}"))?,
        (None, _) => 0..u64::MAX,
    })
}

fn only_ext_partition(file: &File) -> Result<Range<u64>, String> {
    let partitions = gpt_partitions(file)
        .or_else(|| mbr_partitions(file))
        .ok_or("which is damaged; give the filesystem's place with --offset BYTES")?;
    let found: Vec<_> = partitions.iter().filter(|partition| holds_ext(file, partition)).collect();
    match found[..] {
        [only] => Ok(only.clone()),
        [] => {
            let contents = partitions.iter().filter_map(|partition| {
                let error = Filesystem::open(Window::new(file, partition.clone())).err()?;
                Some(format!("\n  at --offset {}, {}", partition.start, with_causes(&error)))
            });
            Err(format!("but no partition holds an ext filesystem{}", contents.collect::<String>()))
        }
        _ => {
            let choices: Vec<_> =
                found.iter().map(|partition| format!("--offset {}", partition.start)).collect();
            Err(format!(
                "and several partitions hold an ext filesystem; choose one with {}",
                choices.join(" or ")
            ))
        }
    }
}

/// A damaged ext filesystem counts, so that it is not passed over in silence.
fn holds_ext(file: &File, partition: &Range<u64>) -> bool {
    matches!(
        Filesystem::open(Window::new(file, partition.clone())),
        Ok(_) | Err(Error::Damaged(_) | Error::Unsupported(Unsupported::Features { .. }))
    )
}

/// From the primary table, or else its backup in the last sector.
fn gpt_partitions(mut file: &File) -> Option<Vec<Range<u64>>> {
    let length = file.seek(SeekFrom::End(0)).ok()?;
    let headers =
        SECTOR_SIZES.map(|sector| [(sector, sector), (sector, length.saturating_sub(sector))]);
    headers.into_iter().flatten().find_map(|(sector, offset)| {
        file.seek(SeekFrom::Start(offset)).ok()?;
        let header = gptman::GPTHeader::read_from(&mut file).ok()?;
        // gptman allocates and multiplies by these without a check.
        if header.number_of_partition_entries > 1 << 16
            || header.partition_entry_lba > length / sector
        {
            return None;
        }
        let entries = header.read_partitions(&mut file, sector).ok()?;
        let used = entries.iter().filter(|entry| entry.is_used());
        Some(
            used.map(|entry| bytes(entry.starting_lba..entry.ending_lba.saturating_add(1), sector))
                .collect(),
        )
    })
}

/// An MBR does not state its sector size, so this takes the first that leads to an ext filesystem.
fn mbr_partitions(file: &File) -> Option<Vec<Range<u64>>> {
    let [usual, large] = SECTOR_SIZES.map(|sector| mbr_partitions_with(file, sector));
    let has_ext =
        |table: &Option<Vec<_>>| table.iter().flatten().any(|partition| holds_ext(file, partition));
    if !has_ext(&usual) && has_ext(&large) { large } else { usual }
}

/// Follows the chain of logical partitions for as far as it can be read, so that a disk that is
/// cut short keeps those before the cut. `mbrman::MBR` would give all or none.
fn mbr_partitions_with(file: &File, sector_size: u64) -> Option<Vec<Range<u64>>> {
    let table_at = |sector: u64| {
        let bytes = file.fetch(sector * sector_size, 512).ok()?;
        mbrman::MBRHeader::read_from(&mut Cursor::new(bytes)).ok()
    };
    let (mut partitions, mut extended, mut next) = (Vec::new(), None, Some((0, table_at(0)?)));
    while let Some((sector, table)) = next.take() {
        for (_, entry) in table.iter().filter(|(_, entry)| entry.is_used()) {
            let start = u64::from(entry.starting_lba);
            if entry.is_extended() {
                // Links count from the first extended table, and must lead forward.
                let link = extended.unwrap_or(0) + start;
                extended.get_or_insert(link);
                next = table_at(link).filter(|_| link > sector).map(|table| (link, table));
            } else {
                partitions.push(bytes(
                    sector + start..sector + start + u64::from(entry.sectors),
                    sector_size,
                ));
            }
        }
    }
    Some(partitions)
}

fn bytes(sectors: Range<u64>, sector_size: u64) -> Range<u64> {
    sectors.start.saturating_mul(sector_size)..sectors.end.saturating_mul(sector_size)
}
