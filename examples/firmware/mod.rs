//! Loads a file into memory, using nothing but `core`.

use core::cell::RefCell;

use ext4_extents::{Damage, Error, Filesystem, Root, Run, RunKind, Source, Step, Walker};

/// The largest block that this firmware reads.
const BLOCK: usize = 4096;

pub trait Disk {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), BootError>;
}

#[derive(Debug)]
pub enum BootError {
    Disk,
    Damaged(#[allow(dead_code, reason = "it is only printed")] Damage),
    NoKernel,
    TooLarge,
}

impl<E: Into<BootError>> From<Error<E>> for BootError {
    fn from(error: Error<E>) -> Self {
        match error {
            Error::Source { source, .. } => source.into(),
            Error::Damaged(damage) => Self::Damaged(damage),
            _ => Self::NoKernel,
        }
    }
}

/// A walker has no source, and so no error from one.
impl From<core::convert::Infallible> for BootError {
    fn from(never: core::convert::Infallible) -> Self {
        match never {}
    }
}

/// The disk as a source, for finding the file. Each read comes back in a buffer on the stack.
struct Firmware<D>(RefCell<D>);

impl<D: Disk> Source for Firmware<D> {
    type Bytes = [u8; BLOCK];
    type Error = BootError;

    fn fetch(&self, offset: u64, length: usize) -> Result<[u8; BLOCK], BootError> {
        let mut buffer = [0; BLOCK];
        self.0.borrow_mut().read(offset, &mut buffer[..length.min(BLOCK)])?;
        Ok(buffer)
    }
}

/// Returns the file's length.
pub fn load(disk: impl Disk, path: &str, memory: &mut [u8]) -> Result<usize, BootError> {
    let fs = Filesystem::open(Firmware(RefCell::new(disk)))?;
    let kernel = fs.file(path)?;
    let (root, length) = (kernel.tree()?.root(), kernel.size());
    let memory = usize::try_from(length).ok().and_then(|length| memory.get_mut(..length));
    let memory = memory.ok_or(BootError::TooLarge)?;

    // From here on, the root and one buffer are all that it takes.
    let (mut disk, mut buffer) = (fs.into_source().0.into_inner(), [0; BLOCK]);
    let block_size = u64::from(root.geometry().block_size());
    let buffer = buffer.get_mut(..block_size as usize).ok_or(BootError::TooLarge)?;
    let mut offset = 0;
    while offset < length {
        let run = lookup(root, (offset / block_size) as u32, &mut disk, buffer)?;
        let end = length.min(run.end() * block_size);
        let target = &mut memory[offset as usize..end as usize];
        match run.kind() {
            RunKind::Written { physical } => disk.read(physical * block_size, target)?,
            RunKind::Unwritten { .. } | RunKind::Hole => target.fill(0),
        }
        offset = end;
    }
    Ok(memory.len())
}

fn lookup(
    root: Root,
    block: u32,
    disk: &mut impl Disk,
    buffer: &mut [u8],
) -> Result<Run, BootError> {
    let mut walker = Walker::new(root, block)?;
    loop {
        match walker.step() {
            Step::Need(block) => {
                disk.read(block * buffer.len() as u64, buffer)?;
                walker.supply(buffer)?;
            }
            Step::Done(run) => return Ok(run),
        }
    }
}
