//! Copies a file or a directory tree out of an image.
//!
//! Names come from an untrusted image. Every file, link and directory is therefore created by a
//! call that fails if its name exists, and only inside directories that this run has created. So no
//! link is ever followed, and nothing is replaced.

mod common;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use common::{Device, FileOperand, Image, Outcome, complain, with_causes};
use ext4_extents::{FileKind, Inode, Metadata, Timestamp};
use filetime::FileTime;

const USAGE: &str = "\
usage: extract [OPTIONS] IMAGE PATH DIR

Copies the file or directory PATH into DIR under its own name, or for / its contents. Holes, hard
links, symbolic links, modes and times are kept; owners and set-id bits are not. Devices, FIFOs,
sockets and an empty /lost+found are left out. Nothing that exists is replaced.";

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, _| {
        let (image, file, folder) = (arguments.image()?, arguments.file()?, arguments.folder()?);
        arguments.end()?;
        let fs = image.open()?;
        let (inode, name) = match &file {
            FileOperand::Inode(number) => (fs.inode(*number)?, number.to_string().into_bytes()),
            FileOperand::Path(path) => (fs.file_no_follow(path)?, last_name(path).to_vec()),
        };
        fs::create_dir_all(&folder)
            .map_err(|error| format!("cannot create {folder:?}: {error}"))?;

        let mut copier = Copier { buffer: vec![0; 1 << 20], ..Copier::default() };
        let has_name = inode.number() != 2 && !matches!(&name[..], b"." | b"..");
        let top = if has_name { copier.copy(&inode, &folder, &name) } else { Some(folder) };
        if let Some(top) = top {
            copier.copy_contents(&fs, &inode, top)?;
        }
        Ok(common::failure_if(!copier.finish()))
    })
}

#[derive(Default)]
struct Copier {
    buffer: Vec<u8>,
    /// The first copy of each inode, for its other names to link to.
    copies: HashMap<u32, PathBuf>,
    /// Their modes and times are set last, since filling a directory needs and changes them.
    directories: Vec<(PathBuf, Metadata)>,
    has_failed: bool,
}

impl Copier {
    fn copy_contents(&mut self, fs: &Image, top: &Inode<&Device>, target: PathBuf) -> Outcome<()> {
        // The directory at each depth; `None` where there is none of our own making.
        let mut parents = vec![Some(target)];
        let mut has_met_lost_found = false;
        for entry in fs.walk(top)? {
            let Ok(entry) = entry.inspect_err(|error| self.fail(with_causes(error))) else {
                continue;
            };
            let (inode, name) = (entry.inode(), last_name(entry.path()));
            let is_unwanted = top.number() == 2
                && entry.path() == b"lost+found"
                && !std::mem::replace(&mut has_met_lost_found, true)
                && fs.walk(inode).is_ok_and(|mut contents| contents.next().is_none());
            parents.truncate(entry.depth());
            let parent = parents.last().cloned().flatten().filter(|_| !is_unwanted);
            parents.push(parent.and_then(|parent| self.copy(inode, &parent, name)));
        }
        Ok(())
    }

    /// Returns the new path if it is a directory to fill.
    fn copy(&mut self, inode: &Inode<&Device>, parent: &Path, name: &[u8]) -> Option<PathBuf> {
        let copied = host_name(name).and_then(|name| self.create(inode, parent.join(name)));
        copied.unwrap_or_else(|error| {
            let (name, cause) = (name.escape_ascii(), with_causes(&*error));
            self.fail(format!("cannot copy \"{name}\" into {parent:?}: {cause}"));
            None
        })
    }

    fn create(&mut self, inode: &Inode<&Device>, path: PathBuf) -> Outcome<Option<PathBuf>> {
        let metadata = inode.metadata()?;
        if let Some(first) = self.copies.get(&inode.number()) {
            return Ok(fs::hard_link(first, path).map(|()| None)?);
        }
        match inode.kind() {
            FileKind::Directory => {
                fs::create_dir(&path)?;
                set_mode(&path, 0o700)?;
                self.directories.push((path.clone(), metadata));
                return Ok(Some(path));
            }
            FileKind::Regular => self.write_file(inode, &path, metadata)?,
            FileKind::Symlink => {
                let mut target = Vec::new();
                inode.reader()?.read_to_end(&mut target)?;
                symlink(&target, &path)?;
            }
            _ => {
                complain(format_args!("warning: {path:?} is a special file, and was left out."));
                return Ok(None);
            }
        }
        set_times(&path, metadata)?;
        self.copies.insert(inode.number(), path);
        Ok(None)
    }

    fn write_file(
        &mut self,
        inode: &Inode<&Device>,
        path: &Path,
        metadata: Metadata,
    ) -> Outcome<()> {
        let mut reader = inode.reader()?;
        let mut file = File::create_new(path)?;
        set_mode(path, metadata.permissions())?;
        for range in inode.data_ranges() {
            let mut range = range?;
            file.seek(SeekFrom::Start(range.start))?;
            while !range.is_empty() {
                let length = (range.end - range.start).min(self.buffer.len() as u64) as usize;
                range.start += reader.read_at(range.start, &mut self.buffer[..length])? as u64;
                file.write_all(&self.buffer[..length])?;
            }
        }
        Ok(file.set_len(inode.size())?)
    }

    /// Returns whether everything was copied.
    fn finish(mut self) -> bool {
        while let Some((path, metadata)) = self.directories.pop() {
            let set =
                set_times(&path, metadata).and_then(|()| set_mode(&path, metadata.permissions()));
            if let Err(error) = set {
                self.fail(format!("cannot set the mode and times of {path:?}: {error}"));
            }
        }
        !self.has_failed
    }

    fn fail(&mut self, message: String) {
        complain(format_args!("error: {message}."));
        self.has_failed = true;
    }
}

fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty()).unwrap_or_default()
}

/// A name as this system spells it. On Windows, `a\b` or `c:d` would be more than one name.
fn host_name(name: &[u8]) -> Outcome<&Path> {
    #[cfg(unix)]
    let path = Path::new(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(name));
    #[cfg(not(unix))]
    let path = Path::new(str::from_utf8(name)?);
    let is_plain =
        path.file_name() == Some(path.as_os_str()) && (cfg!(unix) || !name.contains(&b':'));
    is_plain.then_some(path).ok_or_else(|| "this system does not allow the name".into())
}

fn set_times(path: &Path, metadata: Metadata) -> std::io::Result<()> {
    let time = |time: Timestamp| FileTime::from_unix_time(time.seconds(), time.nanoseconds());
    filetime::set_symlink_file_times(path, time(metadata.accessed()), time(metadata.modified()))
}

#[cfg(unix)]
fn set_mode(path: &Path, permissions: u16) -> std::io::Result<()> {
    let without_set_id = u32::from(permissions) & 0o1777;
    fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(without_set_id))
}

#[cfg(unix)]
fn symlink(target: &[u8], path: &Path) -> std::io::Result<()> {
    let target: &std::ffi::OsStr = std::os::unix::ffi::OsStrExt::from_bytes(target);
    std::os::unix::fs::symlink(target, path)
}

#[cfg(not(unix))]
fn set_mode(_: &Path, _: u16) -> std::io::Result<()> {
    Ok(())
}

#[cfg(not(unix))]
fn symlink(_: &[u8], _: &Path) -> std::io::Result<()> {
    Err(std::io::Error::other("symbolic links are copied only on Unix"))
}
