//! Reading the journal by position.

use alloc::vec::Vec;
use core::ops::Range;

use super::raw::RawJournalSuperblock;
use super::superblock::JournalSuperblock;
use crate::error::{Damage, Error, Fault, Structure};
use crate::geometry::Geometry;
use crate::source::{FullRead, Source, fill_exact};
use crate::volume::Superblock;

/// A journal: where its blocks lie, and what its superblock says.
#[derive(Clone)]
pub(crate) struct Log {
    pub superblock: JournalSuperblock,
    /// The filesystem's. The journal has the same block size.
    pub geometry: Geometry,
    pub is_external: bool,
    /// The damage for which the journal's inode was passed over.
    pub inode_damage: Option<Damage>,
    /// In order of position.
    pub(super) spans: Vec<Span>,
}

/// Consecutive positions that are consecutive on the journal's device too.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub position: u32,
    pub length: u32,
    pub block: u64,
}

impl Log {
    /// An internal journal starts with its superblock. On an external device, that follows an ext4 one.
    pub(super) fn open<S: Source>(
        device: &S,
        spans: Vec<Span>,
        fs: &Superblock,
        block_count: u64,
        is_external: bool,
    ) -> Result<Self, Error<S::Error>> {
        let geometry = fs.geometry;
        let position = if is_external { geometry.first_usable_block() as u32 } else { 0 };
        let block = blocks_at(&spans, position)?.start;
        let length = size_of::<RawJournalSuperblock>();
        let bytes = FullRead::fetch(device, geometry.offset_of(block), length)?;
        let superblock =
            JournalSuperblock::parse(bytes.get(), block, fs, block_count, is_external)?;
        Ok(Self { superblock, geometry, is_external, inode_damage: None, spans })
    }

    /// The damage at the first position, in the log or among the fast commits, that has no block.
    pub fn first_hole(&self) -> Option<Damage> {
        let needed = self.superblock.ring.start..self.superblock.fast_commit_area.end;
        let ends = self.spans.iter().map(Span::end).filter(|end| needed.contains(end));
        [needed.start].into_iter().chain(ends).find_map(|position| self.block_at(position).err())
    }

    /// The block of the journal's device that holds `position`.
    pub fn block_at(&self, position: u32) -> Result<u64, Damage> {
        Ok(blocks_at(&self.spans, position)?.start)
    }

    /// Reads the block at `position`.
    pub fn read<S: Source>(
        &self,
        device: &S,
        position: u32,
    ) -> Result<FullRead<S::Bytes>, Error<S::Error>> {
        FullRead::fetch_block(device, self.geometry, self.block_at(position)?)
    }

    /// Reads one or more blocks from the start of `positions`, up to [`CHUNK_LEN`], into a `buffer`
    /// that grows as needed and is used again.
    pub fn read_into<'a, S: Source>(
        &self,
        device: &S,
        positions: Range<u32>,
        buffer: &'a mut Vec<u8>,
    ) -> Result<&'a [u8], Error<S::Error>> {
        let Range { start: first, end } = blocks_at(&self.spans, positions.start)?;
        let count = (end - first).min(positions.len() as u64);
        let length = self.geometry.offset_of(count).min(CHUNK_LEN as u64) as usize;
        // The kernel copies faster to the start of a cache line.
        buffer.resize(buffer.len().max(length + CACHE_LINE), 0);
        let start = buffer.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        let bytes = &mut buffer[start..start + length];
        fill_exact(device, self.geometry.offset_of(first), bytes)?;
        Ok(bytes)
    }

    /// The blocks of the journal's device that hold `positions`, in the order of the positions.
    pub fn blocks_of(&self, positions: Range<u32>) -> impl Iterator<Item = Range<u64>> {
        let skipped = self.spans.partition_point(|span| span.end() <= positions.start);
        self.spans[skipped..].iter().map_while(move |span| {
            let (start, end) = (span.position.max(positions.start), span.end().min(positions.end));
            (start < end).then(|| span.block_at(start)..span.block_at(end))
        })
    }
}

impl Span {
    fn end(&self) -> u32 {
        self.position + self.length
    }

    fn block_at(&self, position: u32) -> u64 {
        self.block + u64::from(position - self.position)
    }
}

/// The device's blocks from `position` to the end of its span.
fn blocks_at(spans: &[Span], position: u32) -> Result<Range<u64>, Damage> {
    let span = spans.get(spans.partition_point(|span| span.end() <= position));
    let span = span.filter(|span| span.position <= position).ok_or_else(|| {
        let (field, expected) = ("a logical block in use", "one that its inode maps");
        Damage::new(Structure::Journal, 0, Fault::Field { field, found: position.into(), expected })
    })?;
    Ok(span.block_at(position)..span.block_at(span.end()))
}

/// Enough to make the cost of a read vanish, and little enough to stay in the CPU's cache.
pub(crate) const CHUNK_LEN: usize = 128 << 10;

const CACHE_LINE: usize = 64;
