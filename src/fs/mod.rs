//! A whole filesystem: from a path or an inode number to a file's metadata, names and bytes.
//!
//! Start with [`Filesystem`], which finds an [`Inode`]. For an inode, [`Metadata`] holds the `stat`
//! fields, a [`Reader`] reads the contents, [`DirEntries`] lists a directory, and [`Inode::tree`]
//! returns the extent tree (see the [`tree`](crate::tree) module). [`SuperblockInfo`], [`Usage`] and
//! [`Tables`] describe the filesystem itself.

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

/// An ext2, ext3 or ext4 filesystem, opened for reading.
///
/// A `Filesystem` holds only its source and the superblock's fields, needs no heap, and can be shared
/// between threads if its source can. Group descriptors and inodes are read and verified on demand, so a
/// corrupt one affects only the operations that depend on it.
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
    /// This method needs no heap, and does not replay the journal. Where you can, use `journal::open`,
    /// which replays it in memory. Otherwise, check [`needs_recovery`](Self::needs_recovery) to learn
    /// whether files may be out of date.
    ///
    /// # Errors
    ///
    /// [`Error::Unsupported`] says what the source holds instead, or which feature is unknown.
    /// Otherwise the superblock is damaged or cannot be read.
    pub fn open(source: S) -> Result<Self, Error<S::Error>> {
        Ok(Self { superblock: Superblock::read(&source, true)?, source })
    }

    /// Like [`open`](Self::open), but ignores checksum mismatches in every structure, from the
    /// superblock to the extent tree nodes. All other checks still apply. Intended for recovery tools.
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

    /// Whether the journal may hold changes that have not been checkpointed, as in a snapshot of a
    /// running system. Results may then be out of date. After `journal::open` has replayed the changes,
    /// this returns false, unless damage prevented some of them from being replayed.
    #[must_use]
    pub const fn needs_recovery(&self) -> bool {
        self.superblock.features.has(Feature::NEEDS_RECOVERY)
    }

    /// The underlying source, for reading the physical blocks that a run refers to.
    #[must_use]
    pub const fn source(&self) -> &S {
        &self.source
    }

    /// Consumes the filesystem and returns its source.
    #[must_use]
    pub fn into_source(self) -> S {
        self.source
    }

    /// Reads an inode by number, even a [special inode](Self::role_of) such as the journal. For a
    /// directory entry's inode, use [`inode_of`](Self::inode_of), which makes more checks.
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

    /// Whether `s_state` in the superblock marks the filesystem as clean.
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
    #[doc(alias = "EXT4_VALID_FS")]
    pub const fn is_marked_clean(&self) -> bool {
        self.superblock.state & RawSuperblock::CLEAN != 0
    }

    /// Whether `s_state` records that Linux has detected errors, and `e2fsck` has not run since.
    #[must_use]
    #[doc(alias = "EXT4_ERROR_FS")]
    pub const fn has_recorded_errors(&self) -> bool {
        self.superblock.state & RawSuperblock::HAS_ERRORS != 0
    }

    /// Counts the filesystem's blocks that are fully present in a possibly truncated source, by binary
    /// search. A block whose read fails counts as present.
    pub(crate) fn blocks_present(&self) -> u64 {
        let geometry = self.geometry();
        let (mut enough, mut too_many) = (0, geometry.block_count() + 1);
        // Most images are complete, so try the full block count first.
        let mut count = geometry.block_count();
        while count > enough {
            // Probe the last of the first `count` blocks that comes from the image. Blocks that
            // fast-commit replay synthesized in memory are readable even if the image lacks them.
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

    /// Opens the filesystem using a backup of its superblock and group descriptors, for an image whose
    /// first blocks are damaged.
    ///
    /// You need not know the block size or the group size. The usual locations are tried first, with a
    /// few thousand reads at most. If no backup there gives a readable root inode, or the backup may be
    /// stale, more locations are tried: up to 262,144, and as many again under `sparse_super2`. Failed
    /// reads are skipped.
    ///
    /// Linux does not keep backups up to date. A primary group descriptor is therefore still used if its
    /// checksum is valid and it agrees with its backup on the locations of the bitmaps and inode table.
    /// In the other groups, bitmaps are not verified, and inodes are also looked for in the parts of the
    /// inode table that the backup marks as unused. A backup also does not record whether the journal
    /// needs recovery.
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

    /// Like [`open_by_backup`](Self::open_by_backup), but ignores checksum mismatches in every
    /// structure.
    ///
    /// # Errors
    ///
    /// As for [`open_by_backup`](Self::open_by_backup).
    pub fn open_by_backup_ignoring_checksums(source: S) -> Result<Self, Error<S::Error>> {
        // Still prefer a backup with a valid checksum.
        let superblock = find_backup(&source, true).or_else(|_| find_backup(&source, false))?;
        Ok(Self { superblock: Superblock { verifies: false, ..superblock }, source })
    }

    /// The block group of the backup superblock that was used to open the filesystem, or `None` if the
    /// primary superblock was used.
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
