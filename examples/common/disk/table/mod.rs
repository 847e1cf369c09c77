//! Reads a disk's partition table, by the rules of Linux's `block/partitions`.

mod gpt;
mod mbr;

use std::ops::Range;

use ext4_extents::{Foreign, Source};

/// The sector sizes to try, the likeliest first, since an image does not record its own.
const SECTOR_SIZES: [u64; 4] = [512, 4096, 2048, 1024];
/// The most partitions that Linux creates for one disk.
const MAX_PARTITIONS: usize = 255;

#[derive(Clone, Debug, PartialEq)]
pub struct Partition {
    pub bytes: Range<u64>,
    /// Whether the partition type is one used for Linux filesystems.
    pub is_linux: bool,
}

impl Partition {
    fn new(sectors: Range<u64>, sector_size: u64, is_linux: bool) -> Self {
        let offset_of = |sector: u64| sector.saturating_mul(sector_size);
        Self { bytes: offset_of(sectors.start)..offset_of(sectors.end), is_linux }
    }
}

/// A list of partitions, no two of which start at the same byte.
pub type Partitions = Vec<Partition>;

#[derive(Debug, PartialEq)]
pub enum Table {
    Absent,
    /// An MBR, with its partitions as computed for each possible sector size.
    Mbr(Vec<Partitions>),
    Gpt(Partitions),
    /// The disk has a protective MBR, but neither copy of the GPT is valid.
    DamagedGpt,
    /// A valid GPT without a protective MBR. Linux ignores such a GPT, so it may be left from earlier
    /// use.
    UnannouncedGpt(Partitions),
}

impl Table {
    /// Reads the partition table, and also returns the first read error. Unreadable sectors are treated
    /// as invalid.
    pub fn read<S: Source>(disk: &S, length: u64) -> (Self, Option<S::Error>) {
        let mut probe = Probe { disk, failure: None };
        (Self::find(&mut probe, length), probe.failure)
    }

    /// Finds the partition table. The first sector decides between MBR and GPT, whatever else is on the
    /// disk.
    fn find<S: Source>(disk: &mut Probe<'_, S>, length: u64) -> Self {
        let first = mbr::Sector::read(disk, 0);
        if let Some(sector_count) = first.as_ref().and_then(mbr::Sector::protected_sectors) {
            let found = gpt::partitions(disk, length, Some(sector_count));
            return found.map_or(Self::DamagedGpt, |found| Self::Gpt(distinct(found)));
        }
        if let Some(first) = first.filter(mbr::Sector::is_partition_table) {
            return Self::Mbr(
                SECTOR_SIZES.map(|size| distinct(first.partitions(disk, size))).into(),
            );
        }
        let found = gpt::partitions(disk, length, None);
        found.map_or(Self::Absent, |found| Self::UnannouncedGpt(distinct(found)))
    }

    pub fn kind(&self) -> Foreign {
        if matches!(self, Self::Mbr(_)) { Foreign::Mbr } else { Foreign::Gpt }
    }

    /// The possible partition layouts, the likeliest first. An MBR has one for each sector size.
    pub fn layouts(&self) -> &[Partitions] {
        match self {
            Self::Absent | Self::DamagedGpt => &[],
            Self::Mbr(layouts) => layouts,
            Self::Gpt(partitions) | Self::UnannouncedGpt(partitions) => {
                std::slice::from_ref(partitions)
            }
        }
    }
}

fn distinct(mut partitions: Partitions) -> Partitions {
    let mut starts = std::collections::BTreeSet::new();
    partitions.retain(|Partition { bytes, .. }| !bytes.is_empty() && starts.insert(bytes.start));
    partitions.truncate(MAX_PARTITIONS);
    partitions
}

/// A disk that is being searched for a partition table, with its first read error.
struct Probe<'a, S: Source> {
    disk: &'a S,
    failure: Option<S::Error>,
}

impl<S: Source> Probe<'_, S> {
    /// Reads `length` bytes, with one retry. Returns `None` if the disk is too short or both attempts
    /// fail.
    fn read(&mut self, offset: u64, length: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; length];
        let mut read = || self.disk.fetch_into(offset, &mut bytes);
        let filled = read().or_else(|_| read()).map_err(|error| self.failure.get_or_insert(error));
        (filled.ok()? == length).then_some(bytes)
    }
}
