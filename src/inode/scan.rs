//! Going through all inodes in use.

use core::convert::Infallible;
use core::iter::FusedIterator;
use core::ops::{Range, RangeInclusive};

use super::table_chunk::{self, TableChunk};
use super::{Inode, InodeSlot};
use crate::debug::debug_fields;
use crate::error::{Error, wraps_a_cause};
use crate::ranges::alone;
use crate::repeat_guard::RepeatGuard;
use crate::source::{Narrowing, SECTOR_LEN, Source};
use crate::volume::{Group, StoredBitmap, Superblock};

/// The inodes in use, in order, the journal and other reserved ones included: those that have a
/// link, or that the bitmap marks. Tables are read in large chunks, and the parts that were never
/// written are skipped. After an error it goes on with the inodes that are not affected.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let mut numbers = Vec::new();
/// for inode in fs.inodes() {
///     numbers.push(inode?.number());
/// }
/// assert_eq!(numbers, [2, 11, 12, 13, 14, 15]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "iterators are lazy"]
pub struct Inodes<'a, S: Source> {
    source: &'a S,
    superblock: &'a Superblock,
    /// The numbers that no chunk has covered yet.
    rest: Range<u64>,
    table: Option<OpenTable<S::Bytes>>,
    chunk: Option<TableChunk<S::Bytes>>,
    /// Stops the scan of a small image whose many descriptors all point at the same table.
    repeats: RepeatGuard,
    narrowing: Narrowing,
}

debug_fields!(Inodes<'a, S: Source>, |inodes| { rest: inodes.rest });

/// The table that is being read.
struct OpenTable<B> {
    group: Group,
    /// The number of its first inode.
    first: u64,
    /// The number after the last that is worth reading.
    end: u64,
    /// `None` if it was never written, or could not be read.
    bitmap: Option<StoredBitmap<B>>,
    /// See [`Group::is_outgrown`].
    is_outgrown: bool,
}

impl<B: AsRef<[u8]>> OpenTable<B> {
    #[inline]
    fn is_in_use(&self, slot: &InodeSlot<'_>) -> bool {
        let index = (u64::from(slot.number) - self.first) as u32;
        let is_marked = || self.bitmap.as_ref().is_some_and(|bitmap| bitmap.has(index));
        if index >= self.group.initialised {
            return slot.is_in_use_in_unused_part(is_marked(), self.is_outgrown);
        }
        let Ok(is_in_use) = slot.is_in_use(|| Ok::<_, Infallible>(is_marked()));
        is_in_use
    }
}

impl<'a, S: Source> Inodes<'a, S> {
    pub(crate) fn new(source: &'a S, superblock: &'a Superblock, numbers: Range<u64>) -> Self {
        Self {
            source,
            superblock,
            rest: numbers.start.max(1)..numbers.end,
            table: None,
            chunk: None,
            repeats: RepeatGuard::for_one_walk(),
            narrowing: Narrowing::default(),
        }
    }

    /// The bytes of the inode that was yielded last.
    #[inline]
    pub(crate) fn bytes_of<T>(&self, last: &Inode<T>) -> &[u8] {
        self.chunk.as_ref().map_or(&[], |chunk| chunk.bytes_of(&last.parsed))
    }

    /// Takes one step toward the next inode; `None` at the end.
    #[inline(never)]
    fn read_on(&mut self) -> Option<Result<(), ScanError<S::Error>>> {
        if let (Some(table), Some(chunk)) = (&self.table, &mut self.chunk)
            && chunk.verify_batch(self.superblock, |slot| table.is_in_use(slot))
        {
            return Some(Ok(()));
        }
        // Freed first, so that the allocator hands out the same, cached, memory again.
        self.chunk = None;
        (!self.rest.is_empty()).then(|| self.read_more())
    }

    /// Reads the next chunk, or the next group's descriptor and bitmap.
    fn read_more(&mut self) -> Result<(), ScanError<S::Error>> {
        let Some(table) = self.table.take() else { return self.open_table() };
        if self.rest.start >= table.end {
            self.rest.start = table.first + u64::from(self.superblock.inodes_per_group);
            return Ok(());
        }
        let outcome = self.read_chunk(&table);
        self.table = Some(table);
        outcome
    }

    fn open_table(&mut self) -> Result<(), ScanError<S::Error>> {
        let per_group = u64::from(self.superblock.inodes_per_group);
        let number = (self.rest.start - 1) / per_group;
        let first = number * per_group + 1;
        let group = Group::read(self.source, self.superblock, number as u32).map_err(|cause| {
            // Descriptors lie in order, so past the image's end all later ones are missing too.
            let is_last = matches!(cause, Error::Truncated { .. });
            self.give_up(if is_last { self.rest.end } else { first + per_group }, cause)
        })?;
        let group_end = self.rest.end.min(first + per_group);
        let is_outgrown = group
            .is_outgrown(self.source, self.superblock)
            .map_err(|cause| self.give_up(group_end, cause))?;
        let bitmap =
            group.may_hide_inodes().then(|| group.read_inode_bitmap(self.source, self.superblock));
        let (bitmap, failure) = match bitmap.transpose() {
            Ok(bitmap) => (bitmap, None),
            Err(cause) => (None, Some(cause)),
        };
        let unused_part = group.initialised..self.superblock.inodes_per_group;
        let worth_reading = if is_outgrown {
            unused_part.end
        } else {
            let marked = bitmap.as_ref().and_then(|bitmap| bitmap.marked_span(unused_part));
            marked.map_or(group.initialised, |marked| marked.end)
        };
        let end = group_end.min(first + u64::from(worth_reading));
        if bitmap.is_some() {
            self.count(&group, alone(group.inode_bitmap.block))?;
        }
        self.table = Some(OpenTable { group, first, end, bitmap, is_outgrown });
        let affected = self.rest.start..if self.rest.start < end { end } else { group_end };
        failure.map_or(Ok(()), |cause| {
            Err(ScanError { is_bitmap_only: true, ..ScanError::new(affected, cause) })
        })
    }

    fn read_chunk(&mut self, table: &OpenTable<S::Bytes>) -> Result<(), ScanError<S::Error>> {
        let superblock = self.superblock;
        // Counted from 0, the inodes of one sector start at a multiple of their count.
        let (before, capacity) = (table.first - 1, u64::from(table_chunk::capacity(superblock)));
        let wanted = self.rest.start - 1..(table.end - 1).min(self.rest.start - 1 + capacity);
        let per_sector = SECTOR_LEN.div_ceil(superblock.inode_len as u64);
        let (tried, chunk) = self.narrowing.read(wanted, per_sector, |Range { start, end }| {
            let mut indexes = (start - before) as u32..(end - before) as u32;
            Ok((TableChunk::read(self.source, superblock, &table.group, &mut indexes)?, indexes))
        });
        let (chunk, indexes) = chunk.map_err(|cause| {
            // After a short read, the rest of the table is missing too.
            self.give_up(if cause.is_from_source() { tried.end + 1 } else { table.end }, cause)
        })?;
        self.count(&table.group, chunk.blocks(superblock))?;
        (self.rest.start, self.chunk) = (table.first + u64::from(indexes.start), Some(chunk));
        Ok(())
    }

    /// Ends the scan if `blocks` prove that groups share their tables.
    fn count(&mut self, group: &Group, mut blocks: Range<u64>) -> Result<(), ScanError<S::Error>> {
        blocks
            .try_for_each(|block| self.repeats.count(block))
            .map_err(|fault| self.give_up(self.rest.end, group.damage(fault).into()))
    }

    /// Passes over the inodes before `end`.
    fn give_up(&mut self, end: u64, cause: Error<S::Error>) -> ScanError<S::Error> {
        let inodes = self.rest.start..end.min(self.rest.end);
        self.rest.start = inodes.end;
        ScanError::new(inodes, cause)
    }
}

impl<'a, S: Source> Iterator for Inodes<'a, S> {
    type Item = Result<Inode<&'a S>, ScanError<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match self.chunk.as_mut().and_then(TableChunk::next_in_batch) {
                Some(&Ok(parsed)) => return Some(Ok(Inode::new(self.source, parsed))),
                Some(Err(damage)) => {
                    let number = damage.inode().map_or(0, u64::from);
                    let inodes = number..number + 1;
                    return Some(Err(ScanError::new(inodes, damage.clone().into())));
                }
                None => {
                    if let Err(error) = self.read_on()? {
                        return Some(Err(error));
                    }
                }
            }
        }
    }
}

impl<S: Source> FusedIterator for Inodes<'_, S> {}

/// An error met by [`Inodes`](crate::Inodes), and the inodes that it bears on.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("the scan of inodes {} to {} met an error", .first, .last)]
pub struct ScanError<E> {
    first: u32,
    last: u32,
    is_bitmap_only: bool,
    #[source]
    cause: Error<E>,
}

wraps_a_cause!(ScanError);

impl<E> ScanError<E> {
    #[cold]
    pub(crate) fn new(inodes: Range<u64>, cause: Error<E>) -> Self {
        Self {
            first: inodes.start as u32,
            last: (inodes.end - 1) as u32,
            is_bitmap_only: false,
            cause,
        }
    }

    /// Whether only the bitmap of these inodes is corrupt or unreadable. Those that have a link then
    /// still follow, and only files that were deleted while open are missed.
    #[must_use]
    pub const fn is_bitmap_only(&self) -> bool {
        self.is_bitmap_only
    }

    /// The inodes that were passed over, [or whose bitmap was](Self::is_bitmap_only).
    #[must_use]
    pub fn inodes(&self) -> RangeInclusive<u32> {
        self.first..=self.last
    }
}
