//! Telling a file's data from its holes, as `SEEK_DATA` and `SEEK_HOLE` do.

use core::iter::FusedIterator;
use core::ops::Range;

use crate::debug::debug_fields;
use crate::error::Error;
use crate::inode::Inode;
use crate::source::Source;
use crate::tree::{ByteRunKind, ByteRuns};

/// An iterator over the byte ranges of a file that hold data, in order, from
/// [`Inode::data_ranges`]. Ends after the first error.
#[must_use = "iterators are lazy"]
pub struct DataRanges<S: Source> {
    /// The file's runs; `None` if it has neither an extent tree nor an indirect map.
    runs: Option<ByteRuns<S>>,
    /// The data range being accumulated, which the next run may extend.
    found: Option<Range<u64>>,
    /// An error that is held back until the data range before it has been yielded.
    error: Option<Error<S::Error>>,
}

debug_fields!(DataRanges<S: Source>, |ranges| { runs: ranges.runs });

impl<S: Source + Clone> Inode<S> {
    /// Iterates over the byte ranges that hold data, whatever the file's [storage](crate::Storage).
    /// The rest of the file, up to its size, reads as zeros.
    ///
    /// For a file with an extent tree or indirect map, these are the ranges that `SEEK_DATA` and
    /// `SEEK_HOLE` report, found in one pass. To make a sparse copy, read each range with a
    /// [`Reader`](crate::Reader), and then set the copy's length to the file's size.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let ranges = fs.file("/sparse")?.data_ranges().collect::<Result<Vec<_>, _>>()?;
    /// assert_eq!(ranges, [0..1024, 99_328..100_009]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(alias("SEEK_DATA", "SEEK_HOLE"))]
    pub fn data_ranges(&self) -> DataRanges<S> {
        let runs = self.tree().ok().map(|tree| tree.byte_runs(..self.size()));
        let in_inode = 0..self.parsed.inline_bound();
        let found = (runs.is_none() && !in_inode.is_empty()).then_some(in_inode);
        DataRanges { runs, found, error: None }
    }

    /// Finds the first data byte at or after `offset`, like `lseek` with `SEEK_DATA`; `None` if
    /// there is none before the end of the file. Unwritten extents count as holes. A file with no
    /// extent tree or indirect map is all data.
    ///
    /// Each call starts from the root of the tree. To scan a whole file, use
    /// [`data_ranges`](Self::data_ranges).
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let inode = fs.file("/sparse")?;
    /// assert_eq!(inode.next_hole(0)?, Some(1024));
    /// assert_eq!(inode.next_data(1024)?, Some(97 * 1024));
    /// assert_eq!(inode.next_hole(97 * 1024)?, Some(inode.size()));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a node of the file's tree that the search needs is damaged or cannot be read.
    pub fn next_data(&self, offset: u64) -> Result<Option<u64>, Error<S::Error>> {
        self.next_where(offset, true)
    }

    /// Finds the first byte of a hole at or after `offset`, like `lseek` with `SEEK_HOLE`. The end
    /// of the file counts as a hole. Returns `None` if `offset` is at or past the end.
    ///
    /// # Errors
    ///
    /// If a node of the file's tree that the search needs is damaged or cannot be read.
    pub fn next_hole(&self, offset: u64) -> Result<Option<u64>, Error<S::Error>> {
        Ok(self.next_where(offset, false)?.or((offset < self.size()).then_some(self.size())))
    }

    fn next_where(&self, offset: u64, is_data: bool) -> Result<Option<u64>, Error<S::Error>> {
        if !self.storage().has_tree() {
            return Ok((is_data && offset < self.size()).then_some(offset));
        }
        for run in self.tree()?.byte_runs(offset..self.size()) {
            let run = run?;
            if matches!(run.kind(), ByteRunKind::Written { .. }) == is_data {
                return Ok(Some(run.offset()));
            }
        }
        Ok(None)
    }
}

impl<S: Source> Iterator for DataRanges<S> {
    type Item = Result<Range<u64>, Error<S::Error>>;

    fn next(&mut self) -> Option<Self::Item> {
        for run in self.runs.iter_mut().flatten() {
            match run {
                Ok(run) if matches!(run.kind(), ByteRunKind::Written { .. }) => {
                    self.found.get_or_insert(run.offset()..run.end()).end = run.end();
                }
                Ok(_) if self.found.is_some() => break,
                Ok(_) => {}
                Err(error) => self.error = Some(error),
            }
        }
        self.found.take().map(Ok).or_else(|| self.error.take().map(Err))
    }
}

impl<S: Source> FusedIterator for DataRanges<S> {}
