//! The errno that Linux gives for each error.

use super::{Error, Fault, RequestError, Structure, Unsupported};

const ENOENT: i32 = 2;
const EIO: i32 = 5;
const ENOMEM: i32 = 12;
const ENOTDIR: i32 = 20;
const EISDIR: i32 = 21;
const EINVAL: i32 = 22;
const EFBIG: i32 = 27;
const ERANGE: i32 = 34;
const ENAMETOOLONG: i32 = 36;
const ELOOP: i32 = 40;
const EBADMSG: i32 = 74;
const EOPNOTSUPP: i32 = 95;
const ESTALE: i32 = 116;
const EUCLEAN: i32 = 117;
const ENOKEY: i32 = 126;

impl<E> Error<E> {
    /// The errno that Linux's ext4 driver returns for such an error. The number is positive, and is the
    /// one that Linux uses on x86, Arm and RISC-V, whatever the host system.
    ///
    /// | error | errno |
    /// |---|---|
    /// | the source fails, for whatever reason, or ends early | `EIO` |
    /// | a wrong checksum | `EBADMSG`, which ext4 calls `EFSBADCRC` |
    /// | other corruption | `EUCLEAN`, which ext4 calls `EFSCORRUPTED`; in the superblock, `EINVAL` |
    /// | a path that cannot be resolved | `ENOENT`, `ENOTDIR`, `ELOOP` or `ENAMETOOLONG` |
    /// | an inode number that is free or out of range | `ESTALE`, as for a file handle |
    /// | reading a directory; an encrypted file | `EISDIR`; `ENOKEY` |
    /// | a file above the caller's limit; an xattr too large for the buffer | `EFBIG`; `ERANGE` |
    /// | a name that cannot be casefolded; [`Unsupported::TooMuchMetadata`] | `EOPNOTSUPP`; `ENOMEM` |
    /// | any other request, and an image that `mount` would refuse | `EINVAL` |
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// const ENOENT: i32 = 2;
    /// assert_eq!(fs.file("/missing").unwrap_err().errno(), ENOENT);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(alias("raw_os_error", "fuse"))]
    #[must_use]
    pub fn errno(&self) -> i32 {
        use {RequestError::*, Unsupported::*};

        match self {
            Self::Source { .. } | Self::Truncated { .. } => EIO,
            Self::Damaged(damage) => match (damage.fault(), damage.structure()) {
                (Fault::Unreadable, _) => EIO,
                (Fault::Checksum { .. }, _) => EBADMSG,
                (_, Structure::Superblock) => EINVAL,
                _ => EUCLEAN,
            },
            Self::Unsupported(what) => match what {
                Encrypted { .. } => ENOKEY,
                Casefold { .. } | Encoding { .. } => EOPNOTSUPP,
                ShortRead { .. } => EIO,
                TooMuchMetadata { .. } => ENOMEM,
                Empty | Foreign(_) | Unrecognised | Features { .. } | JournalFeatures { .. } => {
                    EINVAL
                }
            },
            Self::Request(request) => match request {
                NotFound { .. } => ENOENT,
                NotADirectory { .. } => ENOTDIR,
                LinkLoop { .. } => ELOOP,
                NameTooLong { .. } => ENAMETOOLONG,
                NoSuchInode { .. } | InodeNotInUse { .. } => ESTALE,
                IsADirectory { .. } => EISDIR,
                TooLarge { .. } => EFBIG,
                BufferTooSmall { .. } => ERANGE,
                _ => EINVAL,
            },
        }
    }
}
