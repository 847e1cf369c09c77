//! Recreates hard links between the copied files.

use std::collections::{HashMap, VecDeque};
use std::path::Path;
use std::{fs, io, process};

use crate::common::NameId;
use crate::platform::OpenDir;
use crate::target::Target;

/// The names of each regular file and symbolic link, for recreating hard links. Every such inode is
/// recorded, not only those with several links, because `i_links_count` may be wrong.
#[derive(Default)]
pub struct Links {
    /// The name that each inode is copied to.
    first: HashMap<u32, NameId>,
    further: HashMap<u32, VecDeque<NameId>>,
}

impl Links {
    /// Records a name of `inode`. Returns `true` for the first name, under which the inode is to be
    /// copied.
    pub fn add(&mut self, inode: u32, name: NameId) -> bool {
        let is_first = *self.first.entry(inode).or_insert(name) == name;
        if !is_first {
            self.further.entry(inode).or_default().push_back(name);
        }
        is_first
    }

    pub fn first_name(&self, inode: u32) -> Option<NameId> {
        self.first.get(&inode).copied()
    }

    /// Discards the inode's first name, which could not be created, and promotes its next name.
    pub fn give_up_first_name(&mut self, inode: u32) {
        self.first.remove(&inode);
        let next = self.further.get_mut(&inode).and_then(VecDeque::pop_front);
        self.first.extend(next.map(|name| (inode, name)));
    }

    /// Creates the hard links, and returns each name that failed, with the reason.
    ///
    /// The path of the first copy may be too long to link to. So one pass over the tree links each such
    /// copy into a private directory inside `top`, and a second pass creates the other names from
    /// there.
    pub fn create(self, target: &mut Target, top: &Path) -> io::Result<Vec<(NameId, String)>> {
        let linked = self.further.into_iter().filter(|(_, names)| !names.is_empty());
        let mut linked = Vec::from_iter(linked.map(|(inode, names)| (self.first[&inode], names)));
        if linked.is_empty() {
            return Ok(Vec::new());
        }
        let mut private = OpenDir::open(top)?;
        let mut private_name = format!(".links-{}", process::id());
        while top.join(&private_name).symlink_metadata().is_ok() {
            private_name.push('-');
        }
        private.create_and_descend(private_name.as_bytes())?;
        let (mut links, mut failures) = (Vec::new(), Vec::new());
        linked.sort_unstable_by_key(|(first, _)| *first);
        for (first, names) in linked {
            let located = target.locate(first);
            match located
                .and_then(|(parent, name)| private.link(first.to_string().as_bytes(), parent, name))
            {
                Ok(()) => links.extend(names.into_iter().map(|name| (name, first))),
                Err(error) => {
                    failures.extend(names.into_iter().map(|name| (name, error.to_string())))
                }
            }
        }
        links.sort_unstable();
        for (id, first) in links {
            let located = target.locate(id);
            let linked = located.and_then(|(parent, name)| {
                parent.link_or_move(name, &private, first.to_string().as_bytes())
            });
            failures.extend(linked.err().map(|error| (id, error.to_string())));
        }
        let _ = fs::remove_dir_all(top.join(private_name));
        Ok(failures)
    }
}
