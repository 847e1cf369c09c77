//! Copies a file or a directory tree out of an image.
//!
//! Names come from an untrusted image. Every file, link and directory is therefore created by a
//! call that fails if its name exists, and only inside directories that this run has created. So no
//! link is ever followed, and nothing is replaced.

#[path = "../common/mod.rs"]
mod common;
#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod folder;
mod links;

use std::io::{Seek, SeekFrom, Write};
use std::process::ExitCode;

use common::{Device, FileOperand, Image, Outcome, complain, with_causes};
use ext4_extents::{FileKind, Inode, Metadata};
use folder::Folder;
use links::Links;

const USAGE: &str = "\
usage: extract [OPTIONS] IMAGE PATH DIR

Copies the file or directory PATH, which may be an inode number, into DIR under its own name, or for
/ its contents. Holes, hard links, symbolic links, modes and times are kept; owners and set-id bits
are not. Devices, FIFOs, sockets and an empty /lost+found are left out. Nothing that exists is
replaced. Each lost part of a damaged file is named, and left as a hole.";

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, _| {
        let (image, file, target) = (arguments.image()?, arguments.file()?, arguments.folder()?);
        arguments.end()?;
        let fs = image.open()?;
        let (top, name) = match &file {
            FileOperand::Inode(number) => (fs.inode(*number)?, number.to_string().into_bytes()),
            FileOperand::Path(path) => (fs.file_no_follow(path)?, last_name(path).to_vec()),
        };
        let inodes =
            fs.walk(&top).into_iter().flatten().flatten().map(|entry| entry.inode().number());
        let (folder, links) = std::fs::create_dir_all(&target)
            .and_then(|()| Ok((Folder::open(&target)?, Links::new(inodes, &target)?)))
            .map_err(|error| format!("cannot write into {target:?}: {error}"))?;

        let buffer = vec![0; 1 << 20];
        let mut copier = Copier { folder, entered: Vec::new(), links, buffer, has_failed: false };
        let has_name = top.number() != 2 && !matches!(&name[..], b"." | b"..");
        if has_name {
            copier.copy(&top, &name);
        }
        if !has_name || !copier.entered.is_empty() {
            copier.copy_contents(&fs, &top)?;
        }
        copier.leave_until(0)?;
        Ok(common::failure_if(copier.has_failed))
    })
}

struct Copier {
    /// The directory that is being filled.
    folder: Folder,
    /// The name of each directory on the way to it, and the mode and times that it gets once full.
    entered: Vec<(Vec<u8>, Metadata)>,
    links: Links,
    buffer: Vec<u8>,
    has_failed: bool,
}

impl Copier {
    fn copy_contents(&mut self, fs: &Image, top: &Inode<&Device>) -> Outcome<()> {
        let (top_depth, mut has_met_lost_found) = (self.entered.len(), false);
        for entry in fs.walk(top)? {
            let Ok(entry) = entry.inspect_err(|error| self.fail(with_causes(error))) else {
                continue;
            };
            let is_unwanted = top.number() == 2
                && entry.path() == b"lost+found"
                && !std::mem::replace(&mut has_met_lost_found, true)
                && fs.walk(entry.inode()).is_ok_and(|mut contents| contents.next().is_none());
            let depth = top_depth + entry.depth() - 1;
            self.leave_until(depth)?;
            // Otherwise its directory could not be created.
            if self.entered.len() == depth && !is_unwanted {
                self.copy(entry.inode(), entry.path());
            }
        }
        Ok(())
    }

    /// Copies an inode under the last name of `path`, and enters it if it is a directory.
    fn copy(&mut self, inode: &Inode<&Device>, path: &[u8]) {
        if let Err(error) = self.create(inode, path) {
            self.fail(format!("cannot copy \"{}\": {}", path.escape_ascii(), with_causes(&*error)));
        }
    }

    fn create(&mut self, inode: &Inode<&Device>, path: &[u8]) -> Outcome<()> {
        let (name, number, metadata) = (last_name(path), inode.number(), inode.metadata()?);
        if let Some(linked) = self.links.add(number, &self.folder, name) {
            return Ok(linked?);
        }
        match inode.kind() {
            FileKind::Directory => {
                self.folder.descend(name)?;
                self.entered.push((name.to_vec(), metadata));
            }
            FileKind::Regular => self.write_file(inode, path, metadata)?,
            FileKind::Symlink => {
                self.folder.create_symlink(name, &inode.read_link()?, metadata)?;
                self.links.keep(number, &self.folder, name)?;
            }
            _ => complain(format_args!(
                "warning: \"{}\" is a special file, and was left out.",
                path.escape_ascii()
            )),
        }
        Ok(())
    }

    fn write_file(
        &mut self,
        inode: &Inode<&Device>,
        path: &[u8],
        metadata: Metadata,
    ) -> Outcome<()> {
        let (mut reader, name) = (inode.salvage_reader()?, last_name(path));
        let mut file = self.folder.create_file(name, metadata)?;
        // Where the target has no hard links, the first name still gets its bytes.
        let kept = self.links.keep(inode.number(), &self.folder, name);
        while let Some((bytes, piece)) = reader.next_piece(&mut self.buffer) {
            if let Err(cause) = piece {
                let (path, cause) = (path.escape_ascii(), with_causes(&cause));
                let (first, last) = (bytes.start, bytes.end - 1);
                self.fail(format!("bytes {first} to {last} of \"{path}\" are lost: {cause}"));
                continue;
            }
            file.seek(SeekFrom::Start(bytes.start))?;
            file.write_all(&self.buffer[..(bytes.end - bytes.start) as usize])?;
        }
        file.set_len(inode.size())?;
        Ok(folder::finish(&file, metadata).and(kept)?)
    }

    /// Leaves all but `depth` of the directories that were entered.
    fn leave_until(&mut self, depth: usize) -> Outcome<()> {
        for (name, metadata) in self.entered.split_off(depth.min(self.entered.len())).iter().rev() {
            let name = name.escape_ascii();
            let left = self.folder.ascend();
            let left = left.map_err(|error| format!("cannot leave \"{name}\": {error}"))?;
            if let Err(error) = folder::finish(&left, *metadata) {
                self.fail(format!("cannot set the mode and times of \"{name}\": {error}"));
            }
        }
        Ok(())
    }

    fn fail(&mut self, message: String) {
        complain(format_args!("error: {message}."));
        self.has_failed = true;
    }
}

fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty()).unwrap_or_default()
}
