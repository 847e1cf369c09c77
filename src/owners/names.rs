//! Finds the paths of an inode from its number.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::vec::Vec;

use super::hierarchy::{ClassifiedEntry, EntryClass, Hierarchy};
use crate::debug::debug_fields;
use crate::dir::is_dots;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::inode::Inode;
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;
use crate::volume::ROOT_INODE;

/// A map from selected inode numbers to all of their paths, like `ncheck` in `debugfs`. `E` is the
/// error type of the [`Source`].
///
/// An inode does not store its names, so building the map reads every directory once, including
/// those unreachable from the root. The map keeps the names of the selected inodes and of all
/// directories.
///
/// ```
/// use ext4_extents::Filesystem;
/// use ext4_extents::owners::NameMap;
///
/// let image = std::fs::read("examples/demo.img")?;
/// let names = NameMap::new(&Filesystem::open(&image[..])?, [12]);
/// assert!(names.errors().is_empty());
/// assert_eq!(names.paths(12).collect::<Vec<_>>(), [b"/sparse"]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[doc(alias = "ncheck")]
#[derive(Clone)]
pub struct NameMap<E> {
    links: BTreeMap<u32, Vec<NamedLink>>,
    errors: Vec<Error<E>>,
}

debug_fields!(NameMap<E>, |names| { inodes: names.links.len(), errors: names.errors.len() });

/// A directory entry that points to an inode: the containing directory and the entry's name.
#[derive(Clone)]
struct NamedLink {
    directory: u32,
    name: Vec<u8>,
}

impl<E> NameMap<E> {
    /// Finds the names of `inodes`, continuing past anything damaged or unreadable.
    pub fn new<S: Source<Error = E>>(
        fs: &Filesystem<S>,
        inodes: impl IntoIterator<Item = u32>,
    ) -> Self {
        let (mut hierarchy, mut errors) = (Hierarchy::new(fs), Vec::new());
        for inode in fs.inodes() {
            match inode {
                Ok(inode) => hierarchy.add(&inode),
                Err(error) => {
                    hierarchy.add_unreadable(error.inodes());
                    errors.push(error.into_cause());
                }
            }
        }
        let (wanted, mut links) = (BTreeSet::from_iter(inodes), BTreeMap::<_, Vec<_>>::new());
        let mut visit = |directory: &Inode<&S>, entry: Result<ClassifiedEntry<'_>, _>| match entry {
            Ok(ClassifiedEntry { name, target, verdict }) => {
                if verdict == EntryClass::Subdirectory
                    || verdict == EntryClass::Valid && !is_dots(name) && wanted.contains(&target)
                {
                    let link = NamedLink { directory: directory.number(), name: name.into() };
                    links.entry(target).or_default().push(link);
                }
            }
            Err(error) => errors.push(error),
        };
        let mut guard = RepeatGuard::for_many_files(fs.geometry());
        while hierarchy.list_next(&mut guard, &mut visit).is_some() {}
        Self { links, errors }
    }

    /// Returns one path for each directory entry that points to `inode`, which must have been
    /// passed to [`new`](Self::new). Entries that Linux would reject are omitted, and a directory
    /// has at most one path.
    ///
    /// A path normally starts with `/`. If an ancestor directory has no entry or is part of a
    /// cycle, the path starts with that directory's inode number instead, as in `<12>/file`. Names
    /// in an encrypted directory are ciphertext. Escape a path before you print it.
    pub fn paths(&self, inode: u32) -> impl Iterator<Item = Vec<u8>> {
        let root = (inode == ROOT_INODE).then(|| b"/".to_vec());
        let links = self.links.get(&inode).into_iter().flatten();
        root.into_iter().chain(links.map(|link| self.path_of(link)))
    }

    /// Returns the errors met while reading inodes and directories. Each may have hidden a name.
    #[must_use]
    pub fn errors(&self) -> &[Error<E>] {
        &self.errors
    }

    /// Returns the directory and the name of the first entry found for `inode`.
    pub(crate) fn first_link(&self, inode: u32) -> Option<(u32, &[u8])> {
        self.links.get(&inode)?.first().map(|link| (link.directory, &link.name[..]))
    }

    fn path_of(&self, link: &NamedLink) -> Vec<u8> {
        let (mut names, mut top) = (Vec::from([&link.name[..]]), link.directory);
        // The parent links form no cycle, but the length limit would end the loop even if they did.
        while let Some((parent, name)) =
            self.first_link(top).filter(|_| names.len() <= self.links.len())
        {
            names.push(name);
            top = parent;
        }
        let start = if top == ROOT_INODE { Vec::new() } else { format!("<{top}>").into_bytes() };
        names.push(&start);
        names.reverse();
        names.join(&b'/')
    }
}
