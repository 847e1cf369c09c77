//! The way from an image to an inode: by its number, or by its path.

mod resolve;

use core::ops::RangeBounds;

use crate::debug::debug_fields;
use crate::error::{Error, RequestError};
use crate::geometry::Geometry;
use crate::inode::{Inode, InodeSlot, Inodes};
use crate::run::half_open;
use crate::source::{FullRead, Source};
use crate::volume::{Feature, Group, Superblock};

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
    source: S,
    superblock: Superblock,
}

debug_fields!(Filesystem<S>, |fs| { geometry: fs.superblock.geometry, inode_count: fs.superblock.inode_count });

impl<S: Source> Filesystem<S> {
    /// Opens the filesystem that starts at byte 0 of `source`, with one read.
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

    /// The inode with this number.
    ///
    /// # Errors
    ///
    /// [`RequestError::NoSuchInode`] or [`RequestError::InodeNotInUse`]; or if the inode or its
    /// group's descriptor is damaged or cannot be read.
    pub fn inode(&self, number: u32) -> Result<Inode<&S>, Error<S::Error>> {
        let (source, superblock) = (&self.source, &self.superblock);
        if !(1..=superblock.inode_count).contains(&number) {
            return Err(
                RequestError::NoSuchInode { inode: number, count: superblock.inode_count }.into()
            );
        }
        let not_in_use = || Err(RequestError::InodeNotInUse { inode: number }.into());
        let (group, index) = (
            (number - 1) / superblock.inodes_per_group,
            (number - 1) % superblock.inodes_per_group,
        );
        let group = Group::read(source, superblock, group).map_err(|error| match error {
            Error::Damaged(damage) => damage.in_inode(number).into(),
            other => other,
        })?;
        if index >= group.initialised {
            return not_in_use();
        }
        let offset = group.inode_offset(superblock, index);
        let bytes = FullRead::fetch(source, offset, superblock.inode_len)?;
        let slot = InodeSlot::new(bytes.get(), number, offset, superblock);
        if !slot
            .is_in_use(|| group.read_bitmap(source, superblock).map(|bitmap| bitmap.has(index)))?
        {
            return not_in_use();
        }
        Ok(Inode { source, parsed: slot.verify()? })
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
    /// running system. They are not replayed, so answers may be out of date.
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
