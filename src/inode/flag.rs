//! An inode's flags by name.

/// A flag that `statx` shows or that changes how Linux treats a file, for
/// [`Metadata::has`](crate::Metadata::has). Each comment starts with its letter in `lsattr`. Those
/// that say how data is stored are in [`Storage`](crate::Storage).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileFlag {
    /// `c`: compression was asked for. ext4 ignores it.
    Compressed = 0x4,
    /// `S`: changes are written at once.
    Synchronous = 0x8,
    /// `i`: the file cannot be changed.
    Immutable = 0x10,
    /// `a`: the file can only grow.
    AppendOnly = 0x20,
    /// `d`: backups should leave it out.
    NoDump = 0x40,
    /// `A`: reading does not change its time of access.
    NoAccessTime = 0x80,
    /// `E`: its contents or names are encrypted.
    Encrypted = 0x800,
    /// `j`: its data goes through the journal.
    JournalData = 0x4000,
    /// `D`: changes to the directory are written at once.
    SynchronousDirectory = 0x1_0000,
    /// `T`: its subdirectories are spread over the groups.
    TopDirectory = 0x2_0000,
    /// `V`: fs-verity protects its contents.
    Verity = 0x10_0000,
    /// `x`: it bypasses the page cache on persistent memory.
    DirectAccess = 0x200_0000,
    /// `P`: new files in the directory get its project ID.
    InheritsProject = 0x2000_0000,
    /// `F`: names in the directory match without regard to case.
    Casefold = 0x4000_0000,
}
