//! Copies a file or a directory tree out of an image.
//!
//! Names come from an untrusted image. Every file, link and directory is therefore created by a
//! call that fails if its name exists, and only inside directories that this run has created. So no
//! link is ever followed, and nothing is replaced.
//!
//! Directories and symbolic links are created during the walk. Regular files follow in disk order, then
//! hard links, and last the modes and times of the directories.

#[path = "../common/mod.rs"]
mod common;
mod links;
mod omissions;
#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod platform;
mod target;

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::process::ExitCode;

use common::{Device, DeviceError, Image, NameId, Outcome, acl, complain, last_name, with_causes};
use ext4_extents::{BulkReader, FileKind, FilePiece, Inode, Metadata, PieceData};
use links::Links;
use omissions::Omissions;
use target::Target;

const USAGE: &str = "\
usage: extract [OPTIONS] IMAGE PATH DIR

Copies the file or directory PATH, which may be an inode number, into DIR under its own name. If PATH
is /, copies its contents. Holes, hard links, symbolic links, modes, times and `user.` xattrs are kept.
Owners, set-id bits, other xattrs, devices and FIFOs are not; the `tar` example keeps those.
Sockets and an empty /lost+found are left out. Existing files are never replaced. Each lost part of a
damaged file is reported, and left as a hole. On Windows, only holes, hard links and times are kept.";

/// How much file data is read at a time.
const BATCH_LEN: usize = 32 << 20;
/// The most files to queue before writing them out, which bounds memory use.
const MOST_WAITING_FILES: usize = 1 << 17;
/// The most that a queued file's directory depth may differ from the depth at which the queue was
/// started. Files are written in disk order, and moving from one file's directory to the next takes a
/// system call or more for each level, so the limit bounds that cost.
const MOST_LEVELS: usize = 64;

type Reader<'a> = BulkReader<'a, Device, WaitingFile<'a>>;

struct WaitingFile<'a> {
    inode: Inode<&'a Device>,
    /// The permission bits to clear because the file's ACL is not copied, as returned by
    /// [`Copier::copy_attributes`]. `None` if that call has xattrs to set, and so must wait until the
    /// output file exists.
    denied: Option<u16>,
}

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, _| {
        let (image, file, path) = (arguments.image()?, arguments.file()?, arguments.directory()?);
        arguments.end()?;
        let fs = image.open()?;
        let (top, name) = file.find_with_name(&fs)?;
        let cannot_write = |error| format!("cannot write into {path:?}: {error}");
        let target = std::fs::create_dir_all(&path).and_then(|()| Target::open(&path));
        let mut copier = Copier {
            fs: &fs,
            target: target.map_err(cannot_write)?,
            top_name_len: name.as_ref().map_or(0, |name| name.len() + 1),
            directories: Vec::new(),
            links: Links::default(),
            buffer: vec![0; 1 << 20],
            omissions: Omissions::default(),
            has_failed: false,
        };
        copier.copy_tree(&top, name.as_deref())?;
        let failures = std::mem::take(&mut copier.links).create(&mut copier.target, &path);
        copier.finish_directories();
        for (id, reason) in failures.map_err(cannot_write)? {
            copier.fail_to_copy(id, reason);
        }
        copier.omissions.summary().into_iter().for_each(complain);
        Ok(common::failure_if(copier.has_failed))
    })
}

struct Copier<'a> {
    fs: &'a Image,
    target: Target,
    /// The length of the prefix that messages strip from paths: the copied directory's name and a
    /// slash.
    top_name_len: usize,
    /// Each directory that was created, with the times and the mode that it gets at the end.
    directories: Vec<(NameId, Metadata, u16)>,
    links: Links,
    /// A buffer for the values of extended attributes.
    buffer: Vec<u8>,
    omissions: Omissions,
    has_failed: bool,
}

/// A file that is being written.
struct OpenCopy {
    id: NameId,
    file: File,
    /// The offset at which the data written so far ends.
    end: u64,
}

impl<'a> Copier<'a> {
    fn copy_tree(&mut self, top: &Inode<&'a Device>, name: Option<&[u8]>) -> Outcome<()> {
        let mut reader = self.fs.bulk_reader(BATCH_LEN);
        match name {
            Some(name) => _ = self.copy(top, name, 0, &mut reader),
            None => _ = self.copy_attributes(top, None, None),
        }
        if name.is_none() || !self.directories.is_empty() {
            self.copy_contents(top, &mut reader)?;
        }
        self.write_files(&mut reader);
        Ok(())
    }

    fn copy_contents(&mut self, top: &Inode<&Device>, reader: &mut Reader<'a>) -> Outcome<()> {
        let (fs, top_depth) = (self.fs, self.directories.len());
        let (mut walk, mut waiting, mut first_depth) = (fs.walk(top)?.in_inode_order(), 0, 0);
        while let Some(entry) = walk.next() {
            let Ok(entry) = entry.inspect_err(|error| self.fail(with_causes(error))) else {
                continue;
            };
            let (inode, depth) = (entry.inode(), top_depth + entry.depth() - 1);
            if waiting == MOST_WAITING_FILES || depth.abs_diff(first_depth) > MOST_LEVELS {
                self.write_files(reader);
                (waiting, first_depth) = (0, depth);
            }
            waiting += 1;
            let is_unwanted = top.number() == 2
                && entry.path() == b"lost+found"
                && fs.walk(inode).is_ok_and(|contents| contents.in_inode_order().next().is_none());
            if is_unwanted || !self.copy(inode, last_name(entry.path()), depth, reader) {
                walk.skip_subtree();
            }
        }
        Ok(())
    }

    /// Creates the copy of an inode, or queues it. Returns `true` on success.
    fn copy(
        &mut self,
        inode: &Inode<&'a Device>,
        name: &[u8],
        depth: usize,
        reader: &mut Reader<'a>,
    ) -> bool {
        let id = self.target.names.add(depth, name);
        let is_linkable = matches!(inode.kind(), FileKind::Regular | FileKind::Symlink);
        if is_linkable && !self.links.add(inode.number(), id) {
            return true;
        }
        let Err(error) = self.create(inode, id, reader) else { return true };
        self.links.give_up_first_name(inode.number());
        self.fail_to_copy(id, with_causes(&*error));
        false
    }

    fn create(
        &mut self,
        inode: &Inode<&'a Device>,
        id: NameId,
        reader: &mut Reader<'a>,
    ) -> Outcome<()> {
        let metadata = inode.metadata()?;
        match inode.kind() {
            FileKind::Directory => {
                let handle = self.target.create_directory(id)?;
                let denied = self.copy_attributes(inode, Some(id), handle.as_ref());
                self.directories.push((id, metadata, metadata.permissions() & !denied));
            }
            FileKind::Regular => {
                // Handle the xattrs now if none needs the output file: reading them later, between
                // reads of file data, would cost seeks.
                let mut attributes = self.fs.attributes(inode);
                let has_none_to_set =
                    attributes.all(|it| it.is_ok_and(|it| !it.name().starts_with(b"user.")));
                let denied = has_none_to_set.then(|| self.copy_attributes(inode, Some(id), None));
                return Ok(reader.add(inode, WaitingFile { inode: *inode, denied })?);
            }
            FileKind::Symlink => {
                let (parent, name) = self.target.locate(id)?;
                parent.create_symlink(name, &inode.read_link()?, metadata)?;
                self.copy_attributes(inode, Some(id), None);
            }
            kind => {
                let path = self.path_of(id).escape_ascii().to_string();
                complain(format_args!("warning: \"{path}\" is a special file, and was left out."));
                self.omissions.special_files += u64::from(kind != FileKind::Socket);
                return Ok(());
            }
        }
        self.omissions.count(metadata);
        Ok(())
    }

    /// Creates the queued files, and writes their data.
    fn write_files(&mut self, reader: &mut Reader<'a>) {
        let mut open = None;
        while let Some(piece) = reader.next_piece() {
            if piece.range.start == 0 {
                open = self.create_file(&piece.key.inode);
            }
            let Some(copy) = &mut open else { continue };
            if let Err(error) = self.write_piece(copy, piece) {
                self.fail_to_copy(copy.id, with_causes(&*error));
                open = None;
            }
        }
    }

    /// Creates the output file for `inode`, trying each of its names until one succeeds.
    fn create_file(&mut self, inode: &Inode<&Device>) -> Option<OpenCopy> {
        loop {
            let id = self.links.first_name(inode.number())?;
            let created = inode.metadata().map_err(io::Error::other).and_then(|metadata| {
                let (parent, name) = self.target.locate(id)?;
                parent.create_file(name, metadata)
            });
            match created {
                Ok(file) => return Some(OpenCopy { id, file, end: 0 }),
                Err(error) => self.fail_to_copy(id, with_causes(&error)),
            }
            self.links.give_up_first_name(inode.number());
        }
    }

    fn write_piece(
        &mut self,
        copy: &mut OpenCopy,
        piece: FilePiece<'_, WaitingFile<'_>, DeviceError>,
    ) -> Outcome<()> {
        let (OpenCopy { id, file, end }, WaitingFile { inode, denied }) = (copy, piece.key);
        match piece.data {
            Ok(PieceData::Bytes(bytes)) => {
                if std::mem::replace(end, piece.range.end) < piece.range.start {
                    platform::allow_holes(file);
                    file.seek(SeekFrom::Start(piece.range.start))?;
                }
                file.write_all(bytes)?;
            }
            Ok(PieceData::Zeros) => {}
            Err(cause) => self.fail(common::describe_loss(&self.path_of(*id), piece.range, &cause)),
        }
        if !piece.is_last {
            return Ok(());
        }
        if *end < inode.size() {
            platform::allow_holes(file);
            file.set_len(inode.size())?;
        }
        let denied = denied.unwrap_or_else(|| self.copy_attributes(inode, Some(*id), Some(file)));
        let metadata = inode.metadata()?;
        self.omissions.count(metadata);
        Ok(platform::finish(file, metadata, metadata.permissions() & !denied)?)
    }

    /// Sets the inode's `user.` extended attributes on `copy`. The others are left out, since they
    /// would let the image grant privileges. That includes the ACL, so this returns the group
    /// permission bits that the ACL denied, which the caller must clear from the copy's mode.
    fn copy_attributes(
        &mut self,
        inode: &Inode<&Device>,
        id: Option<NameId>,
        copy: Option<&File>,
    ) -> u16 {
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
                Ok(copy.is_some_and(|copy| platform::set_attribute(copy, name, value).is_ok()))
            });
            match is_kept {
                Ok(is_kept) => self.omissions.attributes += u64::from(!is_kept),
                Err(error) => {
                    let path = id.map_or(b".".to_vec(), |id| self.path_of(id));
                    self.fail(common::describe_lost_attribute(&path, &error));
                }
            }
        }
        denied
    }

    /// Sets the mode and times of each directory. Children come first, because a parent's final mode
    /// may forbid entering it.
    fn finish_directories(&mut self) {
        for (id, metadata, mode) in std::mem::take(&mut self.directories).into_iter().rev() {
            let directory = self.target.open_to_finish(id);
            if let Err(error) = directory.and_then(|it| platform::finish(&it, metadata, mode)) {
                let path = self.path_of(id).escape_ascii().to_string();
                self.fail(format!("cannot set the mode and times of \"{path}\": {error}"));
            }
        }
    }

    fn path_of(&self, id: NameId) -> Vec<u8> {
        let path = self.target.names.path(id);
        path.get(self.top_name_len..).unwrap_or(&path).to_vec()
    }

    fn fail_to_copy(&mut self, id: NameId, reason: String) {
        self.fail(format!("cannot copy \"{}\": {reason}", self.path_of(id).escape_ascii()));
    }

    fn fail(&mut self, message: String) {
        complain(format_args!("error: {message}."));
        self.has_failed = true;
    }
}
