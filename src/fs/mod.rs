//! A whole filesystem: from a path or an inode number to a file's metadata, names and bytes.
//!
//! Start at [`Filesystem`], which gives an [`Inode`]. From there, [`Metadata`] is what `stat` gives, a
//! [`Reader`] reads the contents, [`DirEntries`] lists a directory, and [`Inode::tree`] leads to the
//! module [`tree`](crate::tree). [`SuperblockInfo`], [`Usage`] and [`Tables`] describe the filesystem itself.

mod ancestors;
mod attributes;
#[cfg(feature = "alloc")]
mod bulk;
#[cfg(feature = "alloc")]
mod canonical;
mod naming;
mod overhead;
mod paths;
mod resolve;
mod role;
mod superblock_info;
mod tables;
mod usage;
#[cfg(feature = "alloc")]
mod walk;

pub use crate::attribute::{Attribute, Attributes};
pub use crate::dir::{DirEntries, DirEntry};
#[cfg(feature = "alloc")]
pub use crate::file::SharedReader;
pub use crate::file::{DataRanges, Reader, SalvageReader};
pub use crate::inode::{
    FileFlag, FileKind, Inode, Inodes, Metadata, ScanError, Storage, Timestamp,
};
pub use crate::volume::{BlockBitmap, Table, TableKind};
#[cfg(feature = "alloc")]
pub(crate) use bulk::{Batch, FileQueue, Part};
#[cfg(feature = "alloc")]
pub use bulk::{BulkReader, FilePiece, PieceData};
#[cfg(feature = "alloc")]
pub(crate) use canonical::CanonicalPath;
pub(crate) use naming::ONE_NAME;
pub(crate) use resolve::Resolver;
pub use role::InodeRole;
pub use superblock_info::{RecordedError, SuperblockInfo};
pub use tables::Tables;
pub use usage::Usage;
#[cfg(feature = "alloc")]
pub use walk::{DirWalk, DirWalkEntry, DirWalkError};
#[cfg(feature = "alloc")]
pub(crate) use walk::{Listing, Trail};

use core::ops::RangeBounds;

use crate::debug::debug_fields;
use crate::error::{Error, RequestError, Unsupported};
use crate::geometry::Geometry;
use crate::ranges::half_open;
use crate::source::Source;
use crate::volume::raw::RawSuperblock;
use crate::volume::{Feature, ROOT_INODE, Superblock};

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

    /// The UUID. The label and the other fields are in the [`superblock`](Self::superblock).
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

    /// The inode with this number, even if it is one of the filesystem's [own](Self::role_of). For a
    /// directory entry's inode, use [`inode_of`](Self::inode_of), which checks more.
    ///
    /// # Errors
    ///
    /// [`NoSuchInode`](crate::RequestError::NoSuchInode) or
    /// [`InodeNotInUse`](crate::RequestError::InodeNotInUse); or if the inode or its group's
    /// descriptor is damaged or cannot be read.
    #[doc(alias = "iget")]
    pub fn inode(&self, number: u32) -> Result<Inode<&S>, Error<S::Error>> {
        Inode::read(&self.source, &self.superblock, number, &mut None, None)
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

    /// How many of the filesystem's blocks the source has in full, found by bisection. A block that
    /// cannot be read is there all the same.
    pub(crate) fn blocks_present(&self) -> u64 {
        let geometry = self.geometry();
        let (mut enough, mut too_many) = (0, geometry.block_count() + 1);
        // Most images are whole, so that is tried first.
        let mut count = geometry.block_count();
        while count > enough {
            // A made-up block can be read even if the image lacks it.
            let mut ends = (1..=count).map(|count| geometry.offset_of(count) - 1);
            let end = ends.rfind(|&end| !self.source.is_synthesized(end)).unwrap_or(0);
            let last_byte = self.source.fetch(end, 1);
            *if last_byte.is_ok_and(|byte| byte.as_ref().is_empty()) {
                &mut too_many
            } else {
                &mut enough
            } = count;
            count = enough.midpoint(too_many);
        }
        enough
    }

    /// Opens the filesystem by a backup of its superblock and group descriptors. This is for an
    /// image whose first blocks are damaged.
    ///
    /// Neither the block size nor the group size need be known. The usual places are tried first,
    /// with a few thousand reads at most. If no backup there leads to the root directory, or it may
    /// be stale, more places are tried: up to 262,144, and as many again under `sparse_super2`.
    /// Reads that fail are passed over.
    ///
    /// Linux does not keep backups up to date. A primary descriptor is therefore still used where
    /// its checksum is right and it places the tables as its backup does. In the other groups,
    /// bitmaps are not verified, and inodes are also looked for where the backup says that there
    /// are none. A backup does not know whether the journal needs recovery either.
    ///
    /// ```no_run
    /// # #[cfg(feature = "std")] {
    /// use ext4_extents::Filesystem;
    ///
    /// let file = std::fs::File::open("damaged.img")?;
    /// let fs = Filesystem::open(&file).or_else(|_| Filesystem::open_by_backup(&file))?;
    /// if let Some(group) = fs.backup_group() {
    ///     eprintln!("using the backup superblock in group {group}");
    /// }
    /// # }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If there is no usable backup: the first read that failed, [`Error::Unsupported`] if the
    /// source is recognisably something else, or [`RequestError::NoBackup`].
    pub fn open_by_backup(source: S) -> Result<Self, Error<S::Error>> {
        Ok(Self { superblock: find_backup(&source, true)?, source })
    }

    /// As [`open_by_backup`](Self::open_by_backup), but accepting any structure whose only fault
    /// is its checksum.
    ///
    /// # Errors
    ///
    /// As for [`open_by_backup`](Self::open_by_backup).
    pub fn open_by_backup_ignoring_checksums(source: S) -> Result<Self, Error<S::Error>> {
        // A backup that verifies is still better than one that does not.
        let superblock = find_backup(&source, true).or_else(|_| find_backup(&source, false))?;
        Ok(Self { superblock: Superblock { verifies: false, ..superblock }, source })
    }

    /// The block group whose backup superblock the filesystem was opened by; `None` for the
    /// primary superblock.
    #[must_use]
    pub fn backup_group(&self) -> Option<u32> {
        self.superblock.backup_group.map(u32::from)
    }
}

fn find_backup<S: Source>(source: &S, verifies: bool) -> Result<Superblock, Error<S::Error>> {
    let leads_to_root =
        |&superblock: &Superblock| Filesystem { source, superblock }.inode(ROOT_INODE).is_ok();
    Superblock::find_backup(source, verifies, leads_to_root)?.ok_or_else(|| match Superblock::read(
        source, verifies,
    ) {
        Err(Error::Unsupported(what)) if what != Unsupported::Unrecognised => what.into(),
        _ => RequestError::NoBackup.into(),
    })
}
