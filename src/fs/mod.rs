//! The way from an image to an inode: by its number, or by its path.

mod ancestors;
mod attributes;
mod backup;
mod naming;
mod resolve;
mod tables;
mod usage;
#[cfg(feature = "alloc")]
mod walk;

pub(crate) use naming::ONE_NAME;
pub(crate) use resolve::Resolver;
pub use tables::Tables;
pub use usage::Usage;
#[cfg(feature = "alloc")]
pub use walk::{DirWalk, DirWalkEntry, DirWalkError};
#[cfg(feature = "alloc")]
pub(crate) use walk::{Listing, Trail};

use core::ops::RangeBounds;

use crate::debug::debug_fields;
use crate::error::Error;
use crate::geometry::Geometry;
use crate::inode::{Inode, Inodes};
use crate::ranges::half_open;
use crate::source::Source;
use crate::volume::raw::RawSuperblock;
use crate::volume::{Feature, Superblock};

/// An ext2, ext3 or ext4 filesystem, opened to find the trees in it.
///
/// It keeps the superblock's fields and nothing else, needs no heap, and can be shared between
/// threads if its source can. Descriptors and inodes are read and verified when they are needed,
/// so a damaged one costs only what depends on it.
///
/// ```
/// # #[cfg(feature = "std")] {
/// use ext4_extents::Filesystem;
///
/// let fs = Filesystem::open(std::fs::File::open("examples/demo.img")?)?;
/// assert_eq!(fs.file("/sparse")?.number(), 12);
/// assert_eq!(fs.inode(12)?.size(), 100_009);
/// # }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Filesystem<S> {
    pub(crate) source: S,
    pub(crate) superblock: Superblock,
}

debug_fields!(Filesystem<S>, |fs| { geometry: fs.superblock.geometry, inode_count: fs.superblock.inode_count });

impl<S: Source> Filesystem<S> {
    /// Opens the filesystem that starts at byte 0 of `source`, with one read.
    ///
    /// This needs no heap, and reads the image as it lies. Where you can, use `journal::open`, which
    /// also replays the journal in memory. Otherwise ask [`needs_recovery`](Self::needs_recovery)
    /// whether files may be out of date.
    ///
    /// # Errors
    ///
    /// [`Error::Unsupported`] says what the source holds instead, or which feature is unknown.
    /// Otherwise the superblock is damaged or cannot be read.
    pub fn open(source: S) -> Result<Self, Error<S::Error>> {
        Ok(Self { superblock: Superblock::read(&source, true)?, source })
    }

    /// As [`open`](Self::open), but accepting any structure whose only fault is its checksum,
    /// from the superblock to the nodes. This is for recovery tools.
    ///
    /// # Errors
    ///
    /// As for [`open`](Self::open).
    pub fn open_ignoring_checksums(source: S) -> Result<Self, Error<S::Error>> {
        Ok(Self { superblock: Superblock::read(&source, false)?, source })
    }

    /// The block size and count.
    #[must_use]
    pub const fn geometry(&self) -> Geometry {
        self.superblock.geometry
    }

    /// The highest inode number.
    #[must_use]
    pub const fn inode_count(&self) -> u32 {
        self.superblock.inode_count
    }

    /// The UUID.
    #[must_use]
    pub const fn uuid(&self) -> [u8; 16] {
        self.superblock.uuid
    }

    /// Whether the journal may hold changes that are not yet in place, as in a snapshot of a
    /// running system. Answers may then be out of date. `journal::open` replays the changes, and
    /// this is false afterwards, unless damage left some of them out.
    #[must_use]
    pub const fn needs_recovery(&self) -> bool {
        self.superblock.features.has(Feature::NEEDS_RECOVERY)
    }

    /// The source, for reading the blocks that a run names.
    #[must_use]
    pub const fn source(&self) -> &S {
        &self.source
    }

    /// Gives the source back.
    #[must_use]
    pub fn into_source(self) -> S {
        self.source
    }
}

impl<S: Source> Filesystem<S> {
    /// The inode with this number.
    ///
    /// # Errors
    ///
    /// [`NoSuchInode`](crate::RequestError::NoSuchInode) or
    /// [`InodeNotInUse`](crate::RequestError::InodeNotInUse); or if the inode or its group's
    /// descriptor is damaged or cannot be read.
    #[doc(alias = "iget")]
    pub fn inode(&self, number: u32) -> Result<Inode<&S>, Error<S::Error>> {
        Inode::read(&self.source, &self.superblock, number, &mut None)
    }

    /// All inodes in use.
    pub fn inodes(&self) -> Inodes<'_, S> {
        self.inodes_in(..)
    }

    /// The inodes in use within a range of numbers. Threads can scan one range each.
    pub fn inodes_in(&self, numbers: impl RangeBounds<u32>) -> Inodes<'_, S> {
        Inodes::new(
            &self.source,
            &self.superblock,
            half_open(&numbers, u64::from(self.superblock.inode_count) + 1),
        )
    }
}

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
