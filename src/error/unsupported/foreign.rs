//! The formats that are mistaken for an ext filesystem, and what to do about each.

use core::fmt;

/// A format other than ext2, ext3 or ext4 that was recognised in a source by its signature.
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
    /// gzip-compressed data.
    Gzip,
    /// xz-compressed data.
    Xz,
    /// zstd-compressed data.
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
    /// A QEMU disk in the format before qcow2.
    Qcow,
    /// A QED disk image.
    Qed,
    /// A dynamic or differencing VHD disk. A fixed VHD is a raw image with a footer.
    Vhd,
    /// A VirtualBox VDI disk image.
    Vdi,
    /// A Parallels disk image.
    Parallels,
    /// A Proxmox VMA backup.
    Vma,
    /// An EWF (E01) forensic image.
    Ewf,
    /// An AFF forensic image.
    Aff,
    /// A partclone image.
    Partclone,
    /// A Partimage image.
    Partimage,
    /// An FSArchiver archive.
    FsArchiver,
    /// An e2image metadata file.
    E2image,
    /// Data packed by `compress`.
    Compress,
    /// bzip2-compressed data.
    Bzip2,
    /// LZMA-compressed data.
    Lzma,
    /// lzip-compressed data.
    Lzip,
    /// lzop-compressed data.
    Lzop,
    /// LZ4-compressed data.
    Lz4,
    /// A zip archive.
    Zip,
    /// A 7z archive.
    SevenZip,
    /// A RAR archive.
    Rar,
    /// A tar archive, such as an OVA.
    Tar,
    /// A member of an md RAID array.
    Raid,
    /// A BitLocker encrypted volume.
    BitLocker,
    /// An F2FS filesystem.
    F2fs,
    /// An ISO 9660 filesystem.
    Iso9660,
    /// A Linux swap area.
    Swap,
    /// Android's `super` partition, which holds its dynamic partitions.
    AndroidSuper,
}

/// What the user can do to reach the filesystem inside a foreign format. Most variants hold the command
/// to run.
#[derive(Clone, Copy)]
enum Remedy {
    Partition,
    Convert(&'static str),
    Decompress(&'static str),
    Unpack(&'static str),
    Other(&'static str),
}

impl Foreign {
    pub(super) fn remedy(self) -> impl fmt::Display {
        self.describe().1
    }

    #[rustfmt::skip]
    fn describe(self) -> (&'static str, Remedy) {
        use Remedy::{Convert, Decompress, Other, Partition, Unpack};

        const QEMU_IMG: Remedy = Convert("qemu-img convert -O raw");
        const OTHER_TOOL: Remedy = Other("only ext2, ext3 and ext4 are read here, so use a tool for that filesystem");
        match self {
            Self::Mbr => ("a whole disk with an MBR partition table", Partition),
            Self::Gpt => ("a whole disk with a GPT partition table", Partition),
            Self::AndroidSparse => ("an Android sparse image", Convert("simg2img")),
            Self::Qcow2 => ("a qcow2 disk image", QEMU_IMG),
            Self::Vmdk => ("a VMDK disk image", QEMU_IMG),
            Self::Vhdx => ("a VHDX disk image", QEMU_IMG),
            Self::Gzip => ("gzip-compressed data", Decompress("gunzip")),
            Self::Xz => ("xz-compressed data", Decompress("unxz")),
            Self::Zstd => ("zstd-compressed data", Decompress("unzstd")),
            Self::Luks => ("a LUKS encrypted volume", Other("unlock it with `cryptsetup open` and read the mapped device")),
            Self::Lvm => ("an LVM physical volume", Other("activate it with `vgchange -ay` and read one logical volume")),
            Self::Xfs => ("an XFS filesystem", OTHER_TOOL),
            Self::Btrfs => ("a Btrfs filesystem", OTHER_TOOL),
            Self::Ntfs => ("an NTFS filesystem", OTHER_TOOL),
            Self::Fat => ("a FAT or exFAT filesystem", OTHER_TOOL),
            Self::Erofs => ("an EROFS filesystem", OTHER_TOOL),
            Self::SquashFs => ("a SquashFS filesystem", OTHER_TOOL),
            Self::ExternalJournal => ("an external journal device", Other("it holds no files, so open the filesystem that it belongs to")),
            Self::Qcow => ("a qcow disk image", QEMU_IMG),
            Self::Qed => ("a QED disk image", QEMU_IMG),
            Self::Vhd => ("a dynamic VHD disk image", QEMU_IMG),
            Self::Vdi => ("a VirtualBox VDI disk image", QEMU_IMG),
            Self::Parallels => ("a Parallels disk image", QEMU_IMG),
            Self::Vma => ("a Proxmox VMA backup", Unpack("vma extract")),
            Self::Ewf => ("an EWF (E01) forensic image", Convert("ewfexport")),
            Self::Aff => ("an AFF forensic image", Convert("affconvert -r")),
            Self::Partclone => ("a partclone image", Convert("partclone.restore --restore_raw_file")),
            Self::Partimage => ("a Partimage image", Convert("partimage restore")),
            Self::FsArchiver => ("an FSArchiver archive", Other("it holds files but no blocks, so restore it with `fsarchiver restfs`")),
            Self::E2image => ("an e2image metadata file", Other("it holds no extent blocks or contents; make a raw image with `e2image -ra`")),
            Self::Compress => ("data packed by `compress`", Decompress("uncompress")),
            Self::Bzip2 => ("bzip2-compressed data", Decompress("bunzip2")),
            Self::Lzma => ("LZMA-compressed data", Decompress("unlzma")),
            Self::Lzip => ("lzip-compressed data", Decompress("lzip -d")),
            Self::Lzop => ("lzop-compressed data", Decompress("lzop -d")),
            Self::Lz4 => ("LZ4-compressed data", Decompress("unlz4")),
            Self::Zip => ("a zip archive", Unpack("unzip")),
            Self::SevenZip => ("a 7z archive", Unpack("7z x")),
            Self::Rar => ("a RAR archive", Unpack("unrar x")),
            Self::Tar => ("a tar archive, such as an OVA", Unpack("tar -xf")),
            Self::Raid => ("a member of an md RAID array", Other("assemble it with `mdadm --assemble --readonly` and read the array")),
            Self::BitLocker => ("a BitLocker encrypted volume", OTHER_TOOL),
            Self::F2fs => ("an F2FS filesystem", OTHER_TOOL),
            Self::Iso9660 => ("an ISO 9660 filesystem", OTHER_TOOL),
            Self::AndroidSuper => ("an Android super image of dynamic partitions", Unpack("lpunpack")),
            Self::Swap => ("a Linux swap area", Other("it holds no files, so open another partition")),
        }
    }
}

impl fmt::Display for Foreign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.describe().0)
    }
}

impl fmt::Display for Remedy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (verb, command) = match *self {
            Self::Partition => {
                return f.write_str("open one partition by its byte offset, through a `Window`");
            }
            Self::Other(advice) => return f.write_str(advice),
            Self::Convert(command) => ("convert", command),
            Self::Decompress(command) => ("decompress", command),
            Self::Unpack(command) => ("unpack", command),
        };
        write!(
            f,
            "{verb} it first with `{command}`, or pass a reader crate for it through `Seekable`"
        )
    }
}
