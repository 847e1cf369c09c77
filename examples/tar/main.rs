//! Streams a file or a directory tree out of an image, as a pax archive.

#[path = "../common/mod.rs"]
mod common;
mod pax;
mod sparse;
mod writer;

use std::collections::HashMap;
use std::io::{self, ErrorKind, IsTerminal};
use std::process::ExitCode;

use common::{Device, Extra, Image, NameId, Names, Outcome, complain, last_name, with_causes};
use ext4_extents::{FileKind, Inode};
use tar::EntryType;
use writer::{Entry, EntryKind, Writer};

const USAGE: &str = "\
usage: tar [OPTIONS] [--no-sparse] IMAGE FILE

Writes a pax archive of FILE to standard output. FILE is an inode number or a path that starts with
/, and may be a directory. Owners, modes, times, links, devices, extended attributes and flags are
kept; sockets are left out. Each lost part of a damaged file is reported, and stored as zeros. Only
bsdtar restores the flags. To restore everything else, run this as root:

    tar --xattrs --xattrs-include='*' --numeric-owner -xpf ARCHIVE

A file is stored in GNU's sparse format if its holes of 32 KiB or more add up to over 2 MiB and to an
eighth of its size. With --no-sparse, every hole is stored as zeros, for readers such as busybox that
lack the format.";

/// The limit on one file's extended attributes. They all go into one pax header, which is built in
/// memory.
const MOST_ATTRIBUTE_BYTES: usize = 64 << 20;

fn main() -> ExitCode {
    common::run_with(USAGE, &[Extra::Flag("no-sparse")], |mut arguments, out| {
        let allows_sparse = !arguments.has("no-sparse");
        let (image, file) = (arguments.image()?, arguments.file()?);
        arguments.end()?;
        if io::stdout().is_terminal() {
            return Err("an archive is not written to a terminal; redirect the output".into());
        }
        let fs = image.open()?;
        let (top, name) = file.find_with_name(&fs)?;
        widen_pipe();
        let writer = Writer::new(&fs, out, allows_sparse);
        let (names, first_names) = Default::default();
        let mut archive = Archive { fs: &fs, writer, names, first_names, has_failed: false };
        match archive.add_tree(&top, name.as_deref().unwrap_or(b".")) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(common::failure_if(archive.has_failed || archive.writer.has_lost_data)),
        }
    })
}

/// Enlarges the output pipe's buffer. With the default of 64 KiB, the writer and the reader spend much
/// of their time waiting for each other.
fn widen_pipe() {
    #[cfg(target_os = "linux")]
    let _ = rustix::pipe::fcntl_setpipe_size(io::stdout(), 1 << 20);
}

struct Archive<'a> {
    fs: &'a Image,
    writer: Writer<'a>,
    names: Names,
    /// The first name under which each inode was archived; later names become hard links to it. Every
    /// inode is recorded, not only those with several links, because `i_links_count` may be wrong.
    first_names: HashMap<u32, NameId>,
    has_failed: bool,
}

impl Archive<'_> {
    fn add_tree(&mut self, top: &Inode<&Device>, name: &[u8]) -> io::Result<()> {
        self.add(top, name, 0)?;
        for entry in self.fs.walk(top).into_iter().flat_map(|walk| walk.in_inode_order()) {
            match entry {
                Ok(entry) => {
                    self.add(entry.inode(), &[name, b"/", entry.path()].concat(), entry.depth())?
                }
                Err(error) => self.fail(with_causes(&error)),
            }
        }
        self.writer.finish()
    }

    /// Adds one inode to the archive. Damage is reported and skipped; an `Err` means that writing the
    /// archive has failed.
    fn add(&mut self, inode: &Inode<&Device>, path: &[u8], depth: usize) -> io::Result<()> {
        let (shown, name) = (path.escape_ascii(), self.names.add(depth, last_name(path)));
        match self.describe(inode, path) {
            Ok(Some(entry)) => {
                self.first_names.entry(inode.number()).or_insert(name);
                self.writer.add(entry)?;
            }
            Ok(None) => {
                complain(format_args!("warning: \"{shown}\" is a socket, and was left out."))
            }
            Err(error) => self.fail(format!("\"{shown}\" was left out: {}", with_causes(&*error))),
        }
        Ok(())
    }

    /// Builds the archive entry for an inode. Returns `None` for a socket, which tar cannot store.
    fn describe(&mut self, inode: &Inode<&Device>, path: &[u8]) -> Outcome<Option<Entry>> {
        let metadata = inode.metadata()?;
        let kind = match (self.first_names.get(&inode.number()), inode.kind()) {
            (Some(&first), _) => EntryKind::Link(EntryType::Link, self.names.path(first)),
            (_, FileKind::Regular) => self.writer.open(inode)?,
            (_, FileKind::Symlink) => EntryKind::Link(EntryType::Symlink, inode.read_link()?),
            (_, FileKind::Directory) => EntryKind::Other(EntryType::Directory),
            (_, FileKind::CharDevice) => EntryKind::Other(EntryType::Char),
            (_, FileKind::BlockDevice) => EntryKind::Other(EntryType::Block),
            (_, FileKind::Fifo) => EntryKind::Other(EntryType::Fifo),
            _ => return Ok(None),
        };
        // A hard link's entry carries the xattrs too, because Docker sets the file's owner again for
        // each link, which clears `security.capability`.
        let attributes = self.read_attributes(inode, path);
        Ok(Some(Entry { path: path.to_vec(), metadata, kind, attributes }))
    }

    fn read_attributes(&mut self, inode: &Inode<&Device>, path: &[u8]) -> Vec<(Vec<u8>, Vec<u8>)> {
        let (fs, mut room, mut attributes) = (self.fs, MOST_ATTRIBUTE_BYTES, Vec::new());
        for attribute in fs.attributes(inode) {
            let add = || -> Outcome<()> {
                let attribute = attribute?;
                room = room.checked_sub(attribute.size()).ok_or("together they exceed 64 MiB")?;
                let mut buffer = vec![0; attribute.size()];
                let value = fs.read_attribute(&attribute, &mut buffer)?;
                attributes.push((attribute.name().to_vec(), value.to_vec()));
                Ok(())
            };
            if let Err(error) = add() {
                self.fail(common::describe_lost_attribute(path, &*error));
            }
        }
        attributes
    }

    fn fail(&mut self, message: String) {
        complain(format_args!("error: {message}."));
        self.has_failed = true;
    }
}
