//! Going through all inodes in use.

use core::iter::FusedIterator;
use core::ops::{Range, RangeInclusive};

use super::Inode;
use super::fields::part;
use super::group::{Bitmap, Group};
use super::inode::Facts;
use super::record::Record;
use super::superblock::Superblock;
use crate::error::Error;
use crate::source::{Source, fetch_some};
use crate::tally::Tally;

/// How much of a table one read asks for: enough to make the call's cost vanish, and little
/// enough to stay in the processor's cache.
const PIECE_LEN: usize = 64 << 10;

/// An error met by [`Inodes`], and the inodes that it bears on.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("the scan of inodes {} to {} met an error", .inodes.start(), .inodes.end())]
pub struct ScanError<E> {
    inodes: RangeInclusive<u32>,
    #[source]
    cause: Error<E>,
}

impl<E> ScanError<E> {
    #[cold]
    fn new(inodes: Range<u64>, cause: Error<E>) -> Self {
        Self { inodes: inodes.start as u32..=(inodes.end - 1) as u32, cause }
    }

    /// The inodes that were passed over. If only their bitmap failed, they still follow, with
    /// their link counts deciding which are in use.
    #[must_use]
    pub fn inodes(&self) -> RangeInclusive<u32> {
        self.inodes.clone()
    }

    /// What went wrong.
    #[must_use]
    pub fn cause(&self) -> &Error<E> {
        &self.cause
    }

    /// The cause, by value.
    #[must_use]
    pub fn into_cause(self) -> Error<E> {
        self.cause
    }
}

/// The inodes in use, in order, the journal and other reserved ones included. Tables are read in
/// large pieces, and their uninitialised parts not at all. After an error it goes on with the
/// inodes that are not affected.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image)?;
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
    /// The numbers still to be looked at.
    rest: Range<u64>,
    table: Option<Table<S::Bytes>>,
    /// Every descriptor could point at the same table, and multiply a small image's inodes.
    tally: Tally,
}

impl<S: Source> core::fmt::Debug for Inodes<'_, S> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Inodes").field("rest", &self.rest).finish_non_exhaustive()
    }
}

/// The table that is being read.
struct Table<B> {
    group: Group,
    /// The number of its first inode.
    first: u64,
    /// The number after the last that is worth reading.
    end: u64,
    /// `None` if it could not be had.
    bitmap: Option<Bitmap<B>>,
    /// The piece at hand, and the numbers of its inodes.
    piece: Option<(B, Range<u64>)>,
}

impl<'a, S: Source> Inodes<'a, S> {
    pub(super) fn new(source: &'a S, superblock: &'a Superblock, numbers: Range<u64>) -> Self {
        Self {
            source,
            superblock,
            rest: numbers.start.max(1)..numbers.end,
            table: None,
            tally: Tally::default(),
        }
    }

    /// The next inode in use in the piece at hand.
    #[inline]
    fn next_at_hand(&mut self) -> Option<Result<Inode<&'a S>, ScanError<S::Error>>> {
        let (table, superblock) = (self.table.as_ref()?, self.superblock);
        let (piece, numbers) = table.piece.as_ref()?;
        while self.rest.start < numbers.end {
            let number = self.rest.start;
            self.rest.start += 1;
            let (index, at) = (
                (number - table.first) as u32,
                (number - numbers.start) as usize * superblock.inode_len,
            );
            let record = Record {
                bytes: part(piece.as_ref(), at..at + superblock.inode_len),
                number: number as u32,
                superblock,
            };
            if table.bitmap.as_ref().map_or_else(|| record.is_linked(), |bitmap| bitmap.has(index))
                && !record.is_spare()
            {
                return Some(
                    match Facts::parse(record, table.group.inode_offset(superblock, index)) {
                        Ok(facts) => Ok(Inode { source: self.source, facts }),
                        Err(damage) => Err(ScanError::new(number..number + 1, damage.into())),
                    },
                );
            }
        }
        None
    }

    /// Reads the next piece, or the next group's descriptor and bitmap.
    #[inline(never)]
    fn read_on(&mut self) -> Result<(), ScanError<S::Error>> {
        match self.table.take() {
            Some(table) if self.rest.start < table.end => self.read_piece(table),
            Some(table) => {
                self.rest.start = table.first + u64::from(self.superblock.inodes_per_group);
                Ok(())
            }
            None => self.open_table(),
        }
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
        let end = self.rest.end.min(first + u64::from(group.initialised));
        let bitmap = (self.rest.start < end)
            .then(|| group.read_bitmap(self.source, self.superblock))
            .transpose();
        let (bitmap, outcome) = match bitmap {
            Ok(bitmap) => (bitmap, Ok(())),
            Err(cause) => (None, Err(ScanError::new(self.rest.start..end, cause))),
        };
        if bitmap.is_some() {
            self.count(&group, group.bitmap_block..group.bitmap_block + 1)?;
        }
        self.table = Some(Table { group, first, end, bitmap, piece: None });
        outcome
    }

    fn read_piece(&mut self, mut table: Table<S::Bytes>) -> Result<(), ScanError<S::Error>> {
        let (superblock, inode_len) = (self.superblock, self.superblock.inode_len);
        let index = |number: &u64| (number - table.first) as u32;
        let is_wanted =
            |number: &u64| table.bitmap.as_ref().is_none_or(|bitmap| bitmap.has(index(number)));
        let start = (self.rest.start..table.end).find(is_wanted).unwrap_or(table.end);
        let most = start..table.end.min(start + (PIECE_LEN / inode_len) as u64);
        self.rest.start = start;
        if let Some(last) = most.rev().find(is_wanted) {
            let (offset, length) = (
                table.group.inode_offset(superblock, index(&start)),
                (last + 1 - start) as usize * inode_len,
            );
            let piece = fetch_some(self.source, offset, length)
                .map_err(|cause| self.give_up(last + 1, cause));
            let piece = piece.and_then(|piece| match piece.as_ref().len() {
                available if available < inode_len => {
                    Err(self.give_up(table.end, Error::Truncated { offset, length, available }))
                }
                _ => Ok(piece),
            });
            let piece = match piece {
                Ok(piece) => piece,
                Err(error) => {
                    self.table = Some(Table { piece: None, ..table });
                    return Err(error);
                }
            };
            let count = piece.as_ref().len().min(length) / inode_len;
            // The blocks that begin in this piece: no other piece of a sound filesystem has them.
            let geometry = superblock.geometry;
            self.count(
                &table.group,
                geometry.blocks_for(offset)
                    ..geometry.blocks_for(offset.saturating_add((count * inode_len) as u64)),
            )?;
            table.piece = Some((piece, start..start + count as u64));
        }
        self.table = Some(table);
        Ok(())
    }

    /// Ends the scan if `blocks` prove that groups share their tables.
    fn count(&mut self, group: &Group, mut blocks: Range<u64>) -> Result<(), ScanError<S::Error>> {
        blocks
            .try_for_each(|block| self.tally.record(block))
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
            if let Some(inode) = self.next_at_hand() {
                return Some(inode);
            }
            if self.rest.is_empty() {
                return None;
            }
            if let Err(error) = self.read_on() {
                return Some(Err(error));
            }
        }
    }
}

impl<S: Source> FusedIterator for Inodes<'_, S> {}
