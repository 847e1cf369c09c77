//! The guest's part of [`crate::casefold`].

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use super::MOUNT_POINT;
use crate::Result;
use crate::casefold::{DIRECTORY, names};

const CASEFOLD: IFlags = IFlags::from_bits_retain(0x4000_0000);

/// Opens or creates a file for each test name in a casefolded directory, and returns the inode numbers.
pub fn create_all() -> Result<Vec<String>> {
    let path = Path::new(MOUNT_POINT).join(DIRECTORY);
    std::fs::create_dir(&path)?;
    let directory = File::open(&path)?;
    ioctl_setflags(&directory, ioctl_getflags(&directory)? | CASEFOLD)?;
    let create = |name: Vec<u8>| File::create(path.join(OsStr::from_bytes(&name)))?.metadata();
    names().map(|name| Ok(create(name)?.ino().to_string())).collect()
}
