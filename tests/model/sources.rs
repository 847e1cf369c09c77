//! Sources for tests.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Mutex;

use ext4_extents::{Checksums, FsSeed, Geometry, Root, Source, Tree};

use super::builder::{Built, GENERATION, INODE, UUID};

/// A device of any size, of which only some chunks are stored. The rest is zeros.
#[derive(Clone, Copy)]
pub struct Sparse<'a> {
    pub chunks: &'a BTreeMap<u64, Vec<u8>>,
    pub chunk_size: u64,
}

impl<'a> Source for Sparse<'a> {
    type Bytes = &'a [u8];
    type Error = Infallible;

    /// Returns the rest of the chunk at `offset`, which may be more or less than was requested.
    fn fetch(&self, offset: u64, _: usize) -> Result<&'a [u8], Infallible> {
        static ZEROS: [u8; 65536] = [0; 65536];
        let chunk = self
            .chunks
            .get(&(offset / self.chunk_size))
            .map_or(&ZEROS[..self.chunk_size as usize], |chunk| chunk);
        Ok(&chunk[(offset % self.chunk_size) as usize..])
    }
}

impl Built {
    pub fn geometry(&self) -> Geometry {
        Geometry::new(self.shape.block_size as u32, self.shape.block_count).unwrap()
    }

    pub fn verified_root(&self) -> Root {
        Root::new(
            &self.root,
            self.geometry(),
            Checksums::Verify(FsSeed::from_uuid(UUID).for_inode(INODE, GENERATION)),
        )
    }

    pub fn source(&self) -> Sparse<'_> {
        Sparse { chunks: &self.blocks, chunk_size: self.shape.block_size as u64 }
    }

    pub fn tree(&self) -> Tree<Sparse<'_>> {
        Tree::new(self.verified_root(), self.source())
    }
}

/// The error of a [`Watched`] source: the number of the read that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Injected(pub usize);

impl std::fmt::Display for Injected {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "read {} was made to fail", self.0)
    }
}

impl std::error::Error for Injected {}

/// A source wrapper that logs every read. It can fail one chosen read, or panic after too many.
pub struct Watched<S> {
    source: S,
    reads: Mutex<Vec<(u64, usize)>>,
    failing: Option<usize>,
    limit: usize,
}

impl<S: Source<Error = Infallible>> Watched<S> {
    pub fn new(source: S) -> Self {
        Self { source, reads: Mutex::default(), failing: None, limit: usize::MAX }
    }

    /// Fails read number `read`, counted from 0.
    pub fn failing_at(source: S, read: usize) -> Self {
        Self { failing: Some(read), ..Self::new(source) }
    }

    /// Wraps `source`, and panics after more than `limit` reads between calls of [`Self::take_reads`].
    pub fn limited_to(source: S, limit: usize) -> Self {
        Self { limit, ..Self::new(source) }
    }

    /// Returns the offset and length of each read since the last call.
    pub fn take_reads(&self) -> Vec<(u64, usize)> {
        std::mem::take(&mut self.reads.lock().unwrap())
    }

    fn log(&self, offset: u64, length: usize) -> Result<(), Injected> {
        let mut reads = self.reads.lock().unwrap();
        let number = reads.len();
        assert!(number < self.limit, "more than {number} reads");
        reads.push((offset, length));
        if self.failing == Some(number) { Err(Injected(number)) } else { Ok(()) }
    }
}

impl<S: Source<Error = Infallible>> Source for Watched<S> {
    type Bytes = S::Bytes;
    type Error = Injected;

    fn fetch(&self, offset: u64, length: usize) -> Result<S::Bytes, Injected> {
        self.log(offset, length).map(|()| self.source.fetch(offset, length).unwrap())
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Injected> {
        self.log(offset, buffer.len()).map(|()| self.source.fetch_into(offset, buffer).unwrap())
    }
}

/// When a sector of a [`FailingDisk`] fails.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    Always,
    Once,
    AfterOneSuccess,
}

impl Failure {
    pub const ALL: [Self; 3] = [Self::Always, Self::Once, Self::AfterOneSuccess];
}

/// An image in which chosen sectors of 512 bytes fail each read that touches them.
pub struct FailingDisk<'a> {
    image: &'a [u8],
    /// For each failing sector, when it fails and how many reads have touched it.
    sectors: Mutex<BTreeMap<u64, (Failure, usize)>>,
}

impl<'a> FailingDisk<'a> {
    pub fn new(image: &'a [u8], sectors: impl IntoIterator<Item = (u64, Failure)>) -> Self {
        let sectors = sectors.into_iter().map(|(sector, failure)| (sector, (failure, 0)));
        Self { image, sectors: Mutex::new(sectors.collect()) }
    }

    /// Returns the total number of attempts to read the failing sectors.
    pub fn tries(&self) -> usize {
        self.sectors.lock().unwrap().values().map(|&(_, tries)| tries).sum()
    }
}

impl<'a> Source for FailingDisk<'a> {
    type Bytes = &'a [u8];
    /// The error holds the number of the sector that failed.
    type Error = Injected;

    fn fetch(&self, offset: u64, length: usize) -> Result<&'a [u8], Injected> {
        let Ok(bytes) = self.image.fetch(offset, length);
        let (mut outcome, end) = (Ok(bytes), (offset + bytes.len() as u64).div_ceil(512));
        let touched = if bytes.is_empty() { 0..0 } else { offset / 512..end };
        for (&sector, (failure, tries)) in self.sectors.lock().unwrap().range_mut(touched) {
            *tries += 1;
            if matches!(
                (failure, *tries),
                (Failure::Always, _) | (Failure::Once, 1) | (Failure::AfterOneSuccess, 2..)
            ) {
                outcome = Err(Injected(sector as usize));
            }
        }
        outcome
    }
}
