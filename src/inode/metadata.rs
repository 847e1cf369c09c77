//! An inode's `stat` metadata: permissions, owner and timestamps.

use core::mem::offset_of;

use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

use super::raw::{RawInode, RawInodeExtra, RawStat};
use super::{FileFlag, FileKind, Inode, ParsedInode, Storage};
use crate::error::Error;
use crate::layout::{join_u32, join_u64, part, read_padded};
use crate::source::{FullRead, Source};

const NANOSECONDS_PER_SECOND: u32 = 1_000_000_000;

/// An inode's permissions, owner and times, from [`Inode::metadata`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Metadata {
    permissions: u16,
    uid: u32,
    gid: u32,
    link_count: u16,
    flags: u32,
    project_id: u32,
    sector_count: u64,
    device: Option<(u32, u32)>,
    accessed: Timestamp,
    modified: Timestamp,
    changed: Timestamp,
    created: Option<Timestamp>,
}

/// A timestamp from an inode or the superblock.
///
/// Inode timestamps range from 1901 to 2446, but a 128-byte inode stores only whole seconds up to
/// 2038. Superblock timestamps are whole seconds from 1970 on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp {
    seconds: i64,
    nanoseconds: u32,
}

impl<S: Source> Inode<S> {
    /// The inode's permissions, owner and timestamps. Does no I/O, unless the inode came from a
    /// [scan](crate::Inodes).
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let metadata = fs.file("/sparse")?.metadata()?;
    /// assert_eq!((metadata.permissions(), metadata.uid(), metadata.link_count()), (0o644, 0, 1));
    /// assert!(metadata.created().is_some_and(|created| created <= metadata.modified()));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the inode cannot be read again.
    #[doc(alias("stat", "statx", "getattr"))]
    pub fn metadata(&self) -> Result<Metadata, Error<S::Error>> {
        let Self { source, parsed, stat } = self;
        let read = || {
            FullRead::fetch(source, parsed.offset, parsed.length())
                .map(|bytes| RawStat::of(bytes.as_ref()))
        };
        Ok(Metadata::parse(&stat.map_or_else(read, Ok)?, parsed))
    }
}

impl Metadata {
    fn parse(RawStat { front, high_halves, extra }: &RawStat, inode: &ParsedInode) -> Self {
        let mut raw: RawInode = read_padded(front);
        raw.as_mut_bytes()[offset_of!(RawInode, blocks_hi)..][..8].copy_from_slice(high_halves);
        let (extra_bytes, extra_len) = (extra.as_bytes(), usize::from(extra.extra_isize.get()));
        // Only the first `i_extra_isize` bytes of the extra fields exist; the bytes after them belong
        // to in-inode xattrs. So treat any later fields as zero.
        let extra: RawInodeExtra = read_padded(part(extra_bytes, ..extra_len));
        let has_creation_time = extra_len > offset_of!(RawInodeExtra, crtime);
        let is_device = matches!(inode.kind, FileKind::CharDevice | FileKind::BlockDevice);
        raw.flags.set(inode.flags.0);
        let is_inline_file = (inode.kind, inode.storage) == (FileKind::Regular, Storage::Inline);
        Self {
            project_id: if inode.format.has_projects() { extra.projid.get() } else { 0 },
            sector_count: raw.sector_count(inode.format.has_huge_files(), inode.geometry)
                + if is_inline_file { inode.size.div_ceil(512) } else { 0 },
            permissions: raw.mode.get() & 0o7777,
            uid: join_u32(raw.uid_lo, raw.uid_hi),
            gid: join_u32(raw.gid_lo, raw.gid_hi),
            link_count: raw.links_count.get(),
            flags: inode.flags.0,
            device: is_device.then(|| device_number(read_padded(inode.i_block()))),
            accessed: Timestamp::new(raw.atime, extra.atime_extra),
            modified: Timestamp::new(raw.mtime, extra.mtime_extra),
            changed: Timestamp::new(raw.ctime, extra.ctime_extra),
            created: has_creation_time.then(|| Timestamp::new(extra.crtime, extra.crtime_extra)),
        }
    }

    /// The low 12 bits of the mode: read, write and execute, sticky, set-group-ID and set-user-ID.
    #[must_use]
    pub const fn permissions(&self) -> u16 {
        self.permissions
    }

    /// The owner's user ID.
    #[must_use]
    pub const fn uid(&self) -> u32 {
        self.uid
    }

    /// The group ID.
    #[must_use]
    pub const fn gid(&self) -> u32 {
        self.gid
    }

    /// The number of hard links. It is 1 for a directory with too many subdirectories to count.
    #[must_use]
    pub const fn link_count(&self) -> u16 {
        self.link_count
    }

    /// `i_projid`: the project that quotas charge the file to, or 0.
    #[must_use]
    pub const fn project_id(&self) -> u32 {
        self.project_id
    }

    /// `st_blocks`: the space used by the file's data, tree nodes and xattrs, in 512-byte units. As
    /// in Linux, inline data counts too, so that tools do not mistake the file for a sparse one.
    #[doc(alias("st_blocks", "i_blocks"))]
    #[must_use]
    pub const fn sector_count(&self) -> u64 {
        self.sector_count
    }

    /// Whether `flag` is set in the inode's `i_flags`.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// assert!(!fs.file("/sparse")?.metadata()?.has(ext4_extents::FileFlag::NoDump));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub const fn has(&self, flag: FileFlag) -> bool {
        self.flags & flag as u32 != 0
    }

    /// The raw `i_flags`, with the same bit values as `FS_IOC_GETFLAGS`. Use [`has`](Self::has) to
    /// test one flag by name.
    #[must_use]
    pub const fn flags(&self) -> u32 {
        self.flags
    }

    /// The major and minor number of a character or block device.
    #[doc(alias = "rdev")]
    #[must_use]
    pub const fn device(&self) -> Option<(u32, u32)> {
        self.device
    }

    /// When the contents were last read.
    #[doc(alias = "atime")]
    #[must_use]
    pub const fn accessed(&self) -> Timestamp {
        self.accessed
    }

    /// When the contents were last written.
    #[doc(alias = "mtime")]
    #[must_use]
    pub const fn modified(&self) -> Timestamp {
        self.modified
    }

    /// When the contents or the metadata last changed.
    #[doc(alias = "ctime")]
    #[must_use]
    pub const fn changed(&self) -> Timestamp {
        self.changed
    }

    /// When the file was created; `None` if the inode is too small to store `i_crtime`.
    #[doc(alias("crtime", "btime"))]
    #[must_use]
    pub const fn created(&self) -> Option<Timestamp> {
        self.created
    }
}

/// Decodes a device's major and minor number from the first two words of `i_block`.
///
/// If each number fits in a byte, both are in the first word. Otherwise the first word is zero, and
/// the second holds the 12-bit major between the low and high bits of the minor.
fn device_number(words: [U32; 2]) -> (u32, u32) {
    match words.map(u32::from) {
        [0, wide] => (wide >> 8 & 0xFFF, wide & 0xFF | wide >> 20 << 8),
        [narrow, _] => (narrow >> 8 & 0xFF, narrow & 0xFF),
    }
}

impl Timestamp {
    /// Decodes an inode timestamp from its signed `seconds` field and its `*_extra` field. The low
    /// two bits of `extra` add multiples of 2^32 seconds. The other bits are nanoseconds, which can
    /// exceed one second in a corrupt inode.
    fn new(seconds: U32, extra: U32) -> Self {
        let (epochs, nanoseconds) = (i64::from(extra.get() & 3), extra.get() >> 2);
        let seconds = i64::from(seconds.get().cast_signed()) + (epochs << 32);
        Self {
            seconds: seconds + i64::from(nanoseconds / NANOSECONDS_PER_SECOND),
            nanoseconds: nanoseconds % NANOSECONDS_PER_SECOND,
        }
    }

    /// Decodes a superblock timestamp, an unsigned 40-bit count of seconds. `None` for 0, which means
    /// never.
    pub(crate) fn from_superblock(low: U32, high: u8) -> Option<Self> {
        let seconds = join_u64(low, high).cast_signed();
        (seconds != 0).then_some(Self { seconds, nanoseconds: 0 })
    }

    /// Whole seconds since the start of 1970, UTC; negative before it.
    #[must_use]
    pub const fn seconds(&self) -> i64 {
        self.seconds
    }

    /// The fractional part of the timestamp in nanoseconds, always below 1,000,000,000.
    #[must_use]
    pub const fn nanoseconds(&self) -> u32 {
        self.nanoseconds
    }

    /// Converts to a `SystemTime`, for example for `std::fs::FileTimes`. `None` if this platform
    /// cannot represent the timestamp.
    #[cfg(feature = "std")]
    #[must_use]
    pub fn to_system_time(self) -> Option<std::time::SystemTime> {
        use std::time::{Duration, UNIX_EPOCH};

        let distance = Duration::from_secs(self.seconds.unsigned_abs());
        let second = if self.seconds < 0 {
            UNIX_EPOCH.checked_sub(distance)
        } else {
            UNIX_EPOCH.checked_add(distance)
        };
        second?.checked_add(Duration::from_nanos(self.nanoseconds.into()))
    }
}
