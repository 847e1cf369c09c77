//! The way by which a path came to a directory, with no heap.

use super::Filesystem;
use crate::dir::find_entry;
use crate::error::Error;
use crate::inode::Inode;
use crate::source::Source;

/// How many directories below the root have their parents remembered.
const KEPT: usize = 32;

/// Linux takes `..` back the way that it came, whatever the entry says. So does this for the first
/// [`KEPT`] levels. Further down it compares each entry with the way, and follows only a right one.
#[derive(Clone, Default)]
pub(super) struct Ancestors {
    /// From the root down.
    kept: [u32; KEPT],
    /// How many directories below the root the path is.
    pub depth: usize,
    /// The deepest level below those whose `..` is not known to be right, or 0.
    doubtful_depth: usize,
}

impl Ancestors {
    /// Whether `directory` is known to lie above the present one.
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

    /// The parent of `directory`. The root is its own.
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
            return Err(link.damage(directory.number(), "the directory's parent, in `..`"));
        }
        Ok(link.inode)
    }
}
