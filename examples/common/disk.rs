//! Finds the filesystem in an image file, which may be a whole disk.

mod table;

use std::ops::Range;

use ext4_extents::{Error, Filesystem, Foreign, Source, Unsupported, Window};

use super::open::{DeviceError, Disk, Options};
use super::{Outcome, complain, with_causes};
use table::{Partition, Table};

const WHOLE: Range<u64> = 0..u64::MAX;
/// Partition formats that are, or may contain, another Linux filesystem.
const MAY_HOLD_FILES: [Foreign; 8] = {
    use Foreign::*;
    [Lvm, Luks, Raid, Xfs, Btrfs, F2fs, Erofs, SquashFs]
};
/// How many bytes of an unrecognised image are searched for a filesystem that follows a header.
const LONGEST_HEADER: u64 = 16 << 20;

/// Returns the byte range of `file` that holds the filesystem, whose primary superblock may be damaged
/// or missing. `length` is the file's length, or 0 if unknown.
pub fn locate(file: &Disk, length: u64, options: &Options) -> Outcome<Range<u64>> {
    if let Some(offset) = options.offset {
        if (1..=offset).contains(&length) {
            return Err(format!("the image ends at byte {length}, before --offset {offset}").into());
        }
        return Ok(offset..u64::MAX);
    }

    let whole = Candidate::new(file, &Partition { bytes: WHOLE, is_linux: false });
    let (table, failure) = Table::read(file, length);
    // Most of the probed sectors hold no partition table, so warn of a failed read only if the image
    // does not start with an ext filesystem.
    if let Some(error) = failure.filter(|_| !whole.is_ext()) {
        let error = with_causes(&error);
        complain(format_args!("warning: a partition table may be missed or incomplete: {error}."));
    }
    let chosen = match table {
        // A GPT was found without its protective MBR, but the start of the disk is unreadable. The MBR
        // may well exist there, so trust the GPT.
        Table::UnannouncedGpt(_) if matches!(whole.error, Some(Error::Source { .. })) => {
            only_ext_partition(file, &partitions(file, &table), options.uses_backup)
        }
        Table::Absent | Table::UnannouncedGpt(_) if !whole.is(Foreign::Gpt) => {
            if matches!(whole.error, Some(Error::Unsupported(Unsupported::Unrecognised)))
                && !options.uses_backup
            {
                look_after_header(file);
            }
            Ok(WHOLE)
        }
        Table::DamagedGpt if whole.is_ext() => {
            Err("which is damaged, over an ext filesystem that may be older; read that with \
                 --offset 0, or give a partition's start with --offset BYTES"
                .into())
        }
        Table::Absent | Table::DamagedGpt => {
            Err("which is damaged; give the filesystem's start with --offset BYTES".into())
        }
        _ if whole.is_ext() => whole_disk_despite(&partitions(file, &table)),
        _ => only_ext_partition(file, &partitions(file, &table), options.uses_backup),
    };
    Ok(chosen.map_err(|problem| format!("this is {}, {problem}", table.kind()))?)
}

/// A byte range of the image that may hold the filesystem, with the error from opening it, if any.
struct Candidate {
    bytes: Range<u64>,
    is_linux: bool,
    /// Whether the superblock found in this range is really a backup that belongs to a filesystem
    /// starting earlier on the disk. That can happen when the sector size is guessed wrong.
    starts_at_backup: bool,
    error: Option<Error<DeviceError>>,
}

impl Candidate {
    fn new(file: &Disk, partition: &Partition) -> Self {
        let Partition { bytes, is_linux } = partition.clone();
        let opened = Filesystem::open(Window::new(file, bytes.clone()));
        let has_root = opened.as_ref().is_ok_and(|fs| fs.file("/").is_ok());
        let mut found = Self { error: opened.err(), bytes, is_linux, starts_at_backup: false };
        found.starts_at_backup = found.bytes.start > 0
            && found.is_ext()
            && !has_root
            && is_backup_superblock(file, found.bytes.start);
        found
    }

    /// Whether the range holds an ext filesystem. A damaged one counts, so that it is not silently
    /// skipped.
    fn is_ext(&self) -> bool {
        !self.starts_at_backup
            && matches!(
                self.error,
                None | Some(Error::Damaged(_) | Error::Unsupported(Unsupported::Features { .. }))
            )
    }

    fn is(&self, format: Foreign) -> bool {
        matches!(self.error, Some(Error::Unsupported(Unsupported::Foreign(found))) if found == format)
    }

    fn is_recognised(&self) -> bool {
        self.is_ext() || matches!(self.error, Some(Error::Unsupported(Unsupported::Foreign(_))))
    }

    /// Whether the range may hold an ext filesystem that has lost its primary superblock. The boot
    /// sector of such a filesystem can look like an empty MBR.
    fn may_be_wiped(&self) -> bool {
        self.is(Foreign::Mbr)
            || matches!(
                self.error,
                Some(Error::Unsupported(Unsupported::Unrecognised) | Error::Source { .. })
            )
    }

    fn what(&self) -> String {
        match &self.error {
            _ if self.starts_at_backup => {
                "part of a filesystem that starts earlier; try --backup".into()
            }
            Some(error) => with_causes(error),
            None => "an ext filesystem".into(),
        }
    }

    fn describe(&self) -> String {
        format!("\n  at --offset {}, {}", self.bytes.start, self.what())
    }
}

/// Searches for a filesystem after a vendor header of any length, as firmware images often have. Only
/// prints the offset, because the match could also be an image file stored in a filesystem that has
/// lost its superblock.
fn look_after_header(file: &Disk) {
    const S_MAGIC: u64 = 1024 + 0x38;
    const CHUNK_LEN: usize = 64 << 10;
    let chunks = (0..LONGEST_HEADER).step_by(CHUNK_LEN);
    // A failing disk is not searched past its first bad sector.
    let chunks =
        chunks.map_while(|start| Some((start, file.fetch(start + S_MAGIC, CHUNK_LEN + 1).ok()?)));
    let starts = chunks.flat_map(|(start, bytes)| {
        let pairs = (start..).zip(bytes.as_ref().windows(2));
        Vec::from_iter(pairs.filter(|(_, pair)| *pair == [0x53, 0xEF]).map(|(start, _)| start))
    });
    // Try at most 4,096 occurrences of the magic number. Random data would contain it only about 256
    // times in 16 MiB.
    let found = starts.take(4096).find(|&start| {
        let fs = Filesystem::open(Window::new(file, start..));
        fs.is_ok_and(|fs| fs.file("/").is_ok() && !is_backup_superblock(file, start))
    });
    if let Some(start) = found {
        complain(format_args!(
            "note: an ext filesystem starts after a header; read it with --offset {start}."
        ));
    }
}

/// Probes each partition in `table`. An MBR does not record its sector size, so this picks the size at
/// which the most partitions have recognisable contents.
fn partitions(file: &Disk, table: &Table) -> Vec<Candidate> {
    let layouts = table.layouts().iter().map(|layout| {
        let inner = layout.iter().filter(|partition| partition.bytes.start > 0);
        inner.map(|partition| Candidate::new(file, partition)).collect::<Vec<_>>()
    });
    let mut layouts: Vec<_> = layouts.collect();
    let best_by = |is_explained: &dyn Fn(&Candidate) -> bool| {
        let counts =
            layouts.iter().map(|layout| layout.iter().filter(|one| is_explained(one)).count());
        // Reversed because `max_by_key` takes the last of a tie, and the first layout is the likeliest.
        let best = counts.enumerate().rev().max_by_key(|&(_, count)| count);
        best.filter(|&(_, count)| count > 0).map(|(index, _)| index)
    };
    let best = best_by(&Candidate::is_recognised).or_else(|| {
        best_by(&|one| layouts.len() > 1 && one.may_be_wiped() && has_backup(file, &one.bytes))
    });
    layouts.drain(..).nth(best.unwrap_or(0)).unwrap_or_default()
}

/// Whether the superblock of a filesystem at `start` is a backup, going by its `s_block_group_nr`.
fn is_backup_superblock(file: &Disk, start: u64) -> bool {
    const S_BLOCK_GROUP_NR: u64 = 1024 + 0x5A;
    let group = file.fetch(start + S_BLOCK_GROUP_NR, 2);
    group.is_ok_and(|group| group.as_ref() != [0, 0])
}

/// Handles a disk that has both a partition table and a filesystem at its start. Nothing shows which is
/// newer, so the whole disk is chosen only if no partition has recognisable contents.
fn whole_disk_despite(partitions: &[Candidate]) -> Result<Range<u64>, String> {
    let in_use = partitions.iter().filter(|partition| partition.is_recognised());
    let in_use: String = in_use.map(Candidate::describe).collect();
    if !in_use.is_empty() {
        return Err(format!(
            "but an ext filesystem also starts at its first byte, perhaps left over from earlier use; \
             choose that with --offset 0, or a partition:{in_use}"
        ));
    }
    if !partitions.is_empty() {
        complain(
            "warning: the image also has a partition table, with nothing recognised in its partitions; \
             reading the filesystem at --offset 0.",
        );
    }
    Ok(WHOLE)
}

fn only_ext_partition(
    file: &Disk,
    partitions: &[Candidate],
    uses_backup: bool,
) -> Result<Range<u64>, String> {
    if partitions.is_empty() {
        complain("warning: the image has a partition table that lists no partition.");
        return Ok(WHOLE);
    }
    let mut found: Vec<_> = partitions.iter().filter(|partition| partition.is_ext()).collect();
    let wiped = partitions.iter().filter(|partition| partition.may_be_wiped());
    if found.is_empty() {
        // Searching for a backup superblock can be slow, so do it only if the result affects the
        // choice.
        let is_needed = uses_backup || wiped.clone().count() > 1;
        found.extend(wiped.clone().filter(|one| is_needed && has_backup(file, &one.bytes)));
        if found.is_empty() && uses_backup && has_backup(file, &WHOLE) {
            complain(
                "warning: the partition table was written over a filesystem; \
                 reading that filesystem, at --offset 0.",
            );
            return Ok(WHOLE);
        } else if found.is_empty() && wiped.clone().count() == 1 {
            found.extend(wiped.clone());
        }
    }
    match found[..] {
        [only] => {
            let start = only.bytes.start;
            if !only.is_ext() {
                complain(format_args!(
                    "warning: no partition holds an ext superblock; trying the one at --offset {start}."
                ));
            }
            let others = wiped.filter(|other| other.bytes.start != start);
            for other in others.filter(|other| other.is_linux || has_backup(file, &other.bytes)) {
                complain(format_args!(
                    "warning: reading the partition at --offset {start}. Another Linux partition has \
                     no superblock; it may be a RAID member, or else try --backup --offset {}.",
                    other.bytes.start
                ));
            }
            for other in partitions
                .iter()
                .filter(|other| MAY_HOLD_FILES.iter().any(|&format| other.is(format)))
            {
                let (offset, what) = (other.bytes.start, other.what());
                complain(format_args!(
                    "warning: reading only the partition at --offset {start}. The one at byte {offset} may \
                     hold files too: {what}."
                ));
            }
            Ok(only.bytes.clone())
        }
        [] => {
            let contents: String = partitions.iter().map(Candidate::describe).collect();
            Err(format!("but no partition holds an ext filesystem{contents}"))
        }
        _ => {
            let choices: Vec<_> =
                found.iter().map(|found| format!("--offset {}", found.bytes.start)).collect();
            Err(format!(
                "and several partitions hold an ext filesystem; choose one with {}",
                choices.join(" or ")
            ))
        }
    }
}

fn has_backup(file: &Disk, bytes: &Range<u64>) -> bool {
    Filesystem::open_by_backup(Window::new(file, bytes.clone())).is_ok()
}
