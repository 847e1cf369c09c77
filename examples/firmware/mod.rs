//! Loads a file into memory, using nothing but `core`.

use core::cell::{RefCell, RefMut};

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

/// The disk as a source, for finding the file. Three buffers serve directories of depth 1.
struct Pool<D> {
    disk: RefCell<D>,
    buffers: [RefCell<[u8; BLOCK]>; 3],
}

/// A buffer of the pool, which is free again once this is dropped.
struct Loan<'a>(RefMut<'a, [u8; BLOCK]>);

impl AsRef<[u8]> for Loan<'_> {
    fn as_ref(&self) -> &[u8] {
        &*self.0
    }
}

impl<'a, D: Disk> Source for &'a Pool<D> {
    type Bytes = Loan<'a>;
    type Error = BootError;

    fn fetch(&self, offset: u64, length: usize) -> Result<Loan<'a>, BootError> {
        let free = self.buffers.iter().find_map(|buffer| buffer.try_borrow_mut().ok());
        let mut buffer = free.ok_or(BootError::TooLarge)?;
        self.disk.borrow_mut().read(offset, &mut buffer[..length.min(BLOCK)])?;
        Ok(Loan(buffer))
    }
}

/// Returns the file's length.
pub fn load(disk: impl Disk, path: &str, memory: &mut [u8]) -> Result<usize, BootError> {
    let mut pool =
        Pool { disk: RefCell::new(disk), buffers: [const { RefCell::new([0; BLOCK]) }; 3] };
    let fs = Filesystem::open(&pool)?;
    let kernel = fs.file(path)?;
    let (root, length) = (kernel.tree()?.root(), kernel.size());
    let memory = usize::try_from(length).ok().and_then(|length| memory.get_mut(..length));
    let memory = memory.ok_or(BootError::TooLarge)?;

    // From here on, the root and one buffer are all that it takes.
    let (disk, buffer) = (pool.disk.get_mut(), pool.buffers[0].get_mut());
    let block_size = u64::from(root.geometry().block_size());
    let buffer = buffer.get_mut(..block_size as usize).ok_or(BootError::TooLarge)?;
    let mut offset = 0;
    while offset < length {
        let run = lookup(root, (offset / block_size) as u32, disk, buffer)?;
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
