//! The paths of deleted files, from the journal's names and the directories that still exist.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::vec::Vec;

use super::life::FileHistories;
use crate::deleted::lead::{DataLocation, FormerName, Identity, Lead};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::inode::Life;
use crate::owners::NameMap;
use crate::source::{Handle, Source};
use crate::volume::ROOT_INODE;

/// Linux's `PATH_MAX`. Without a limit, the paths of a deep tree would take quadratic memory.
const LONGEST_PATH: usize = 4096;

/// Gives each lead its last name, and the path of that name's directory.
pub(super) fn add_paths<S: Source>(
    leads: &mut [Box<Lead>],
    lives: &FileHistories,
    fs: &Filesystem<S>,
) -> Result<(), Error<S::Error>> {
    let (mut directories, mut paths) =
        (Directories { lives, fs, live_names: None }, BTreeMap::new());
    // An encrypted file's name is ciphertext.
    for lead in leads.iter_mut().filter(|lead| !matches!(lead.contents, DataLocation::Encrypted)) {
        let life = lead.identity.and_then(|identity| lives.all.get(&identity));
        let Some((name, directory)) = life.and_then(|life| life.name.as_ref()) else { continue };
        if let Some(directory) = directory.filter(|directory| !paths.contains_key(directory)) {
            paths.insert(directory, Handle::new(directories.path_of(directory, &paths)?));
        }
        let directory = directory.and_then(|directory| paths.get(&directory).cloned());
        lead.name = Some(Box::new(FormerName { bytes: name.clone(), directory }));
    }
    Ok(())
}

struct Directories<'a, S: Source> {
    lives: &'a FileHistories,
    fs: &'a Filesystem<S>,
    /// The names of the directories that still exist. Reading them takes long, so it waits for a need.
    live_names: Option<NameMap<S::Error>>,
}

impl<S: Source> Directories<'_, S> {
    /// The directory's path, with a slash at its end.
    fn path_of(
        &mut self,
        directory: Identity,
        known: &BTreeMap<Identity, Handle<Vec<u8>>>,
    ) -> Result<Vec<u8>, Error<S::Error>> {
        let (mut top, mut path, mut passed) = (directory, b"/".to_vec(), BTreeSet::new());
        // First come the deleted directories. Their last names may be from different times, and form a cycle.
        let is_live = loop {
            if let Some(start) =
                known.get(&top).filter(|start| start.len() + path.len() < LONGEST_PATH)
            {
                return Ok([&start[..], &path[1..]].concat());
            }
            match self.fs.inode(top.number) {
                Ok(inode)
                    if inode.generation() == top.generation
                        && inode.parsed.life != Life::Deleted =>
                {
                    break true;
                }
                Err(error) if error.is_from_source() => return Err(error),
                _ => {}
            }
            match self.lives.all.get(&top).and_then(|life| life.name.as_ref()) {
                Some((name, Some(parent))) if path.len() < LONGEST_PATH && passed.insert(top) => {
                    (top, path) = (*parent, [b"/", &name[..], &path].concat());
                }
                _ => break false,
            }
        };
        let mut top = top.number;
        while is_live && top != ROOT_INODE && path.len() < LONGEST_PATH {
            let names = self.live_names.get_or_insert_with(|| NameMap::new(self.fs, []));
            let Some((parent, name)) = names.first_link(top) else { break };
            (top, path) = (parent, [b"/", name, &path].concat());
        }
        Ok(if top == ROOT_INODE { path } else { [format!("<{top}>").as_bytes(), &path].concat() })
    }
}
