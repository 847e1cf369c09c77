//! Finding one name in a directory.

use super::hash_index::{folds_case, has_index};
use super::hashed_search::{HashedSearch, NoAnswer};
use crate::error::{Error, PathComponent, RequestError, Unsupported};
use crate::inode::{FileKind, Inode};
use crate::source::Source;
use crate::volume::Superblock;

/// A name that is sought.
#[derive(Clone, Copy)]
pub(super) struct Name<'a> {
    pub bytes: &'a [u8],
    ignores_case: bool,
}

impl Name<'_> {
    fn is_dot_or_dot_dot(&self) -> bool {
        matches!(self.bytes, b"." | b"..")
    }

    #[inline(always)]
    pub fn matches(&self, stored: &[u8]) -> bool {
        if self.bytes.len() != stored.len() {
            false
        } else if self.ignores_case {
            self.bytes.eq_ignore_ascii_case(stored)
        } else {
            self.bytes == stored
        }
    }
}

/// The entry that a search found.
#[derive(Clone, Copy)]
pub(crate) struct Match {
    pub inode: u32,
    /// The block that holds the entry.
    pub block: u64,
}

impl<S: Source + Clone> Inode<S> {
    /// Finds `name` in this directory: through its hash index if that can be used, else linearly.
    pub(crate) fn find_entry(
        &self,
        name: &[u8],
        superblock: &Superblock,
    ) -> Result<Match, Error<S::Error>> {
        let directory = self.number();
        if self.kind() != FileKind::Directory {
            return Err(RequestError::NotADirectory { inode: directory }.into());
        }
        let folds_case = folds_case(&self.parsed, superblock);
        let sought = Name { bytes: name, ignores_case: folds_case && name.is_ascii() };
        let found = match self.search_index(sought, superblock) {
            Ok(found) => found,
            Err(NoAnswer::Unusable) => self.search_linearly(sought)?,
            Err(NoAnswer::Source(error)) => return Err(error),
        };
        match found {
            Some(found) => Ok(found),
            None if self.is_encrypted() => Err(Unsupported::Encrypted { inode: directory }.into()),
            None => Err(Error::Request(RequestError::NotFound {
                directory,
                name: PathComponent::new(name),
                was_not_folded: folds_case && !sought.ignores_case,
            })),
        }
    }

    // The two searches are not inlined, so that their state is not on the stack at the same time.
    #[inline(never)]
    fn search_index(
        &self,
        name: Name<'_>,
        superblock: &Superblock,
    ) -> Result<Option<Match>, NoAnswer<S::Error>> {
        // `.` and `..` are not indexed: they are the first two entries.
        if !has_index(&self.parsed, superblock) || name.is_dot_or_dot_dot() {
            return Err(NoAnswer::Unusable);
        }
        HashedSearch { cursor: self.tree()?.cursor(), directory: &self.parsed, superblock, name }
            .run()
    }

    #[inline(never)]
    fn search_linearly(&self, name: Name<'_>) -> Result<Option<Match>, Error<S::Error>> {
        let mut entries = self.entries()?;
        if !name.is_dot_or_dot_dot() {
            entries.spare_index();
        }
        let mut first_damage = None;
        loop {
            match entries.next_map(|entry| name.matches(entry.name).then_some(entry.inode)) {
                Some(Ok(inode)) => return Ok(Some(Match { inode, block: entries.block() })),
                Some(Err(error)) if error.is_from_source() => return Err(error),
                // The name may yet be in a block that is sound.
                Some(Err(error)) => _ = first_damage.get_or_insert(error),
                None => return first_damage.map_or(Ok(None), Err),
            }
        }
    }
}
