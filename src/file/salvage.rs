//! Reading all that is left of a damaged file.

use core::ops::Range;

use super::Reader;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::geometry::Geometry;
use crate::inode::Inode;
use crate::run::RunKind;
use crate::source::Source;
use crate::tree::Salvage;

/// Reads a file's data in order, and goes on past whatever is damaged, cut off or unreadable. From
/// [`Inode::salvage_reader`].
///
/// It passes over holes and unwritten extents. To copy a file, write each piece at its offset, and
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
    reader: Reader<S>,
    /// `None` for a file without a tree.
    runs: Option<Salvage<S>>,
    geometry: Geometry,
    /// The bytes of the present run that are still to be read.
    rest: Range<u64>,
    /// Up to here, a read has failed, so blocks are read one by one.
    careful_end: u64,
}

debug_fields!(SalvageReader<S: Source>, |salvage| { rest: salvage.rest });

/// A range of a file's bytes, and why they are lost, if they are.
type Piece<E> = (Range<u64>, Result<(), Error<E>>);

impl<S: Source + Clone> Inode<S> {
    /// A reader of all of the contents that can be proven right.
    ///
    /// # Errors
    ///
    /// As for [`reader`](Self::reader).
    pub fn salvage_reader(&self) -> Result<SalvageReader<S>, Error<S::Error>> {
        let geometry = self.parsed.geometry;
        let blocks = ..geometry.blocks_for(self.size());
        let runs = self.tree().ok().map(|tree| tree.runs_in(blocks).salvage());
        let rest = 0..if runs.is_some() { 0 } else { self.parsed.inline_bound() };
        Ok(SalvageReader { reader: self.reader()?, runs, geometry, rest, careful_end: 0 })
    }
}

impl<S: Source> SalvageReader<S> {
    /// The next range of the file's bytes that is not a hole, with `Ok` if the start of `buffer` now
    /// holds them, or else with the reason why they are lost. `None` at the file's end, or if
    /// `buffer` is empty.
    ///
    /// A read that the source fails is tried again block by block, so a bad sector costs only its
    /// block.
    pub fn next_piece(&mut self, buffer: &mut [u8]) -> Option<Piece<S::Error>> {
        buffer.first()?;
        while self.rest.is_empty() {
            match self.runs.as_mut()?.next()? {
                Ok(run) if matches!(run.kind(), RunKind::Written { .. }) => {
                    self.rest = self.bytes_of(run.logical().into()..run.end());
                }
                Ok(_) => {}
                Err(lost) => {
                    return Some((self.bytes_of(lost.logical_range()), Err(lost.into_cause())));
                }
            }
        }
        let start = self.rest.start;
        let outcome = self.read(buffer).inspect_err(|error| self.skip_lost(error, buffer));
        Some((start..self.rest.start, outcome))
    }

    fn bytes_of(&self, blocks: Range<u64>) -> Range<u64> {
        let offset_of = |block| self.geometry.offset_of(block).min(self.reader.size());
        offset_of(blocks.start)..offset_of(blocks.end)
    }

    /// Reads the start of `rest`, and moves past what it got. Fails only if that is nothing.
    fn read(&mut self, buffer: &mut [u8]) -> Result<(), Error<S::Error>> {
        let (start, mut filled) = (self.rest.start, 0);
        let end = if start < self.careful_end { self.block_end() } else { self.rest.end };
        let length = (end - start).min(buffer.len() as u64);
        match self.reader.fill(start, &mut buffer[..length as usize], &mut filled) {
            Err(Error::Source { .. }) if start >= self.careful_end => {
                self.careful_end = start + length;
                self.read(buffer)
            }
            Err(error) if filled == 0 => Err(error),
            _ => {
                self.rest.start += filled as u64;
                Ok(())
            }
        }
    }

    /// Moves past all that is lost along with the start of `rest`.
    fn skip_lost(&mut self, cause: &Error<S::Error>, buffer: &mut [u8]) {
        self.rest.start = if cause.is_from_source() { self.block_end() } else { self.rest.end };
        while !self.rest.is_empty() {
            let length = (self.block_end() - self.rest.start).min(buffer.len() as u64) as usize;
            match self.reader.read_at(self.rest.start, &mut buffer[..length]) {
                Err(Error::Source { .. }) => self.rest.start = self.block_end(),
                _ => break,
            }
        }
    }

    /// Where the first block of `rest` ends.
    fn block_end(&self) -> u64 {
        self.geometry.offset_of(self.geometry.block_at(self.rest.start) + 1).min(self.rest.end)
    }
}
