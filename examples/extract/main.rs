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
mod omissions;

use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::process::ExitCode;

use common::{Device, Image, Outcome, acl, complain, last_name, with_causes};
use ext4_extents::{FileKind, Inode, Metadata};
use folder::Folder;
use links::Links;
use omissions::Omissions;

const USAGE: &str = "\
usage: extract [OPTIONS] IMAGE PATH DIR

Copies the file or directory PATH, which may be an inode number, into DIR under its own name, or for
/ its contents. Holes, hard links, symbolic links, modes, times and `user.` attributes are kept.
Owners, set-id bits, other attributes, devices and FIFOs are not; the `tar` example keeps those.
Sockets and an empty /lost+found are left out. Nothing that exists is replaced. Each lost part of a
damaged file is named, and left as a hole. On Windows, only holes, hard links and times are kept.";

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, _| {
        let (image, file, target) = (arguments.image()?, arguments.file()?, arguments.folder()?);
        arguments.end()?;
        let fs = image.open()?;
        let (top, name) = file.find_with_name(&fs)?;
        let shared = common::SharedInodes::below(&fs, &top);
        let (folder, links) = std::fs::create_dir_all(&target)
            .and_then(|()| Ok((Folder::open(&target)?, Links::new(shared, &target)?)))
            .map_err(|error| format!("cannot write into {target:?}: {error}"))?;

        let mut copier = Copier {
            fs: &fs,
            folder,
            entered: Vec::new(),
            links,
            buffer: vec![0; 1 << 20],
            omissions: Omissions::default(),
            has_failed: false,
        };
        match &name {
            Some(name) => copier.copy(&top, name),
            None => _ = copier.copy_attributes(&top, b".", None),
        }
        if name.is_none() || !copier.entered.is_empty() {
            copier.copy_contents(&top)?;
        }
        copier.leave_until(0)?;
        copier.omissions.summary().into_iter().for_each(complain);
        Ok(common::failure_if(copier.has_failed))
    })
}

struct Copier<'a> {
    fs: &'a Image,
    /// The directory that is being filled.
    folder: Folder,
    /// The name of each directory on the way to it, and the times and mode that it gets once full.
    entered: Vec<(Vec<u8>, Metadata, u16)>,
    links: Links,
    buffer: Vec<u8>,
    omissions: Omissions,
    has_failed: bool,
}

impl Copier<'_> {
    fn copy_contents(&mut self, top: &Inode<&Device>) -> Outcome<()> {
        let (fs, top_depth, mut has_met_lost_found) = (self.fs, self.entered.len(), false);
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
                let denied = self.copy_attributes(inode, path, self.folder.handle().as_ref());
                self.entered.push((name.to_vec(), metadata, metadata.permissions() & !denied));
            }
            FileKind::Regular => self.write_file(inode, path, metadata)?,
            FileKind::Symlink => {
                self.folder.create_symlink(name, &inode.read_link()?, metadata)?;
                self.links.keep(inode, &self.folder, name)?;
                self.copy_attributes(inode, path, None);
            }
            kind => {
                let path = path.escape_ascii();
                complain(format_args!("warning: \"{path}\" is a special file, and was left out."));
                self.omissions.special_files += u64::from(kind != FileKind::Socket);
                return Ok(());
            }
        }
        self.omissions.owners += u64::from(!folder::is_ours(metadata));
        self.omissions.set_id_bits += u64::from(metadata.permissions() & 0o6000 != 0);
        Ok(())
    }

    /// Only `user.` attributes are set: the others would let the image grant rights. Returns the
    /// bits of the mode that would grant more without the ACL than with it.
    fn copy_attributes(&mut self, inode: &Inode<&Device>, path: &[u8], copy: Option<&File>) -> u16 {
        let mut denied = 0;
        for attribute in self.fs.attributes(inode) {
            let is_kept = attribute.and_then(|attribute| {
                let (name, fits) = (attribute.name(), attribute.size() <= self.buffer.len());
                if !fits || name != acl::ACCESS && !name.starts_with(b"user.") {
                    return Ok(false);
                }
                let value = self.fs.read_attribute(&attribute, &mut self.buffer)?;
                if name == acl::ACCESS {
                    denied = acl::bits_denied_to_group(value);
                    return Ok(false);
                }
                Ok(copy.is_some_and(|copy| folder::set_attribute(copy, name, value).is_ok()))
            });
            match is_kept {
                Ok(is_kept) => self.omissions.attributes += u64::from(!is_kept),
                Err(error) => self.fail(common::describe_lost_attribute(path, &error)),
            }
        }
        denied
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
        let kept = self.links.keep(inode, &self.folder, name);
        let mut end = 0;
        while let Some((bytes, piece)) = reader.next_piece(&mut self.buffer) {
            if let Err(cause) = piece {
                self.fail(common::describe_loss(path, bytes, &cause));
                continue;
            }
            if std::mem::replace(&mut end, bytes.end) < bytes.start {
                folder::allow_holes(&file);
            }
            file.seek(SeekFrom::Start(bytes.start))?;
            file.write_all(&self.buffer[..(bytes.end - bytes.start) as usize])?;
        }
        if end < inode.size() {
            folder::allow_holes(&file);
        }
        file.set_len(inode.size())?;
        let mode = metadata.permissions() & !self.copy_attributes(inode, path, Some(&file));
        Ok(folder::finish(&file, metadata, mode).and(kept)?)
    }

    /// Leaves all but `depth` of the directories that were entered.
    fn leave_until(&mut self, depth: usize) -> Outcome<()> {
        for (name, metadata, mode) in
            self.entered.split_off(depth.min(self.entered.len())).iter().rev()
        {
            let name = name.escape_ascii();
            let left = self.folder.ascend();
            let left = left.map_err(|error| format!("cannot leave \"{name}\": {error}"))?;
            if let Err(error) = folder::finish(&left, *metadata, *mode) {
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
