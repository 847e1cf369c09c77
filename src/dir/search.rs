//! Finding one name in a directory: through its htree if that can be used, and otherwise linearly.

use super::blocks::DirBlocks;
use super::casefold::{self, Name};
use super::entry::{Link, is_dots};
use super::hash_index::{folds_case, has_index};
use super::hashed_search::{HashedSearch, NoAnswer};
use super::position::DirPosition;
use crate::error::{Error, PathComponent, RequestError, Unsupported};
use crate::inode::{FileKind, Inode};
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;
use crate::volume::Superblock;

const MAX_NAME_LEN: usize = 255;

/// Finds `name` in `directory`.
pub(crate) fn find_entry<S: Source>(
    directory: &Inode<&S>,
    name: &[u8],
    superblock: &Superblock,
) -> Result<Link, Error<S::Error>> {
    let mut search = NameSearch::new(directory, name, superblock)?;
    match search.through_htree(directory, superblock)? {
        Some(link) => Ok(link),
        None => search.linearly(directory),
    }
}

/// A name that is sought, and what the entries so far have shown.
pub(crate) struct NameSearch<'a> {
    name: Name<'a>,
    directory: u32,
    is_encrypted: bool,
    first_damage: Option<Error>,
    /// Whether only Unicode's tables could tell if some entry has the name.
    is_in_doubt: bool,
}

impl<'a> NameSearch<'a> {
    /// Fails if `inode` cannot hold this name at all.
    pub fn new<T, E>(
        inode: &Inode<T>,
        name: &'a [u8],
        superblock: &Superblock,
    ) -> Result<Self, Error<E>> {
        let (directory, is_encrypted) = (inode.number(), inode.is_encrypted());
        if inode.kind() != FileKind::Directory {
            return Err(RequestError::NotADirectory { inode: directory }.into());
        }
        let ignores_case = folds_case(inode.parsed.flags, superblock);
        let is_impossible = name.len() > MAX_NAME_LEN
            || ignores_case && superblock.has_strict_encoding && !casefold::is_text(name);
        let name = Name { bytes: name, ignores_case };
        let search = Self { name, directory, is_encrypted, first_damage: None, is_in_doubt: false };
        if is_impossible { Err(search.not_found()) } else { Ok(search) }
    }

    /// `None` if only a linear search can tell.
    // The two searches are not inlined, so that their state is not on the stack at the same time.
    #[inline(never)]
    pub fn through_htree<S: Source>(
        &self,
        inode: &Inode<&S>,
        superblock: &Superblock,
    ) -> Result<Option<Link>, Error<S::Error>> {
        let (name, source, directory) = (self.name, inode.source, &inode.parsed);
        // `.` and `..` are not indexed: they are the first two entries.
        if !has_index(directory, superblock) || is_dots(name.bytes) {
            return Ok(None);
        }
        let blocks = DirBlocks::new(inode.tree()?.root(), directory);
        match (HashedSearch { blocks, source, directory, superblock, name }).run() {
            Ok(Some(link)) => Ok(Some(link)),
            // Some versions of Linux hashed a name with its ignorable characters, and so filed it
            // elsewhere. Linux falls back on a linear search for that reason too.
            Ok(None) if name.ignores_case && casefold::has_ignorable(name.bytes) => Ok(None),
            Ok(None) => Err(self.not_found()),
            Err(NoAnswer::Unusable) => Ok(None),
            Err(NoAnswer::Source(error)) => Err(error),
        }
    }

    #[inline(never)]
    fn linearly<S: Source>(&mut self, inode: &Inode<&S>) -> Result<Link, Error<S::Error>> {
        // Moving it out of the result would put a second copy on the stack.
        let mut start = DirPosition::new(inode);
        let Ok(position) = &mut start else { return start.and(Err(self.not_found())) };
        self.onward_from(position, inode.source, &mut RepeatGuard::default())
    }

    /// Searches the entries from `position` on. A failure of the source stops it, and damage does
    /// not.
    pub fn onward_from<S: Source>(
        &mut self,
        position: &mut DirPosition<S::Bytes>,
        source: &S,
        guard: &mut RepeatGuard,
    ) -> Result<Link, Error<S::Error>> {
        // As for Linux, `.` and `..` count only in the first block. For other names, a wrong
        // checksum in the htree does not matter.
        match &mut position.blocks {
            Some(blocks) if is_dots(self.name.bytes) => blocks.rest.end = blocks.rest.end.min(1),
            Some(blocks) => blocks.ignores_htree_checksums = true,
            None => {}
        }
        while let Some(found) = position.next_map(source, guard, |entry, block| {
            let matches = self.name.matches(entry.name);
            self.is_in_doubt |= matches.is_none();
            matches?.then(|| entry.link(block))
        }) {
            match found {
                Ok(link) => return Ok(link),
                // The name may yet be in a block that is valid.
                Err(error) => _ = self.first_damage.get_or_insert(error.without_source()?),
            }
        }
        Err(self.first_damage.take().map_or_else(|| self.not_found(), Error::widen))
    }

    fn not_found<E>(&self) -> Error<E> {
        let (directory, name) = (self.directory, PathComponent::new(self.name.bytes));
        if self.is_in_doubt {
            Unsupported::Casefold { directory, name }.into()
        } else if self.is_encrypted {
            Unsupported::Encrypted { inode: directory }.into()
        } else {
            RequestError::NotFound { directory, name, was_not_folded: false }.into()
        }
    }
}
