//! The state that the superblock records: cleanly unmounted or not, with errors or without.

use super::Filesystem;
use crate::source::Source;
use crate::volume::raw::RawSuperblock;

impl<S: Source> Filesystem<S> {
    /// Whether the superblock says "clean".
    ///
    /// Without a journal, this is false while the filesystem is mounted, and a copy made then may
    /// be inconsistent in any way. With a journal it stays true, and Linux sets
    /// [`needs_recovery`](Self::needs_recovery) instead. A backup superblock is rarely marked
    /// clean.
    ///
    /// ```
    /// let image = std::fs::read("examples/demo.img")?;
    /// let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// assert!(fs.is_marked_clean() && !fs.has_recorded_errors());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub const fn is_marked_clean(&self) -> bool {
        self.superblock.state & RawSuperblock::CLEAN != 0
    }

    /// Whether Linux has met damage in this filesystem, and `e2fsck` has not run since.
    #[must_use]
    pub const fn has_recorded_errors(&self) -> bool {
        self.superblock.state & RawSuperblock::HAS_ERRORS != 0
    }

    /// How many of the filesystem's blocks the source has in full, found by bisection.
    #[cfg(feature = "alloc")]
    pub(crate) fn blocks_present(&self) -> Result<u64, crate::Error<S::Error>> {
        let geometry = self.geometry();
        let (mut enough, mut too_many) = (0, geometry.block_count() + 1);
        // Most images are whole, so that is tried first.
        let mut count = geometry.block_count();
        while count > enough {
            // A made-up block can be read even if the image lacks it.
            let mut ends = (1..=count).map(|count| geometry.offset_of(count) - 1);
            let end = ends.rfind(|&end| !self.source.is_synthesized(end)).unwrap_or(0);
            let last_byte = crate::source::fetch_some(&self.source, end, 1)?;
            *if last_byte.as_ref().is_empty() { &mut too_many } else { &mut enough } = count;
            count = enough.midpoint(too_many);
        }
        Ok(enough)
    }
}
