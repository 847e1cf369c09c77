//! File creation on Windows, by path. Windows has no modes, and lets only some users create symbolic
//! links.

use std::ffi::c_void;
use std::fs::{self, File, FileTimes};
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::AsRawHandle;
use std::path::{Path, PathBuf};
use std::ptr::null_mut;

use ext4_extents::{Metadata, Timestamp};

/// `FILE_FLAG_BACKUP_SEMANTICS`, without which a directory cannot be opened.
const OPENS_DIRECTORIES: u32 = 0x0200_0000;

/// A placeholder for Unix's device and inode number. On Windows, directories are tracked only by path.
#[derive(Clone, Copy)]
pub struct Identity;

pub struct OpenDir(PathBuf);

impl OpenDir {
    pub fn open(path: &Path) -> io::Result<Self> {
        // A canonical path has the `\\?\` prefix, which lifts the `MAX_PATH` limit.
        path.canonicalize().map(Self)
    }

    pub fn create_and_descend(&mut self, name: &[u8]) -> io::Result<Identity> {
        fs::create_dir(self.join(name)?)?;
        self.descend(name, Identity).map(|()| Identity)
    }

    pub fn descend(&mut self, name: &[u8], _: Identity) -> io::Result<()> {
        self.join(name).map(|child| self.0 = child)
    }

    pub fn ascend(&mut self) -> io::Result<File> {
        let left = File::options().write(true).custom_flags(OPENS_DIRECTORIES).open(&self.0)?;
        self.0.pop();
        Ok(left)
    }

    pub fn handle(&self) -> Option<File> {
        None
    }

    pub fn create_file(&self, name: &[u8], _: Metadata) -> io::Result<File> {
        File::create_new(self.join(name)?)
    }

    pub fn create_symlink(&self, _: &[u8], _: &[u8], _: Metadata) -> io::Result<()> {
        Err(io::Error::other("symbolic links are copied only on Unix"))
    }

    pub fn link(&self, name: &[u8], from: &Self, old_name: &[u8]) -> io::Result<()> {
        fs::hard_link(from.join(old_name)?, self.join(name)?)
    }

    pub fn link_or_move(&self, name: &[u8], from: &Self, old_name: &[u8]) -> io::Result<()> {
        self.link(name, from, old_name)
    }

    fn join(&self, name: &[u8]) -> io::Result<PathBuf> {
        let name = str::from_utf8(name).ok().filter(|name| is_ordinary(name));
        Ok(self.0.join(name.ok_or(io::Error::other("this system does not allow the name"))?))
    }
}

/// Whether `name` is safe as a single Windows file name. `a\b` and `c:d` have several components, and
/// most programs would take `a.` for `a`, and `nul.txt` for a device.
fn is_ordinary(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name).trim_end_matches(' ').to_ascii_uppercase();
    let port = stem.strip_prefix("COM").or(stem.strip_prefix("LPT"));
    let is_device = matches!(&*stem, "CON" | "PRN" | "AUX" | "NUL" | "CONIN$" | "CONOUT$")
        || port.is_some_and(|port| port.chars().count() == 1 && "0123456789¹²³".contains(port));
    let is_forbidden = |letter| letter < ' ' || r#"<>:"\|?*"#.contains(letter);
    !is_device && !name.ends_with(['.', ' ']) && !name.contains(is_forbidden)
}

/// Marks the file as sparse, without which NTFS allocates every hole. FAT has no sparse files, so a
/// failure is ignored.
pub fn allow_holes(file: &File) {
    const FSCTL_SET_SPARSE: u32 = 0x0009_00C4;
    #[link(name = "kernel32")]
    unsafe extern "system" {
        fn DeviceIoControl(
            file: *mut c_void,
            code: u32,
            input: *mut c_void,
            input_len: u32,
            output: *mut c_void,
            output_len: u32,
            returned: &mut u32,
            overlapped: *mut c_void,
        ) -> i32;
    }
    let (handle, none) = (file.as_raw_handle(), null_mut());
    // SAFETY: the handle is open and synchronous, and this request needs no buffers.
    unsafe { DeviceIoControl(handle, FSCTL_SET_SPARSE, none, 0, none, 0, &mut 0, none) };
}

pub fn set_attribute(_: &File, _: &[u8], _: &[u8]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn is_ours(_: Metadata) -> bool {
    false
}

/// Sets the times of a file or directory that is complete.
pub fn finish(file: &File, metadata: Metadata, _: u16) -> io::Result<()> {
    let time = |time: Timestamp| time.to_system_time().ok_or(io::ErrorKind::InvalidInput);
    let times = FileTimes::new().set_accessed(time(metadata.accessed())?);
    file.set_times(times.set_modified(time(metadata.modified())?))
}
