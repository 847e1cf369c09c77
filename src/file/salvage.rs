//! Reading all that is left of a damaged file.

use core::ops::Range;

use super::Reader;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::geometry::Geometry;
use crate::inode::Inode;
use crate::run::RunKind;
use crate::source::{Narrowing, Source, fill_exact};
use crate::tree::Salvage;

/// Reads a file's data in order, continuing past anything that is damaged, truncated or unreadable.
/// Created by [`Inode::salvage_reader`].
///
/// Holes and unwritten extents are skipped. To copy a file, write each piece at its offset, and
/// then set the copy's length to the file's size.
///
/// ```
/// use ext4_extents::Filesystem;
///
/// let mut image = std::fs::read("examples/demo.img")?;
/// let leaf = Filesystem::open(&image[..])?.file("/deep")?.tree()?.lookup_path(0).last().unwrap()?;
/// image[leaf.block().unwrap() as usize * 1024] = 0;
///
/// let fs = Filesystem::open(&image[..])?;
/// let file = fs.file("/deep")?;
/// let (mut reader, mut buffer) = (file.salvage_reader()?, [0; 4096]);
/// let (mut copy, mut lost) = (vec![0; file.size() as usize], Vec::new());
/// while let Some((bytes, piece)) = reader.next_piece(&mut buffer) {
///     match piece {
///         Ok(()) => {
///             let length = (bytes.end - bytes.start) as usize;
///             copy[bytes.start as usize..][..length].copy_from_slice(&buffer[..length]);
///         }
///         Err(_cause) => lost.push(bytes),
///     }
/// }
/// assert_eq!(lost, [0..leaf.logical_range().end * 1024]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct SalvageReader<S: Source> {
    source: S,
    contents: SalvageContents<S>,
    geometry: Geometry,
    size: u64,
    /// The file's byte range that is still to be read from the current extent, or from the data stored
    /// in the inode.
    rest: Range<u64>,
    /// The amount to add (wrapping) to a file offset in the current run to get its offset in the
    /// source.
    shift: u64,
    narrowing: Narrowing,
}

#[expect(clippy::large_enum_variant, reason = "there may be no heap, and most files have blocks")]
enum SalvageContents<S: Source> {
    Blocks(Salvage<S>),
    InInode(Reader<S>),
}

debug_fields!(SalvageReader<S: Source>, |salvage| { rest: salvage.rest });

/// A byte range of a file, with `Ok` if it was read, or else the error that prevented reading it.
type SalvagedRange<E> = (Range<u64>, Result<(), Error<E>>);

impl<S: Source + Clone> Inode<S> {
    /// Opens a [`SalvageReader`], which reads every part of a damaged file whose mapping can still
    /// be verified.
    ///
    /// # Errors
    ///
    /// As for [`reader`](Self::reader).
    pub fn salvage_reader(&self) -> Result<SalvageReader<S>, Error<S::Error>> {
        let (geometry, size, reader) = (self.parsed.geometry, self.size(), self.reader()?);
        let (contents, rest) = match self.tree() {
            Ok(tree) => {
                (SalvageContents::Blocks(tree.runs_in(..geometry.blocks_for(size)).salvage()), 0..0)
            }
            Err(_) => (SalvageContents::InInode(reader), 0..self.parsed.inline_bound()),
        };
        let (source, narrowing) = (self.source.clone(), Narrowing::default());
        Ok(SalvageReader { source, contents, geometry, size, rest, shift: 0, narrowing })
    }
}

impl<S: Source> SalvageReader<S> {
    /// Reads the next piece of the file, skipping holes, and returns its byte range. With `Ok`, the
    /// bytes are at the start of `buffer`; an error says why they are lost. Returns `None` at the
    /// end of the file, or if `buffer` is empty.
    ///
    /// If the source fails a read, the read is retried block by block, so a bad sector loses only
    /// the block that contains it.
    pub fn next_piece(&mut self, buffer: &mut [u8]) -> Option<SalvagedRange<S::Error>> {
        buffer.first()?;
        while self.rest.is_empty() {
            let SalvageContents::Blocks(runs) = &mut self.contents else { return None };
            match runs.next()? {
                Ok(run) => {
                    let RunKind::Written { physical } = run.kind() else { continue };
                    self.rest = self.bytes_of(run.logical().into()..run.end());
                    self.shift = self.geometry.offset_of(physical).wrapping_sub(self.rest.start);
                }
                Err(lost) => {
                    return Some((self.bytes_of(lost.logical_range()), Err(lost.into_cause())));
                }
            }
        }
        let start = self.rest.start;
        let outcome = self.read(buffer);
        // Report consecutive unreadable blocks as a single piece.
        while matches!(outcome, Err(Error::Source { .. })) && !self.rest.is_empty() {
            let (next, length) = (self.rest.start, buffer.len().min(self.geometry.block_len()));
            if !matches!(self.read(&mut buffer[..length]), Err(Error::Source { .. })) {
                self.rest.start = next;
                break;
            }
        }
        Some((start..self.rest.start, outcome))
    }

    fn bytes_of(&self, blocks: Range<u64>) -> Range<u64> {
        let offset_of = |block| self.geometry.offset_of(block).min(self.size);
        offset_of(blocks.start)..offset_of(blocks.end)
    }

    /// Reads from the start of `self.rest` into `buffer`, and advances `self.rest` past the bytes
    /// that were read or found to be lost.
    fn read(&mut self, buffer: &mut [u8]) -> Result<(), Error<S::Error>> {
        let (Range { start, end }, block_size) =
            (self.rest.clone(), self.geometry.block_size().into());
        let wanted = start..end.min(start + buffer.len() as u64);
        let (tried, outcome) = self.narrowing.read(wanted, block_size, |bytes| {
            let target = &mut buffer[..(bytes.end - start) as usize];
            match &mut self.contents {
                SalvageContents::Blocks(_) => {
                    fill_exact(&self.source, start.wrapping_add(self.shift), target)
                }
                SalvageContents::InInode(reader) => reader.read_at(start, target).map(drop),
            }
        });
        let (next, outcome) = match outcome {
            Ok(()) => (tried.end, Ok(())),
            Err(Error::Truncated { available: available @ 1.., .. }) => {
                (start + available as u64, Ok(()))
            }
            Err(error) if error.is_from_source() => {
                (end.min(tried.end.next_multiple_of(block_size)), Err(error))
            }
            Err(error) => (end, Err(error)),
        };
        self.rest.start = next;
        outcome
    }
}
