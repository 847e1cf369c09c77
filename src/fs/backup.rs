//! Opening by a backup superblock.

use super::Filesystem;
use crate::error::{Error, RequestError, Unsupported};
use crate::source::Source;
use crate::volume::{ROOT_INODE, Superblock};

impl<S: Source> Filesystem<S> {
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
