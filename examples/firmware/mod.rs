//! Loads a file into memory, using nothing but `core`.

use ext4_extents::{Error, Filesystem, SectorError, Sectors};

pub const SECTOR_SIZE: u32 = 512;

/// Read buffers: enough for blocks of up to 4 KiB, and trees of up to three levels below the inode.
pub type Buffers = [[u8; 4096]; 5];

/// The disk could not read a sector.
#[derive(Debug)]
pub struct DiskError;

#[derive(Debug)]
pub enum BootError {
    Filesystem(#[allow(dead_code, reason = "it is only printed")] Error<SectorError<DiskError>>),
    TooLarge,
}

impl From<Error<SectorError<DiskError>>> for BootError {
    fn from(error: Error<SectorError<DiskError>>) -> Self {
        Self::Filesystem(error)
    }
}

/// Loads the file at `path` into `memory`, and returns its length.
///
/// The journal is not replayed, because replay needs a heap. If `Filesystem::needs_recovery` is true,
/// the file may be out of date, and a loader that has a console should say so.
pub fn load(
    read_sectors: impl FnMut(u64, &mut [u8]) -> Result<(), DiskError>,
    buffers: &mut Buffers,
    path: &[u8],
    memory: &mut [u8],
) -> Result<usize, BootError> {
    let disk = Sectors::new(SECTOR_SIZE, buffers, read_sectors);
    let fs = Filesystem::open(&disk)?;
    let file = fs.file(path)?;
    if file.size() > memory.len() as u64 {
        return Err(BootError::TooLarge);
    }
    Ok(file.reader()?.read_at(0, memory)?)
}
