//! What a walk yields.

use alloc::vec::Vec;

use crate::debug::debug_fields;
use crate::error::Error;
use crate::inode::Inode;

/// A walk copies its path only if the last entry is still held. A copy for each entry would make
/// deep trees quadratic.
#[cfg(target_has_atomic = "ptr")]
pub(super) type SharedPath = alloc::sync::Arc<Vec<u8>>;
#[cfg(not(target_has_atomic = "ptr"))]
pub(super) type SharedPath = Vec<u8>;

pub(super) fn edit(path: &mut SharedPath) -> &mut Vec<u8> {
    #[cfg(target_has_atomic = "ptr")]
    let path = SharedPath::make_mut(path);
    path
}

/// A path and its inode, from a [`DirWalk`](crate::DirWalk).
///
/// Needs the feature `alloc`.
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
///
/// Needs the feature `alloc`.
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
