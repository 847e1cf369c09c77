//! Builds the paths of deleted files from the names in the journal and the directories that still
//! exist.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::vec::Vec;

use super::file_history::FileHistories;
use crate::deleted::evidence::{DataLocation, FileEvidence, FormerName, Identity};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::inode::Life;
use crate::owners::NameMap;
use crate::source::{Handle, Source};
use crate::volume::ROOT_INODE;

/// Linux's `PATH_MAX`. Without a limit, the paths of a deep tree would take quadratic memory.
const LONGEST_PATH: usize = 4096;

/// Sets each file's last known name, and the path of its parent directory.
pub(super) fn add_paths<S: Source>(
    files: &mut [Box<FileEvidence>],
    histories: &FileHistories,
    fs: &Filesystem<S>,
) -> Result<(), Error<S::Error>> {
    let (mut directories, mut paths) =
        (Directories { histories, fs, live_names: None }, BTreeMap::new());
    // Skip encrypted files, whose names are ciphertext.
    for file in files.iter_mut().filter(|file| !matches!(file.contents, DataLocation::Encrypted)) {
        let file_history = file.identity.and_then(|identity| histories.all.get(&identity));
        let Some((name, directory)) =
            file_history.and_then(|file_history| file_history.name.as_ref())
        else {
            continue;
        };
        if let Some(directory) = directory.filter(|directory| !paths.contains_key(directory)) {
            paths.insert(directory, Handle::new(directories.path_of(directory, &paths)?));
        }
        let directory = directory.and_then(|directory| paths.get(&directory).cloned());
        file.name = Some(Box::new(FormerName { bytes: name.clone(), directory }));
    }
    Ok(())
}

struct Directories<'a, S: Source> {
    histories: &'a FileHistories,
    fs: &'a Filesystem<S>,
    /// The names of the directories that still exist. Loaded on first use, because reading them is
    /// slow.
    live_names: Option<NameMap<S::Error>>,
}

impl<S: Source> Directories<'_, S> {
    /// Returns the path of `directory`, with a trailing slash. `known` holds the paths found so far.
    fn path_of(
        &mut self,
        directory: Identity,
        known: &BTreeMap<Identity, Handle<Vec<u8>>>,
    ) -> Result<Vec<u8>, Error<S::Error>> {
        let (mut top, mut path, mut passed) = (directory, b"/".to_vec(), BTreeSet::new());
        // Climb through the deleted ancestors until a live directory is reached. Their last known
        // parents may date from different times, and so form a cycle, which `passed` detects.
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
            match self.histories.all.get(&top).and_then(|file_history| file_history.name.as_ref()) {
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
