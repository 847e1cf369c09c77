//! File creation on Unix. Each name is created relative to an open directory, so no path is ever too
//! long, and no symbolic link is followed.

use std::fs::File;
use std::io;
use std::path::Path;

use ext4_extents::{Metadata, Timestamp};
use rustix::fs::{self, AtFlags, Mode, OFlags, Timespec, Timestamps};
use rustix::process::{getegid, geteuid, umask};

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);
/// The flags for opening the output directory. With `O_PATH`, it need not be readable.
#[cfg(target_os = "linux")]
const TARGET: OFlags = DIRECTORY.union(OFlags::PATH);
#[cfg(not(target_os = "linux"))]
const TARGET: OFlags = DIRECTORY;

/// A directory's device and inode number.
pub type Identity = (u64, u64);

pub struct OpenDir {
    open: File,
    /// The device and inode number of each ancestor directory, for checking that `..` leads back to
    /// it. Keeping the ancestors open instead could exceed the limit on open files.
    above: Vec<Identity>,
}

impl OpenDir {
    pub fn open(path: &Path) -> io::Result<Self> {
        // Clear the umask, because the owner must be able to open each directory that is created.
        umask(Mode::empty());
        Ok(Self { open: fs::open(path, TARGET, Mode::empty())?.into(), above: Vec::new() })
    }

    /// Creates a directory that only its owner can enter, and moves into it.
    pub fn create_and_descend(&mut self, name: &[u8]) -> io::Result<Identity> {
        fs::mkdirat(&self.open, name, Mode::RWXU)?;
        let child = self.open_child(name)?;
        // A default ACL may have removed some of the owner's permissions.
        fs::fchmod(&child, Mode::RWXU)?;
        let created = identity(&child)?;
        self.move_into(child).map(|()| created)
    }

    /// Moves into the child directory `name`, and fails unless it is still the one that this run
    /// `created`.
    pub fn descend(&mut self, name: &[u8], created: Identity) -> io::Result<()> {
        let child = self.open_child(name)?;
        expect_identity(&child, Some(created))?;
        self.move_into(child)
    }

    fn open_child(&self, name: &[u8]) -> io::Result<File> {
        Ok(fs::openat(&self.open, name, DIRECTORY | OFlags::NOFOLLOW, Mode::empty())?.into())
    }

    fn move_into(&mut self, child: File) -> io::Result<()> {
        self.above.push(identity(&self.open)?);
        self.open = child;
        Ok(())
    }

    /// Moves to the parent directory, and returns the directory that was open before.
    pub fn ascend(&mut self) -> io::Result<File> {
        let flags = if self.above.len() == 1 { TARGET } else { DIRECTORY };
        let parent = fs::openat(&self.open, "..", flags, Mode::empty())?.into();
        expect_identity(&parent, self.above.last().copied())?;
        self.above.pop();
        Ok(std::mem::replace(&mut self.open, parent))
    }

    pub fn handle(&self) -> Option<File> {
        self.open.try_clone().ok()
    }

    pub fn create_file(&self, name: &[u8], metadata: Metadata) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(fs::openat(&self.open, name, flags, mode(metadata.permissions()) & Mode::RWXU)?.into())
    }

    pub fn create_symlink(&self, name: &[u8], target: &[u8], metadata: Metadata) -> io::Result<()> {
        fs::symlinkat(target, &self.open, name)?;
        Ok(fs::utimensat(&self.open, name, &times(metadata), AtFlags::SYMLINK_NOFOLLOW)?)
    }

    pub fn link(&self, name: &[u8], from: &Self, old_name: &[u8]) -> io::Result<()> {
        Ok(fs::linkat(&from.open, old_name, &self.open, name, AtFlags::empty())?)
    }

    /// Like [`link`](Self::link), but renames `old_name` if the file has reached its link limit.
    /// `EMLINK` occurs only if `name` does not exist, so the rename replaces nothing.
    pub fn link_or_move(&self, name: &[u8], from: &Self, old_name: &[u8]) -> io::Result<()> {
        self.link(name, from, old_name).or_else(|error| match error.kind() {
            io::ErrorKind::TooManyLinks => {
                Ok(fs::renameat(&from.open, old_name, &self.open, name)?)
            }
            _ => Err(error),
        })
    }
}

/// Sets the mode and times of a file or directory that is complete.
pub fn finish(file: &File, metadata: Metadata, permissions: u16) -> io::Result<()> {
    fs::futimens(file, &times(metadata))?;
    Ok(fs::fchmod(file, mode(permissions))?)
}

/// Sets an extended attribute. This may change the file's mode to gain write permission, so call it
/// before [`finish`] sets the final mode.
#[cfg(any(target_os = "linux", target_vendor = "apple"))]
pub fn set_attribute(file: &File, name: &[u8], value: &[u8]) -> io::Result<()> {
    let set = || fs::fsetxattr(file, name, value, fs::XattrFlags::empty());
    Ok(set().or_else(|error| match error {
        // Setting an xattr needs write permission, even for the owner and however the file was opened.
        rustix::io::Errno::ACCESS => fs::fchmod(file, Mode::WUSR).and_then(|()| set()),
        _ => Err(error),
    })?)
}

#[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
pub fn set_attribute(_: &File, _: &[u8], _: &[u8]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Whether the inode's owner and group are this process's, so that a copy keeps them.
pub fn is_ours(metadata: Metadata) -> bool {
    (metadata.uid(), metadata.gid()) == (geteuid().as_raw(), getegid().as_raw())
}

fn expect_identity(directory: &File, expected: Option<Identity>) -> io::Result<()> {
    if Some(identity(directory)?) != expected {
        return Err(io::Error::other("a directory was moved while it was being filled"));
    }
    Ok(())
}

fn identity(directory: &File) -> io::Result<Identity> {
    use std::os::unix::fs::MetadataExt;
    directory.metadata().map(|status| (status.dev(), status.ino()))
}

fn mode(permissions: u16) -> Mode {
    Mode::from_raw_mode(permissions as _) - Mode::SUID - Mode::SGID
}

fn times(metadata: Metadata) -> Timestamps {
    let time =
        |time: Timestamp| Timespec { tv_sec: time.seconds(), tv_nsec: time.nanoseconds() as _ };
    Timestamps {
        last_access: time(metadata.accessed()),
        last_modification: time(metadata.modified()),
    }
}

/// Does nothing: on Unix, a file need not be marked as sparse to have holes.
pub fn allow_holes(_: &File) {}
