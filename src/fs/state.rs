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
}
