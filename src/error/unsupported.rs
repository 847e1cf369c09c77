//! Input that may be valid, but that this crate does not read.

use core::fmt;

mod foreign;

pub use foreign::Foreign;

use super::PathComponent;

/// A format or feature that this crate does not read. Each message suggests a remedy.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Unsupported {
    /// The source has no bytes at all.
    #[error(
        "the image is empty (0 bytes); check the file, the offset and how the image was copied"
    )]
    Empty,
    /// The source is recognisably something other than an ext2, ext3 or ext4 filesystem.
    #[error("this is {}; {}", .0, .0.remedy())]
    Foreign(Foreign),
    /// The source is neither an ext filesystem nor anything [`Foreign`] lists.
    #[error(
        "this is not an ext2, ext3 or ext4 filesystem: there is no superblock at byte 1024; \
         give the filesystem's offset, or if it is damaged, open it by a backup superblock"
    )]
    Unrecognised,
    /// The superblock has incompatible feature flags that this crate does not know.
    #[error(
        "the filesystem uses the unsupported incompat feature {}, which may change how its data \
         is laid out; read it with the system that made it, or turn the feature off there",
        FeatureNames(*.flags)
    )]
    #[non_exhaustive]
    Features {
        /// The unknown bits of `s_feature_incompat`.
        flags: u32,
    },
    /// The contents or names are encrypted. The inode's blocks can still be mapped.
    #[error(
        "inode {inode} is encrypted: its blocks can be mapped, but to read it, \
         mount the filesystem and supply the key"
    )]
    #[non_exhaustive]
    Encrypted {
        /// The inode's number.
        inode: u32,
    },
    /// A casefolded directory has no name with exactly the requested bytes. Telling whether one of its
    /// names matches after casefolding requires the Cargo feature `unicode`.
    #[error(
        "directory inode {directory} ignores case, and may hold {name} in another spelling; \
         to find out, build with the feature `unicode`"
    )]
    #[non_exhaustive]
    Casefold {
        /// The directory's inode number.
        directory: u32,
        /// The name that was looked up.
        name: PathComponent,
    },
    /// The journal has feature flags that this crate does not know.
    #[error(
        "the journal uses unsupported features (incompat {incompat:#x}, ro-compat {ro_compat:#x}); \
         recover it with the system that wrote it, or read the image without replaying it"
    )]
    #[non_exhaustive]
    JournalFeatures {
        /// The unknown bits of the journal's `s_feature_incompat`.
        incompat: u32,
        /// The journal's `s_feature_ro_compat`, in which no bit is known.
        ro_compat: u32,
    },
    /// [`Source::fetch`](crate::Source::fetch) returned only part of a block, though the image does not
    /// end there.
    #[error(
        "the source gave a short read, {available} of {length} bytes at byte {offset}, though it \
         has more: if its buffers are too small, make each hold a block; if it reads in pieces, \
         pass it through `Positioned`"
    )]
    #[non_exhaustive]
    ShortRead {
        /// The byte offset of the read.
        offset: u64,
        /// The number of bytes requested.
        length: usize,
        /// The number of bytes that the source returned.
        available: usize,
    },
    /// A single call in the async `remote` module would have to keep too much of the image in memory.
    #[error("the call needs more than {limit} bytes of metadata at once; use the blocking reader")]
    #[non_exhaustive]
    TooMuchMetadata {
        /// The most bytes that one call may keep in memory.
        limit: u64,
    },
    /// A casefolded directory has no name with exactly the requested bytes, and the filesystem's
    /// `s_encoding` is not UTF-8, so names cannot be casefolded.
    #[error(
        "directory inode {directory} is casefolded with an unknown s_encoding, \
         so a name is found only as it is stored"
    )]
    #[non_exhaustive]
    Encoding {
        /// The directory's inode number.
        directory: u32,
    },
}

/// Incompat flags in hexadecimal, each with its name where e2fsprogs has one.
struct FeatureNames(u32);

impl fmt::Display for FeatureNames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flags = (0..32).map(|bit| 1_u32 << bit).filter(|flag| self.0 & flag != 0);
        for (position, flag) in flags.enumerate() {
            let separator = if position == 0 { "" } else { " and " };
            let name = match flag {
                0x1 => " (compression)",
                0x1000 => " (dirdata)",
                _ => "",
            };
            write!(f, "{separator}{flag:#x}{name}")?;
        }
        Ok(())
    }
}
