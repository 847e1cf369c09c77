//! Finding one name in a directory.

use super::casefold;
use super::entries::Bookmark;
use super::hash_index::{folds_case, has_index};
use super::hashed_search::{HashedSearch, NoAnswer};
use super::name::{Link, Name, is_dots};
use crate::error::{Error, PathComponent, RequestError, Unsupported};
use crate::inode::{FileKind, Inode};
use crate::source::Source;
use crate::volume::Superblock;

const MAX_NAME_LEN: usize = 255;

/// What a linear search has learnt before its source failed.
#[derive(Default)]
pub(crate) struct Searched {
    pub bookmark: Bookmark,
    first_damage: Option<Error>,
    is_in_doubt: bool,
}

impl<S: Source + Clone> Inode<S> {
    /// Finds `name` in this directory: through its hash index if that can be used, else linearly.
    /// With the same `searched`, a search whose source failed goes on where it was.
    pub(crate) fn find_entry(
        &self,
        name: &[u8],
        superblock: &Superblock,
        searched: Option<&mut Searched>,
    ) -> Result<Link, Error<S::Error>> {
        let directory = self.number();
        if self.kind() != FileKind::Directory {
            return Err(RequestError::NotADirectory { inode: directory }.into());
        }
        let ignores_case = folds_case(self.parsed.flags, superblock);
        let sought = Name { bytes: name, ignores_case };
        let is_impossible = name.len() > MAX_NAME_LEN
            || ignores_case && superblock.has_strict_encoding && !casefold::is_text(name);
        let found = if is_impossible { None } else { self.search(sought, superblock, searched)? };
        match found {
            Some(found) => Ok(found),
            None if self.is_encrypted() => Err(Unsupported::Encrypted { inode: directory }.into()),
            None => Err(Error::Request(RequestError::NotFound {
                directory,
                name: PathComponent::new(name),
                was_not_folded: false,
            })),
        }
    }

    fn search(
        &self,
        name: Name<'_>,
        superblock: &Superblock,
        searched: Option<&mut Searched>,
    ) -> Result<Option<Link>, Error<S::Error>> {
        if searched.as_ref().is_some_and(|searched| searched.bookmark.block.is_some()) {
            return self.search_linearly(name, searched);
        }
        match self.search_index(name, superblock) {
            // Some versions of Linux hashed a name with its ignorable characters, and so filed it
            // elsewhere. Linux falls back on a linear search for that reason too.
            Ok(None) if name.ignores_case && casefold::has_ignorable(name.bytes) => {}
            Ok(found) => return Ok(found),
            Err(NoAnswer::Unusable) => {}
            Err(NoAnswer::Source(error)) => return Err(error),
        }
        self.search_linearly(name, searched)
    }

    // The two searches are not inlined, so that their state is not on the stack at the same time.
    #[inline(never)]
    fn search_index(
        &self,
        name: Name<'_>,
        superblock: &Superblock,
    ) -> Result<Option<Link>, NoAnswer<S::Error>> {
        // `.` and `..` are not indexed: they are the first two entries.
        if !has_index(&self.parsed, superblock) || is_dots(name.bytes) {
            return Err(NoAnswer::Unusable);
        }
        HashedSearch { cursor: self.tree()?.cursor(), directory: &self.parsed, superblock, name }
            .run()
    }

    #[inline(never)]
    fn search_linearly(
        &self,
        name: Name<'_>,
        searched: Option<&mut Searched>,
    ) -> Result<Option<Link>, Error<S::Error>> {
        // Only async calls resume, and saying so spares firmware the code.
        let mut searched = searched.filter(|_| cfg!(feature = "alloc"));
        // Moving it out of the result would put a second copy on the stack.
        let mut listing = self.entries();
        let Ok(entries) = &mut listing else { return listing.map(|_| None) };
        entries.narrow_to(name.bytes);
        let (mut first_damage, mut is_in_doubt) = (None, false);
        if let Some(searched) = &mut searched {
            entries.resume(&mut searched.bookmark);
            (first_damage, is_in_doubt) = (searched.first_damage.take(), searched.is_in_doubt);
        }
        while let Some(found) = entries.next_map(|entry, block| {
            let matches = name.matches(entry.name);
            is_in_doubt |= matches.is_none();
            matches?.then_some(Link { inode: entry.inode, block })
        }) {
            match found.map_err(Error::without_source) {
                Ok(link) => return Ok(Some(link)),
                // The name may yet be in a block that is sound.
                Err(Ok(damage)) => _ = first_damage.get_or_insert(damage),
                Err(Err(failure)) => {
                    if let Some(searched) = searched {
                        entries.suspend(&mut searched.bookmark);
                        (searched.first_damage, searched.is_in_doubt) = (first_damage, is_in_doubt);
                    }
                    return Err(failure);
                }
            }
        }
        match first_damage {
            Some(damage) => Err(damage.widen()),
            None if is_in_doubt => {
                let (directory, name) = (self.number(), PathComponent::new(name.bytes));
                Err(Unsupported::Casefold { directory, name }.into())
            }
            None => Ok(None),
        }
    }
}
