//! From an inode's number to its paths.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::vec::Vec;

use super::listing::list;
use super::ration::Ration;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::inode::{FileKind, Inode};
use crate::source::Source;
use crate::volume::ROOT_INODE;

/// Every path of some chosen inodes, as `debugfs ncheck` finds them. `E` is the error of the
/// [`Source`].
///
/// An inode does not know its names, so this reads every directory once, also those that the root
/// no longer leads to. It keeps the names of the chosen inodes and of all directories.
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
#[derive(Clone)]
pub struct NameMap<E> {
    links: BTreeMap<u32, Vec<Link>>,
    errors: Vec<Error<E>>,
}

debug_fields!(NameMap<E>, |names| { inodes: names.links.len(), errors: names.errors.len() });

/// An entry that names an inode.
#[derive(Clone)]
struct Link {
    directory: u32,
    name: Vec<u8>,
}

impl<E> NameMap<E> {
    /// Finds the names of `inodes`, and goes on past what is damaged or cannot be read.
    pub fn new<S: Source<Error = E>>(
        fs: &Filesystem<S>,
        inodes: impl IntoIterator<Item = u32>,
    ) -> Self {
        let mut errors = Vec::new();
        let directories: Vec<Inode<&S>> = (fs.inodes())
            .filter_map(|inode| inode.map_err(|error| errors.push(error.into_cause())).ok())
            .filter(|inode| inode.kind() == FileKind::Directory)
            .collect();
        let wanted = inodes.into_iter().chain(directories.iter().map(Inode::number));
        let mut links: BTreeMap<_, _> = wanted.map(|inode| (inode, Vec::new())).collect();
        let mut ration = Ration::new(fs.geometry());
        for directory in &directories {
            list(directory, &mut ration, |entry| match entry {
                Ok((b"." | b"..", _)) => {}
                Ok((name, inode)) => {
                    if let Some(links) = links.get_mut(&inode) {
                        links.push(Link { directory: directory.number(), name: name.into() });
                    }
                }
                Err(error) => errors.push(error),
            });
        }
        Self { links, errors }
    }

    /// One path for each entry that names the inode, which must be one of those chosen.
    ///
    /// A path starts with `/`. If it leads up to a directory that has no name or lies within
    /// itself, it starts with that one's number instead, as in `<12>/file`. Names in an encrypted
    /// directory are ciphertext. Escape a path before you print it.
    pub fn paths(&self, inode: u32) -> impl Iterator<Item = Vec<u8>> {
        let root = (inode == ROOT_INODE).then(|| b"/".to_vec());
        let links = self.links.get(&inode).into_iter().flatten();
        root.into_iter().chain(links.map(|link| self.path_of(link)))
    }

    /// What could not be read. Any of it may hide a name.
    #[must_use]
    pub fn errors(&self) -> &[Error<E>] {
        &self.errors
    }

    fn path_of(&self, link: &Link) -> Vec<u8> {
        let (mut names, mut top) = (Vec::from([&link.name[..]]), link.directory);
        let mut passed = BTreeSet::new();
        while top != ROOT_INODE
            && let Some(link) = self.links.get(&top).and_then(|links| links.first())
            && passed.insert(top)
        {
            names.push(&link.name);
            top = link.directory;
        }
        let start = if top == ROOT_INODE { Vec::new() } else { format!("<{top}>").into_bytes() };
        names.push(&start);
        names.reverse();
        names.join(&b'/')
    }
}
