//! The walk of a directory tree, and what it yields.

mod listing;
mod prefetch;
mod trail;

pub(crate) use self::listing::Listing;
pub(crate) use self::trail::Trail;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::iter::FusedIterator;

use super::Filesystem;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::inode::Inode;
use crate::source::{Handle, Pages, ReadThrough, Source};

/// Everything below a directory, depth first, from [`Filesystem::walk`]. A
/// [`Walker`](crate::Walker) descends one file's extent tree instead. Each directory comes just
/// before its contents, which come in stored order.
///
/// No symbolic link is followed, and a file with several names comes once for each. After an error
/// the walk goes on with whatever is not affected. No directory is entered twice, so a cycle is one
/// error. No path comes twice: a name that a directory repeats is an error.
///
/// # Reads and memory
///
/// Memory goes with the number of directories, and with the names in those that are open. Over a source
/// without a cache, the walk keeps up to 2 MiB of the blocks around those that it reads; for another
/// limit, wrap the source in [`Cached`](crate::Cached).
///
/// A large directory stores its names in hash order. So its inodes are read beforehand in disk order,
/// bypassing any cache, up to 256 MiB at a time. They are kept in about a third of that. If any order will do,
/// [`in_inode_order`](Self::in_inode_order) needs no such memory.
#[must_use = "iterators are lazy"]
pub struct DirWalk<'a, S: Source> {
    fs: &'a Filesystem<S>,
    trail: Trail<S::Error>,
    /// The walk's own cache, unless the source needs none.
    pages: Option<Pages>,
}

debug_fields!(DirWalk<'a, S: Source>, |walk| { depth: walk.trail.open.len() });

/// Enough for the inodes of a directory that is too small to be prefetched.
const CACHE_LEN: usize = 2 << 20;

impl<S: Source> Filesystem<S> {
    /// Walks everything below `directory`.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let mut sizes = Vec::new();
    /// for entry in fs.walk(&fs.file("/")?)? {
    ///     let entry = entry?;
    ///     sizes.push((entry.path().escape_ascii().to_string(), entry.inode().size()));
    /// }
    /// assert!(sizes.contains(&("sparse".to_owned(), 100_009)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`RequestError::NotADirectory`](crate::RequestError::NotADirectory).
    pub fn walk<T>(&self, directory: &Inode<T>) -> Result<DirWalk<'_, S>, Error<S::Error>> {
        let pages = (!self.source.is_in_memory()).then(|| Pages::new(CACHE_LEN));
        Ok(DirWalk { fs: self, trail: Trail::new(directory.parsed)?, pages })
    }
}

impl<S: Source> DirWalk<'_, S> {
    /// Makes each directory that is entered from now on give its entries in order of their inode
    /// numbers, after any errors in listing it. That is usually the order of their data too.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let walk = fs.walk(&fs.file("/")?)?.in_inode_order();
    /// let in_root = walk.flatten().filter(|entry| entry.depth() == 1);
    /// assert!(in_root.map(|entry| entry.inode().number()).is_sorted());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn in_inode_order(mut self) -> Self {
        self.trail.is_in_inode_order = true;
        self
    }

    /// Leaves out all that lies below the last item, if that is a directory. It is not listed.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let mut walk = fs.walk(&fs.file("/")?)?;
    /// while let Some(entry) = walk.next() {
    ///     if entry?.path() == b"lost+found" {
    ///         walk.skip_subtree();
    ///     }
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn skip_subtree(&mut self) {
        self.trail.skip_subtree();
    }
}

impl<'a, S: Source> Iterator for DirWalk<'a, S> {
    type Item = Result<DirWalkEntry<&'a S>, DirWalkError<S::Error>>;

    fn next(&mut self) -> Option<Self::Item> {
        let outcome = match &mut self.pages {
            None => self.trail.step(self.fs),
            Some(pages) => {
                let source = ReadThrough { source: &self.fs.source, store: &RefCell::new(pages) };
                self.trail.step(&Filesystem { source, superblock: self.fs.superblock })
            }
        };
        Some(self.trail.item(outcome?, &self.fs.source))
    }
}

impl<S: Source> FusedIterator for DirWalk<'_, S> {}

/// A walk copies its path only if the last entry is still held. A copy for each entry would make
/// deep trees quadratic.
type SharedPath = Handle<Vec<u8>>;

fn edit(path: &mut SharedPath) -> &mut Vec<u8> {
    #[cfg(target_has_atomic = "ptr")]
    let path = SharedPath::make_mut(path);
    path
}

/// A path and its inode, from a [`DirWalk`](crate::DirWalk).
#[derive(Clone)]
pub struct DirWalkEntry<S> {
    pub(super) path: SharedPath,
    pub(super) depth: usize,
    pub(super) inode: Inode<S>,
}

debug_fields!(DirWalkEntry<S>, |entry| {
    path: format_args!("\"{}\"", entry.path.escape_ascii()), inode: entry.inode
});

impl<S> DirWalkEntry<S> {
    /// The names from the walk's start down, joined by `/`, with none at either end. No name is
    /// empty, `.` or `..`, or holds a `/` or a zero byte. Escape the path before you print it.
    #[must_use]
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// The number of names in the path: 1 for an entry of the directory where the walk started.
    #[must_use]
    pub const fn depth(&self) -> usize {
        self.depth
    }

    /// The inode that the path leads to.
    #[must_use]
    pub const fn inode(&self) -> &Inode<S> {
        &self.inode
    }
}

/// An error met by a [`DirWalk`](crate::DirWalk), and the path at which it was met.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("could not read all of \"{}\"", if .path.is_empty() { b".".escape_ascii() } else { .path.escape_ascii() })]
pub struct DirWalkError<E> {
    pub(super) path: Vec<u8>,
    #[source]
    pub(super) cause: Error<E>,
}

impl<E> DirWalkError<E> {
    /// The entry whose inode could not be read, or the directory that could not be listed in full.
    /// It is empty for the directory where the walk started.
    #[must_use]
    pub fn path(&self) -> &[u8] {
        &self.path
    }
}

crate::error::wraps_a_cause!(DirWalkError);
