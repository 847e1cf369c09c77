//! Input that may be sound, but that this crate does not read.

use core::fmt;

mod foreign;

pub use foreign::Foreign;

use super::PathComponent;

/// Something that this crate does not read. Each message names the way out.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Unsupported {
    /// The source has no bytes at all.
    #[error(
        "the image is empty (0 bytes); check the file, the offset and how the image was copied"
    )]
    Empty,
    /// The source is recognisably something other than an ext2, ext3 or ext4 filesystem.
    #[error("this is {}; {}", .0, .0.way_out())]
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
    /// A directory ignores case, and has no name with these exact bytes. Only the feature
    /// `unicode` can tell whether one of its names is another spelling of them.
    #[error(
        "directory inode {directory} ignores case, and may hold {name} in another spelling; \
         to find out, build with the feature `unicode`"
    )]
    #[non_exhaustive]
    Casefold {
        /// The directory's inode number.
        directory: u32,
        /// The name that was sought.
        name: PathComponent,
    },
    /// The journal has feature flags that this crate does not know.
    #[error(
        "the journal uses unsupported features (incompat {incompat:#x}, ro-compat {ro_compat:#x}); \
         recover it with the system that wrote it, or read the image without a replay"
    )]
    #[non_exhaustive]
    JournalFeatures {
        /// The unknown bits of the journal's `s_feature_incompat`.
        incompat: u32,
        /// The bits of its `s_feature_ro_compat`, none of which is known.
        ro_compat: u32,
    },
    /// [`Source::fetch`](crate::Source::fetch) stopped inside a block, though the image goes on.
    #[error(
        "the source gave a short read, {available} of {length} bytes at byte {offset}, though it \
         has more: if its buffers are too small, make each hold a block; if it reads in pieces, \
         pass it through `Positioned`"
    )]
    #[non_exhaustive]
    ShortRead {
        /// Where the read began, in bytes.
        offset: u64,
        /// How many bytes it asked for.
        length: usize,
        /// How many of them the source gave.
        available: usize,
    },
    /// One call of `remote` would have to hold too much of the image at once.
    #[error("the call needs more than {limit} bytes of metadata at once; use the blocking reader")]
    #[non_exhaustive]
    TooMuchMetadata {
        /// The most that a call holds, in bytes.
        limit: u64,
    },
    /// A directory ignores case by an `s_encoding` other than UTF-8, and has no name with these exact bytes.
    #[error(
        "directory inode {directory} ignores case by an unknown s_encoding; \
         list it, and spell the name as it is stored"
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
