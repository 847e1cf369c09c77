//! Streams a file or a directory tree out of an image, as a pax archive.

#[path = "../common/mod.rs"]
mod common;
mod contents;
mod pax;
mod relay;

use std::collections::HashMap;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::process::ExitCode;

use common::{Device, Image, Outcome, SharedInodes, complain, with_causes};
use contents::Contents;
use ext4_extents::{FileKind, Inode};
use pax::Member;
use relay::Relay;
use tar::EntryType;

const USAGE: &str = "\
usage: tar [OPTIONS] IMAGE FILE

Writes a pax archive of FILE to standard output. FILE is an inode number or a path that starts with
/, and may be a directory. Owners, modes, times, holes, links, devices and extended attributes are
kept; sockets are left out. Each lost part of a damaged file is named, and stored as zeros. To unpack
all of it, as root:

    tar --xattrs --xattrs-include='*' --numeric-owner -xpf ARCHIVE";

/// A file's attributes go into one header, which is built in memory.
const MOST_ATTRIBUTE_BYTES: usize = 64 << 20;

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, out| {
        let (image, file) = (arguments.image()?, arguments.file()?);
        arguments.end()?;
        if io::stdout().is_terminal() {
            return Err("an archive is not written to a terminal; redirect the output".into());
        }
        let fs = image.open()?;
        let (top, name) = file.find_with_name(&fs)?;
        let (written, has_failed) = relay::run(out, |out| {
            let shared = SharedInodes::below(&fs, &top);
            let mut archive =
                Archive { fs: &fs, out, shared, first_names: HashMap::new(), has_failed: false };
            (archive.add_tree(&top, name.as_deref().unwrap_or(b".")), archive.has_failed)
        })?;
        match written {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(common::failure_if(has_failed)),
        }
    })
}

struct Archive<'a> {
    fs: &'a Image,
    out: Relay,
    shared: SharedInodes,
    /// Of the shared inodes that are in the archive.
    first_names: HashMap<u32, Vec<u8>>,
    has_failed: bool,
}

impl<'a> Archive<'a> {
    fn add_tree(&mut self, top: &Inode<&'a Device>, name: &[u8]) -> io::Result<()> {
        self.add(top, name)?;
        for entry in self.fs.walk(top).into_iter().flatten() {
            match entry {
                Ok(entry) => self.add(entry.inode(), &[name, b"/", entry.path()].concat())?,
                Err(error) => self.fail(with_causes(&error)),
            }
        }
        self.out.write_all(&pax::END)?;
        self.out.flush()
    }

    /// Damage is reported here. An error means that the archive cannot go on.
    fn add(&mut self, inode: &Inode<&'a Device>, path: &[u8]) -> io::Result<()> {
        let shown = path.escape_ascii();
        let mut contents = None;
        let member = match self.describe(inode, path, &mut contents) {
            Ok(Some(member)) => member,
            Ok(None) => {
                complain(format_args!("warning: \"{shown}\" is a socket, and was left out."));
                return Ok(());
            }
            Err(error) => {
                self.fail(format!("\"{shown}\" was left out: {}", with_causes(&*error)));
                return Ok(());
            }
        };
        member.write(&mut self.out)?;
        if self.shared.contains(inode) {
            self.first_names.entry(inode.number()).or_insert_with(|| path.to_vec());
        }
        contents.as_mut().map_or(Ok(()), |contents| {
            contents.write(&mut self.out, |bytes, cause| {
                complain(format_args!("error: {}.", common::describe_loss(path, bytes, cause)));
                self.has_failed = true;
            })
        })
    }

    /// `None` for a socket. A regular file also gets its `contents`.
    fn describe(
        &mut self,
        inode: &Inode<&'a Device>,
        path: &[u8],
        contents: &mut Option<Contents<'a>>,
    ) -> Outcome<Option<Member>> {
        let mut member = Member::new(inode.metadata()?);
        if let Some(first_name) = self.first_names.get(&inode.number()) {
            member.set_link(EntryType::Link, path, first_name);
            return Ok(Some(member));
        }
        match inode.kind() {
            FileKind::Regular => {
                let file = contents.insert(Contents::new(inode)?);
                member.set_file(path, file.stored_len(), file.is_sparse().then_some(inode.size()));
            }
            FileKind::Directory => member.set_name(EntryType::Directory, &[path, b"/"].concat()),
            FileKind::Symlink => member.set_link(EntryType::Symlink, path, &inode.read_link()?),
            FileKind::CharDevice => member.set_name(EntryType::Char, path),
            FileKind::BlockDevice => member.set_name(EntryType::Block, path),
            FileKind::Fifo => member.set_name(EntryType::Fifo, path),
            _ => return Ok(None),
        }
        self.add_attributes(inode, path, &mut member);
        Ok(Some(member))
    }

    fn add_attributes(&mut self, inode: &Inode<&Device>, path: &[u8], member: &mut Member) {
        let (fs, mut room) = (self.fs, MOST_ATTRIBUTE_BYTES);
        for attribute in fs.attributes(inode) {
            let add = || -> Outcome<()> {
                let attribute = attribute?;
                room = room.checked_sub(attribute.size()).ok_or("together they exceed 64 MiB")?;
                let mut value = vec![0; attribute.size()];
                member.add_attribute(attribute.name(), fs.read_attribute(&attribute, &mut value)?);
                Ok(())
            };
            if let Err(error) = add() {
                self.fail(common::describe_lost_attribute(path, &*error));
            }
        }
    }

    fn fail(&mut self, message: String) {
        complain(format_args!("error: {message}."));
        self.has_failed = true;
    }
}
