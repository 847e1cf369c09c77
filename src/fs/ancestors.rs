//! The stack of parent directories, for resolving `..` without a heap.

use super::Filesystem;
use crate::dir::find_entry;
use crate::error::Error;
use crate::inode::Inode;
use crate::source::Source;

/// The number of directory levels below the root whose parents are remembered.
const KEPT: usize = 32;

/// The parent directories of a path that is being resolved.
///
/// Linux resolves `..` to the directory that it came from, and ignores the on-disk `..` entry. This type
/// does the same for the first [`KEPT`] levels. At deeper levels, it compares each `..` entry with the
/// actual parent on the way down, and later follows only an entry that matched.
#[derive(Clone, Default)]
pub(super) struct Ancestors {
    /// The inode numbers of the ancestor directories, from the root down.
    kept: [u32; KEPT],
    /// The depth of the current directory below the root.
    pub depth: usize,
    /// The depth of the most recently entered directory whose on-disk `..` entry was missing, corrupt or
    /// did not point to its actual parent, or 0 if there is none. Resolving `..` at that depth fails.
    /// Only depths beyond [`KEPT`] are checked, because the parents of shallower directories are in
    /// `kept`.
    doubtful_depth: usize,
}

impl Ancestors {
    /// Whether `directory` is one of the remembered ancestors of the current directory.
    pub fn contains(&self, directory: u32) -> bool {
        self.kept.iter().take(self.depth).any(|&kept| kept == directory)
    }

    pub fn descend<S: Source>(
        &mut self,
        fs: &Filesystem<S>,
        parent: u32,
        child: &Inode<&S>,
    ) -> Result<(), Error<S::Error>> {
        match self.kept.get_mut(self.depth) {
            Some(slot) => *slot = parent,
            None => match find_entry(child, b"..", &fs.superblock) {
                Ok(link) if link.inode == parent => {}
                Err(error) if error.is_from_source() => return Err(error),
                _ => self.doubtful_depth = self.depth + 1,
            },
        }
        self.depth += 1;
        Ok(())
    }

    /// Moves up one level, and returns the inode number of `directory`'s parent. The root is its own
    /// parent.
    pub fn ascend<S: Source>(
        &mut self,
        fs: &Filesystem<S>,
        directory: &Inode<&S>,
    ) -> Result<u32, Error<S::Error>> {
        let Some(above) = self.depth.checked_sub(1) else { return Ok(directory.number()) };
        let is_doubtful = core::mem::replace(&mut self.depth, above) == self.doubtful_depth;
        if let Some(&parent) = self.kept.get(above) {
            return Ok(parent);
        }
        let link = find_entry(directory, b"..", &fs.superblock)?;
        if is_doubtful {
            return Err(link.damage(directory.number(), "the directory's parent for `..`"));
        }
        Ok(link.inode)
    }
}
