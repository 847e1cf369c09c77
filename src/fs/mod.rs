//! The way from an image to an inode: by its number, or by its path.

mod ancestors;
mod attributes;
mod backup;
mod inodes;
mod naming;
mod resolve;
mod state;
mod tables;
mod usage;
#[cfg(feature = "alloc")]
mod walk;

#[cfg(feature = "alloc")]
pub(crate) use naming::ONE_NAME;
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub(crate) use resolve::Resolver;
pub use tables::Tables;
pub use usage::Usage;
#[cfg(feature = "alloc")]
pub use walk::{DirWalk, DirWalkEntry, DirWalkError};
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub(crate) use walk::{Listing, Trail};

use crate::debug::debug_fields;
use crate::error::Error;
use crate::geometry::Geometry;
use crate::source::Source;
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
