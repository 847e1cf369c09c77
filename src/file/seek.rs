//! `SEEK_DATA` and `SEEK_HOLE`.

use crate::error::Error;
use crate::inode::Inode;
use crate::source::Source;
use crate::tree::ByteRunKind;

impl<S: Source + Clone> Inode<S> {
    /// The first offset from `offset` on that holds data, as `lseek` with `SEEK_DATA` gives it;
    /// `None` if there is none before the file's end. Unwritten extents count as holes, and a
    /// file without a tree is data throughout.
    ///
    /// Each call starts from the root. To go through a file, use [`data_ranges`](Self::data_ranges).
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
    /// If a node on the way is damaged or cannot be read.
    pub fn next_data(&self, offset: u64) -> Result<Option<u64>, Error<S::Error>> {
        self.next_where(offset, true)
    }

    /// The first offset from `offset` on that lies in a hole, as `lseek` with `SEEK_HOLE` gives
    /// it. The file's end counts as a hole; `None` if `offset` is not before it.
    ///
    /// # Errors
    ///
    /// If a node on the way is damaged or cannot be read.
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
