//! The fields of the superblock that programs show or act on.

use super::Filesystem;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::inode::Timestamp;
use crate::source::Source;
use crate::volume::Superblock;
use crate::volume::raw::RawSuperblock;

/// A filesystem's label, times, features, layout and recorded errors, from [`Filesystem::superblock`].
///
/// The UUID, block size, block count and inode count are on the [`Filesystem`] itself. For free space,
/// use [`Filesystem::usage`], because the superblock's counts may be out of date.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let superblock = fs.superblock()?;
/// println!("label: {}", superblock.label().escape_ascii());
/// assert!(superblock.feature_names().any(|name| name == "metadata_csum"));
/// assert!(superblock.created() <= superblock.written());
/// assert_eq!((superblock.inode_size(), superblock.journal_inode()), (256, None));
/// assert_eq!((superblock.mount_count(), superblock.error_count()), (1, 0));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct SuperblockInfo {
    raw: RawSuperblock,
    parsed: Superblock,
}

debug_fields!(SuperblockInfo, |info| { label: format_args!("\"{}\"", info.label().escape_ascii()) });

impl<S: Source> Filesystem<S> {
    /// Reads the superblock (primary or backup) that was used to open the filesystem, as it is after any
    /// journal replay. Needs no heap.
    ///
    /// # Errors
    ///
    /// If the superblock can no longer be read, or has become corrupt.
    #[doc(alias("dumpe2fs", "label"))]
    pub fn superblock(&self) -> Result<SuperblockInfo, Error<S::Error>> {
        let parsed = self.superblock;
        Ok(SuperblockInfo { raw: parsed.read_all_fields(&self.source)?, parsed })
    }
}

impl SuperblockInfo {
    /// The volume label: up to 16 bytes, and often empty. Escape it before you print it.
    #[doc(alias = "s_volume_name")]
    #[must_use]
    pub fn label(&self) -> &[u8] {
        before_nul(&self.raw.volume_name)
    }

    /// The directory where the filesystem was last mounted: up to 64 bytes, or empty if unknown. Escape
    /// it before you print it.
    #[doc(alias = "s_last_mounted")]
    #[must_use]
    pub fn last_mount_point(&self) -> &[u8] {
        before_nul(&self.raw.last_mounted)
    }

    /// When the filesystem was created. Like the superblock's other times, `None` if it was never set.
    #[doc(alias = "s_mkfs_time")]
    #[must_use]
    pub fn created(&self) -> Option<Timestamp> {
        Timestamp::from_superblock(self.raw.mkfs_time, self.raw.mkfs_time_hi)
    }

    /// When the filesystem was last mounted for writing.
    #[doc(alias = "s_mtime")]
    #[must_use]
    pub fn mounted(&self) -> Option<Timestamp> {
        Timestamp::from_superblock(self.raw.mtime, self.raw.mtime_hi)
    }

    /// When the superblock was last written.
    #[doc(alias = "s_wtime")]
    #[must_use]
    pub fn written(&self) -> Option<Timestamp> {
        Timestamp::from_superblock(self.raw.wtime, self.raw.wtime_hi)
    }

    /// When `e2fsck` last checked the filesystem.
    #[doc(alias = "s_lastcheck")]
    #[must_use]
    pub fn checked(&self) -> Option<Timestamp> {
        Timestamp::from_superblock(self.raw.lastcheck, self.raw.lastcheck_hi)
    }

    /// The number of mounts since the last `e2fsck` (`s_mnt_count`).
    #[must_use]
    pub fn mount_count(&self) -> u16 {
        self.raw.mnt_count.get()
    }

    /// The number of mounts after which `e2fsck` is due (`s_max_mnt_count`), or `None` if there is no
    /// limit.
    #[must_use]
    pub fn max_mount_count(&self) -> Option<u16> {
        u16::try_from(self.raw.max_mnt_count.get()).ok().filter(|&count| count > 0)
    }

    /// The names of the enabled features, spelled and ordered as `dumpe2fs` prints them. An unknown flag
    /// appears only in the raw feature words, such as [`compat_features`](Self::compat_features).
    pub fn feature_names(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.parsed.features.names()
    }

    /// `s_feature_compat`: the features that any driver may ignore.
    #[must_use]
    pub fn compat_features(&self) -> u32 {
        self.parsed.features.words()[0]
    }

    /// `s_feature_incompat`: the features that every driver must know.
    #[must_use]
    pub fn incompat_features(&self) -> u32 {
        self.parsed.features.words()[1]
    }

    /// `s_feature_ro_compat`: the features that a driver must know in order to write.
    #[must_use]
    pub fn ro_compat_features(&self) -> u32 {
        self.parsed.features.words()[2]
    }

    /// The size of an on-disk inode, in bytes (`s_inode_size`).
    #[must_use]
    pub fn inode_size(&self) -> u32 {
        self.parsed.inode_len as u32
    }

    /// The number of blocks in each block group. The last group may have fewer.
    #[must_use]
    pub fn blocks_per_group(&self) -> u32 {
        self.parsed.blocks_per_group
    }

    /// The number of inodes in each block group.
    #[must_use]
    pub fn inodes_per_group(&self) -> u32 {
        self.parsed.inodes_per_group
    }

    /// The unit of allocation, in bytes. Without `bigalloc`, it is the block size.
    #[must_use]
    pub fn cluster_size(&self) -> u64 {
        self.parsed.cluster_size
    }

    /// The journal's inode number, or `None` if there is no journal or it is on an external device.
    #[must_use]
    pub fn journal_inode(&self) -> Option<u32> {
        Some(self.parsed.journal_inode()).filter(|&inode| inode != 0)
    }

    /// The number of errors that Linux has recorded since the last `e2fsck` (`s_error_count`).
    #[must_use]
    pub fn error_count(&self) -> u32 {
        self.raw.error_record.error_count.get()
    }

    /// The first error that Linux has recorded since the last `e2fsck` (`s_first_error_*`).
    #[must_use]
    pub fn first_error(&self) -> Option<RecordedError> {
        let (raw, record) = (&self.raw, &self.raw.error_record);
        Some(RecordedError {
            time: Timestamp::from_superblock(record.first_error_time, raw.first_error_time_hi)?,
            inode: record.first_error_ino.get(),
            block: record.first_error_block.get(),
            function: record.first_error_func,
            line: record.first_error_line.get(),
            code: raw.first_error_errcode,
        })
    }

    /// The most recent error that Linux has recorded since the last `e2fsck` (`s_last_error_*`).
    #[must_use]
    pub fn last_error(&self) -> Option<RecordedError> {
        let (raw, record) = (&self.raw, &self.raw.error_record);
        Some(RecordedError {
            time: Timestamp::from_superblock(record.last_error_time, raw.last_error_time_hi)?,
            inode: record.last_error_ino.get(),
            block: record.last_error_block.get(),
            function: record.last_error_func,
            line: record.last_error_line.get(),
            code: raw.last_error_errcode,
        })
    }
}

/// An error that Linux detected while the filesystem was mounted, and recorded in the superblock.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// if let Some(error) = fs.superblock()?.last_error() {
///     let function = error.function().escape_ascii();
///     println!("{function}:{} failed for inode {:?}", error.line(), error.inode());
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RecordedError {
    time: Timestamp,
    inode: u32,
    block: u64,
    function: [u8; 32],
    line: u32,
    code: u8,
}

debug_fields!(RecordedError, |error| {
    time: error.time, function: format_args!("\"{}\"", error.function().escape_ascii()), line: error.line
});

/// The errno names for Linux's `EXT4_ERR_*` codes, starting at code 2. Code 1 stands for any other
/// errno.
const ERRNO_NAMES: &str = "EIO ENOMEM EFSBADCRC EFSCORRUPTED ENOSPC ENOKEY EROFS EFBIG EEXIST ERANGE \
                           EOVERFLOW EBUSY ENOTDIR ENOTEMPTY ESHUTDOWN EFAULT";

impl RecordedError {
    /// When the error occurred.
    #[must_use]
    pub const fn time(&self) -> Timestamp {
        self.time
    }

    /// The inode involved in the error, if any.
    #[must_use]
    pub fn inode(&self) -> Option<u32> {
        Some(self.inode).filter(|&inode| inode != 0)
    }

    /// The block involved in the error, if any.
    #[must_use]
    pub fn block(&self) -> Option<u64> {
        Some(self.block).filter(|&block| block != 0)
    }

    /// The name of the kernel function that reported the error: up to 32 bytes. Escape it before you
    /// print it.
    #[must_use]
    pub fn function(&self) -> &[u8] {
        before_nul(&self.function)
    }

    /// The line number in the kernel source file at which the error was reported.
    #[must_use]
    pub const fn line(&self) -> u32 {
        self.line
    }

    /// The name of the error's errno, such as `EIO` or `EFSCORRUPTED`. Linux before 5.6 did not record
    /// it.
    #[must_use]
    pub fn errno_name(&self) -> Option<&'static str> {
        ERRNO_NAMES.split(' ').nth(self.code.checked_sub(2)?.into())
    }
}

/// Returns a text field up to its first NUL byte, or the whole field if it has no NUL.
fn before_nul(field: &[u8]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap_or_default()
}
