//! Input that may be sound, but that this crate does not read.

use core::fmt;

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
         give the filesystem's offset, or if it is damaged, repair a copy with `e2fsck -b`"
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
}

/// What a source holds in place of an ext filesystem, going by its signature.
///
/// ```
/// use ext4_extents::{Error, Filesystem, Foreign, Unsupported};
///
/// let error = Filesystem::open(b"QFI\xfb\0\0\0\x03").unwrap_err();
/// assert_eq!(error, Error::Unsupported(Unsupported::Foreign(Foreign::Qcow2)));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Foreign {
    /// A whole disk with an MBR partition table. Open a partition through a [`Window`](crate::Window).
    Mbr,
    /// A whole disk with a GPT partition table. Open a partition through a [`Window`](crate::Window).
    Gpt,
    /// An Android sparse image.
    AndroidSparse,
    /// A QEMU qcow2 disk.
    Qcow2,
    /// A VMware disk, or its descriptor file.
    Vmdk,
    /// A Hyper-V disk.
    Vhdx,
    /// gzip data.
    Gzip,
    /// xz data.
    Xz,
    /// zstd data.
    Zstd,
    /// A LUKS encrypted volume.
    Luks,
    /// An LVM physical volume.
    Lvm,
    /// An XFS filesystem.
    Xfs,
    /// A Btrfs filesystem.
    Btrfs,
    /// An NTFS filesystem.
    Ntfs,
    /// A FAT or exFAT filesystem.
    Fat,
    /// An EROFS filesystem.
    Erofs,
    /// A SquashFS filesystem.
    SquashFs,
    /// The external journal of an ext filesystem.
    ExternalJournal,
}

impl Foreign {
    fn way_out(self) -> &'static str {
        match self {
            Self::Mbr | Self::Gpt => "open one partition by its byte offset",
            Self::AndroidSparse => "expand it first with `simg2img`",
            Self::Qcow2 | Self::Vmdk | Self::Vhdx => {
                "convert it first with `qemu-img convert -O raw`"
            }
            Self::Gzip => "decompress it first with `gunzip`",
            Self::Xz => "decompress it first with `unxz`",
            Self::Zstd => "decompress it first with `unzstd`",
            Self::Luks => "unlock it with `cryptsetup open` and read the mapped device",
            Self::Lvm => "activate it with `vgchange -ay` and read one logical volume",
            Self::Xfs | Self::Btrfs | Self::Ntfs | Self::Fat | Self::Erofs | Self::SquashFs => {
                "only ext2, ext3 and ext4 are read here, so use a tool for that filesystem"
            }
            Self::ExternalJournal => "it holds no files, so open the filesystem that it belongs to",
        }
    }
}

impl fmt::Display for Foreign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Mbr => "a whole disk with an MBR partition table",
            Self::Gpt => "a whole disk with a GPT partition table",
            Self::AndroidSparse => "an Android sparse image",
            Self::Qcow2 => "a qcow2 disk image",
            Self::Vmdk => "a VMDK disk image",
            Self::Vhdx => "a VHDX disk image",
            Self::Gzip => "gzip-compressed data",
            Self::Xz => "xz-compressed data",
            Self::Zstd => "zstd-compressed data",
            Self::Luks => "a LUKS encrypted volume",
            Self::Lvm => "an LVM physical volume",
            Self::Xfs => "an XFS filesystem",
            Self::Btrfs => "a Btrfs filesystem",
            Self::Ntfs => "an NTFS filesystem",
            Self::Fat => "a FAT or exFAT filesystem",
            Self::Erofs => "an EROFS filesystem",
            Self::SquashFs => "a SquashFS filesystem",
            Self::ExternalJournal => "an external journal device",
        })
    }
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
