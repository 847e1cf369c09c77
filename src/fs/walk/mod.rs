//! Recursively walks a directory tree.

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

/// A depth-first iterator over everything below a directory, from [`Filesystem::walk`]. Each directory
/// is yielded just before its contents, which are in on-disk order. To descend one file's extent tree,
/// see [`Walker`](crate::Walker) instead.
///
/// Symbolic links are not followed, and a file with several hard links is yielded once for each. After
/// an error, the walk continues with whatever is not affected. No directory is entered twice, so a cycle
/// produces one error. No path is yielded twice: a duplicate name in a directory is an error.
///
/// # Reads and memory
///
/// Memory use grows with the number of directories visited, and with the entries of the current
/// directory and its ancestors. If the source has no cache, the walk uses its own 2 MiB read-ahead
/// cache; for another limit, wrap the source in [`Cached`](crate::Cached).
///
/// A large directory stores its names in hash order, so the walk prefetches its inodes in disk order,
/// bypassing any cache. Up to 256 MiB of inodes are prefetched at a time, and packed into about a third
/// of that. If the order of entries does not matter, [`in_inode_order`](Self::in_inode_order) avoids
/// this memory use.
#[must_use = "iterators are lazy"]
pub struct DirWalk<'a, S: Source> {
    fs: &'a Filesystem<S>,
    trail: Trail<S::Error>,
    /// The walk's own cache. `None` if the source is in memory or already cached.
    pages: Option<Pages>,
}

debug_fields!(DirWalk<'a, S: Source>, |walk| { depth: walk.trail.open.len() });

/// The size in bytes of the cache that a walk creates if its source has none. It is enough for the
/// inodes of any directory with too few entries to have them prefetched (see `FEWEST_PREFETCHED`).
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
    /// Yields the entries of each directory entered from now on in inode number order, after any errors
    /// from listing it. Inode order is usually also the order of the files' data on disk.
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

    /// Skips the contents of the last item, if that is a directory. The directory's blocks are not read.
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

/// A reference-counted path buffer that a walk shares with the entry it last yielded. Before changing
/// the path, the walk copies it only if that entry is still alive. Copying the path for every entry
/// would take quadratic time in deep trees.
type SharedPath = Handle<Vec<u8>>;

fn edit(path: &mut SharedPath) -> &mut Vec<u8> {
    #[cfg(target_has_atomic = "ptr")]
    let path = SharedPath::make_mut(path);
    path
}

/// A path and its inode, from a [`DirWalk`].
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
    /// The path relative to the walk's starting directory, with no leading or trailing `/`. No component
    /// is empty, `.` or `..`, or contains a `/` or a NUL byte. Escape the path before you print it.
    #[must_use]
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// The number of components in the path: 1 for an entry of the directory where the walk started.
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

/// An error from a [`DirWalk`], and the path at which it occurred.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("could not read all of \"{}\"", if .path.is_empty() { b".".escape_ascii() } else { .path.escape_ascii() })]
pub struct DirWalkError<E> {
    pub(super) path: Vec<u8>,
    #[source]
    pub(super) cause: Error<E>,
}

impl<E> DirWalkError<E> {
    /// The path of the entry whose inode could not be read, or of the directory that could not be listed
    /// in full. The path is empty for the directory where the walk started.
    #[must_use]
    pub fn path(&self) -> &[u8] {
        &self.path
    }
}

crate::error::wraps_a_cause!(DirWalkError);
