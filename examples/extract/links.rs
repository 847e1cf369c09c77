//! Gives the copy of a file its further names.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::{fs, io, process};

use ext4_extents::Inode;

use crate::common::{Device, SharedInodes};
use crate::folder::Folder;

/// A link needs a path to the first copy, which may be too long, or closed by a directory's mode.
/// So each file with several names gets one more, its inode number, in a private directory.
pub struct Links {
    shared: SharedInodes,
    copied: HashSet<u32>,
    private: Option<(Folder, PathBuf)>,
}

impl Links {
    /// The private directory goes into `target`.
    pub fn new(shared: SharedInodes, target: &Path) -> io::Result<Self> {
        let mut private = None;
        if !shared.is_empty() {
            let (mut folder, name) = (Folder::open(target)?, format!(".links-{}", process::id()));
            folder.descend(name.as_bytes())?;
            private = Some((folder, target.join(name)));
        }
        Ok(Self { shared, copied: HashSet::new(), private })
    }

    /// Notes that `name` is the copy of `inode`.
    pub fn keep(&mut self, inode: &Inode<&Device>, folder: &Folder, name: &[u8]) -> io::Result<()> {
        let private = self.private.as_ref().filter(|_| self.shared.contains(inode));
        let Some((private, _)) = private else { return Ok(()) };
        self.copied.insert(inode.number());
        private.link(inode.number().to_string().as_bytes(), folder, name)
    }

    /// Gives the copy of `inode` this name too; `None` if there is no copy yet.
    pub fn add(&self, inode: u32, folder: &Folder, name: &[u8]) -> Option<io::Result<()>> {
        let (private, _) = self.private.as_ref().filter(|_| self.copied.contains(&inode))?;
        Some(folder.link_or_move(name, private, inode.to_string().as_bytes()))
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        if let Some((_, path)) = self.private.take() {
            let _ = fs::remove_dir_all(path);
        }
    }
}
