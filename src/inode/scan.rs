//! The inode scan, which iterates over all inodes in use.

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

/// An iterator over the inodes in use, in numerical order, including the journal and other reserved
/// inodes.
///
/// An inode is in use if it has a link or the inode bitmap marks it. Inode tables are read in large
/// chunks, and their uninitialised parts are skipped. After an error, iteration continues with the
/// unaffected inodes.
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
    /// The inode numbers that have not been read yet.
    rest: Range<u64>,
    table: Option<OpenTable<S::Bytes>>,
    chunk: Option<TableChunk<S::Bytes>>,
    /// Detects repeated reads, to stop the scan of a small image whose many group descriptors all
    /// point to the same inode table.
    repeats: RepeatGuard,
    narrowing: Narrowing,
}

debug_fields!(Inodes<'a, S: Source>, |inodes| { rest: inodes.rest });

/// The inode table that the scan is currently reading.
struct OpenTable<B> {
    group: Group,
    /// The number of the table's first inode.
    first: u64,
    /// The inode number at which to stop reading this table (exclusive).
    end: u64,
    /// The group's inode bitmap, or `None` if it is uninitialised, corrupt or unreadable.
    bitmap: Option<StoredBitmap<B>>,
    /// Whether the descriptor is a backup whose `bg_itable_unused` cannot be trusted. See
    /// [`Group::is_outgrown`].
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

    /// The on-disk bytes of `last`, which must be the inode that the scan yielded most recently.
    #[inline]
    pub(crate) fn bytes_of<T>(&self, last: &Inode<T>) -> &[u8] {
        self.chunk.as_ref().map_or(&[], |chunk| chunk.bytes_of(&last.parsed))
    }

    /// Advances the scan by one step: verifies the next batch of inodes in the current chunk of the
    /// inode table or, if the chunk is used up, calls [`Self::read_more`]. `None` at the end of the
    /// scan.
    #[inline(never)]
    fn read_on(&mut self) -> Option<Result<(), ScanError<S::Error>>> {
        if let (Some(table), Some(chunk)) = (&self.table, &mut self.chunk)
            && chunk.verify_batch(self.superblock, |slot| table.is_in_use(slot))
        {
            return Some(Ok(()));
        }
        // Free the old chunk first, so that the allocator reuses memory that is still in the CPU
        // cache.
        self.chunk = None;
        (!self.rest.is_empty()).then(|| self.read_more())
    }

    /// Reads the next chunk of the inode table, or the next group's descriptor and inode bitmap.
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
            // Descriptors are stored in order, so if this one is past the image's end, all later ones
            // are too.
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
        // After an I/O error, `narrowing` retries the failed range one sector at a time. It is given
        // zero-based inode indexes (number - 1), so that each sector starts at a multiple of
        // `per_sector`.
        let (before, capacity) = (table.first - 1, u64::from(table_chunk::capacity(superblock)));
        let wanted = self.rest.start - 1..(table.end - 1).min(self.rest.start - 1 + capacity);
        let per_sector = SECTOR_LEN.div_ceil(superblock.inode_len as u64);
        let (tried, chunk) = self.narrowing.read(wanted, per_sector, |Range { start, end }| {
            let mut indexes = (start - before) as u32..(end - before) as u32;
            Ok((TableChunk::read(self.source, superblock, &table.group, &mut indexes)?, indexes))
        });
        let (chunk, indexes) = chunk.map_err(|cause| {
            // An I/O error skips only the inodes just tried. After a short read, the rest of the
            // table is missing too.
            self.give_up(if cause.is_from_source() { tried.end + 1 } else { table.end }, cause)
        })?;
        self.count(&table.group, chunk.blocks(superblock))?;
        (self.rest.start, self.chunk) = (table.first + u64::from(indexes.start), Some(chunk));
        Ok(())
    }

    /// Records in the [`RepeatGuard`] that `blocks` were read. If it finds that blocks are being read
    /// repeatedly, groups must share an inode table or bitmap, so the scan ends with an error.
    fn count(&mut self, group: &Group, mut blocks: Range<u64>) -> Result<(), ScanError<S::Error>> {
        blocks
            .try_for_each(|block| self.repeats.count(block))
            .map_err(|fault| self.give_up(self.rest.end, group.damage(fault).into()))
    }

    /// Skips the remaining inodes below `end`, and returns an error that reports them with `cause`.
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

/// An error from the [`Inodes`] iterator, with the range of inodes that it affects.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("error while scanning inodes {} to {}", .first, .last)]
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

    /// Whether only the inode bitmap is corrupt or unreadable. If so, the scan still yields the
    /// affected inodes that have links, and misses only files that were deleted while open.
    #[must_use]
    pub const fn is_bitmap_only(&self) -> bool {
        self.is_bitmap_only
    }

    /// The inodes that the scan skipped, or [whose bitmap it could not use](Self::is_bitmap_only).
    #[must_use]
    pub fn inodes(&self) -> RangeInclusive<u32> {
        self.first..=self.last
    }
}
