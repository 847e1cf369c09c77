//! The walk of a directory tree.

use alloc::collections::BTreeSet;
use alloc::vec::{self, Vec};
use core::iter::FusedIterator;

use super::Filesystem;
use crate::debug::debug_fields;
use crate::dir::{Link, is_dots};
use crate::error::{Error, RequestError, Unsupported};
use crate::inode::{FileKind, Inode, ParsedInode};
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;
use crate::volume::ROOT_INODE;

/// Everything below a directory, depth first: each directory comes just before its contents, which
/// come in stored order. From [`Filesystem::walk`].
///
/// No symbolic link is followed, and a file with several names comes once for each. After an error
/// the walk goes on with whatever is not affected. No directory is entered twice, so a cycle is one
/// error. Memory goes with the number of directories, and with the names in those that are open.
#[must_use = "iterators are lazy"]
pub struct DirWalk<'a, S: Source> {
    fs: &'a Filesystem<S>,
    /// The directory that was yielded last, which is listed when the walk goes on.
    unlisted: Option<ParsedInode>,
    /// The directories that are being walked, outermost first.
    open: Vec<Listing<S::Error>>,
    /// The path of the last item.
    path: SharedPath,
    entered: BTreeSet<u32>,
    /// Directories that share their blocks would multiply the names in a small image.
    repeats: RepeatGuard,
}

impl<S: Source> core::fmt::Debug for DirWalk<'_, S> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("DirWalk").field("depth", &self.open.len()).finish_non_exhaustive()
    }
}

/// The entries of one directory that are still to be visited.
struct Listing<E> {
    directory: ParsedInode,
    /// The length of the directory's own path.
    path_len: usize,
    entries: vec::IntoIter<Result<Listed, Error<E>>>,
}

/// A walk copies its path only if the last entry is still held. A copy for each entry would make
/// deep trees quadratic.
#[cfg(target_has_atomic = "ptr")]
type SharedPath = alloc::sync::Arc<Vec<u8>>;
#[cfg(not(target_has_atomic = "ptr"))]
type SharedPath = Vec<u8>;

fn edit(path: &mut SharedPath) -> &mut Vec<u8> {
    #[cfg(target_has_atomic = "ptr")]
    let path = SharedPath::make_mut(path);
    path
}

/// A name, and what it stands for.
type Listed = (Vec<u8>, Link);

/// A path and its inode, from a [`DirWalk`].
#[derive(Clone)]
pub struct DirWalkEntry<S> {
    path: SharedPath,
    depth: usize,
    inode: Inode<S>,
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

/// An error met by a [`DirWalk`], and the path at which it was met.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("could not read all of \"{}\"", if .path.is_empty() { b".".escape_ascii() } else { .path.escape_ascii() })]
pub struct DirWalkError<E> {
    path: Vec<u8>,
    #[source]
    cause: Error<E>,
}

impl<E> DirWalkError<E> {
    /// The entry whose inode could not be read, or the directory that could not be listed in full.
    /// It is empty for the directory where the walk started.
    #[must_use]
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// What went wrong.
    #[must_use]
    pub fn cause(&self) -> &Error<E> {
        &self.cause
    }

    /// The cause, by value.
    #[must_use]
    pub fn into_cause(self) -> Error<E> {
        self.cause
    }
}

crate::error::convert_by_cause!(DirWalkError);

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
    /// [`RequestError::NotADirectory`].
    pub fn walk<T>(&self, directory: &Inode<T>) -> Result<DirWalk<'_, S>, Error<S::Error>> {
        if directory.kind() != FileKind::Directory {
            return Err(RequestError::NotADirectory { inode: directory.number() }.into());
        }
        Ok(DirWalk {
            fs: self,
            unlisted: Some(directory.parsed),
            open: Vec::new(),
            path: SharedPath::default(),
            entered: BTreeSet::from([ROOT_INODE, directory.number()]),
            repeats: RepeatGuard::for_many_files(self.geometry()),
        })
    }
}

impl<'a, S: Source> DirWalk<'a, S> {
    /// Lists a whole directory at once, so that no buffer of the source is held for each level.
    fn enter(&mut self, parsed: ParsedInode) -> Result<(), Error<S::Error>> {
        let directory = Inode { source: &self.fs.source, parsed };
        if directory.is_encrypted() {
            return Err(Unsupported::Encrypted { inode: directory.number() }.into());
        }
        let mut listed = Vec::new();
        directory.list(&mut self.repeats, |entry| match entry {
            Ok((name, _)) if is_dots(name) => {}
            entry => listed.push(entry.map(|(name, link)| (name.to_vec(), link))),
        });
        let (path_len, entries) = (self.path.len(), listed.into_iter());
        self.open.push(Listing { directory: parsed, path_len, entries });
        Ok(())
    }

    /// Moves `path` on to the next entry, and gives its inode.
    fn step(&mut self) -> Option<Result<Inode<&'a S>, Error<S::Error>>> {
        if let Some(directory) = self.unlisted.take()
            && let Err(error) = self.enter(directory)
        {
            return Some(Err(error));
        }
        loop {
            let listing = self.open.last_mut()?;
            edit(&mut self.path).truncate(listing.path_len);
            let directory = listing.directory;
            match listing.entries.next() {
                Some(entry) => return Some(entry.and_then(|entry| self.visit(entry, &directory))),
                None => self.open.pop(),
            };
        }
    }

    fn visit(
        &mut self,
        (name, link): Listed,
        directory: &ParsedInode,
    ) -> Result<Inode<&'a S>, Error<S::Error>> {
        let path = edit(&mut self.path);
        if !path.is_empty() {
            path.push(b'/');
        }
        path.extend(name);
        let inode =
            self.fs.named_inode(link, directory, &mut |child| !self.entered.insert(child))?;
        self.unlisted = (inode.kind() == FileKind::Directory).then_some(inode.parsed);
        Ok(inode)
    }
}

impl<'a, S: Source> Iterator for DirWalk<'a, S> {
    type Item = Result<DirWalkEntry<&'a S>, DirWalkError<S::Error>>;

    fn next(&mut self) -> Option<Self::Item> {
        let (outcome, path) = (self.step()?, self.path.clone());
        Some(match outcome {
            Ok(inode) => Ok(DirWalkEntry { path, depth: self.open.len(), inode }),
            Err(cause) => Err(DirWalkError { path: path.to_vec(), cause }),
        })
    }
}

impl<S: Source> FusedIterator for DirWalk<'_, S> {}
