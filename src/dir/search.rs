//! Finding one name in a directory.

use super::casefold;
use super::entry::StoredEntry;
use super::hash_index::{folds_case, has_index};
use super::hashed_search::{HashedSearch, NoAnswer};
use super::name::{Link, Name, is_dots};
use crate::error::{Error, PathComponent, RequestError, Unsupported};
use crate::inode::{FileKind, Inode};
use crate::source::Source;
use crate::volume::Superblock;

const MAX_NAME_LEN: usize = 255;

impl<S: Source + Clone> Inode<S> {
    /// Finds `name` in this directory: through its hash index if that can be used, else linearly.
    pub(crate) fn find_entry(
        &self,
        name: &[u8],
        superblock: &Superblock,
    ) -> Result<Link, Error<S::Error>> {
        let directory = self.number();
        if self.kind() != FileKind::Directory {
            return Err(RequestError::NotADirectory { inode: directory }.into());
        }
        let ignores_case = folds_case(self.parsed.flags, superblock);
        let sought = Name { bytes: name, ignores_case };
        let is_impossible = name.len() > MAX_NAME_LEN
            || ignores_case && superblock.has_strict_encoding && !casefold::is_text(name);
        let found = if is_impossible { None } else { self.search(sought, superblock)? };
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
    ) -> Result<Option<Link>, Error<S::Error>> {
        match self.search_index(name, superblock) {
            // Some versions of Linux hashed a name with its ignorable characters, and so filed it
            // elsewhere. Linux falls back on a linear search for that reason too.
            Ok(None) if name.ignores_case && casefold::has_ignorable(name.bytes) => {}
            Ok(found) => return Ok(found),
            Err(NoAnswer::Unusable) => {}
            Err(NoAnswer::Source(error)) => return Err(error),
        }
        self.search_linearly(name)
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
    fn search_linearly(&self, name: Name<'_>) -> Result<Option<Link>, Error<S::Error>> {
        let mut entries = self.entries()?;
        if !is_dots(name.bytes) {
            entries.spare_index();
        }
        let (mut first_damage, mut is_in_doubt) = (None, false);
        let mut pick = |entry: &StoredEntry<'_>, block| {
            let matches = name.matches(entry.name);
            is_in_doubt |= matches.is_none();
            matches?.then_some(Link { inode: entry.inode, block })
        };
        while let Some(found) = entries.next_map(&mut pick) {
            match found {
                Ok(link) => return Ok(Some(link)),
                Err(error) if error.is_from_source() => return Err(error),
                // The name may yet be in a block that is sound.
                Err(error) => _ = first_damage.get_or_insert(error),
            }
        }
        match first_damage {
            Some(damage) => Err(damage),
            None if is_in_doubt => {
                let (directory, name) = (self.number(), PathComponent::new(name.bytes));
                Err(Unsupported::Casefold { directory, name }.into())
            }
            None => Ok(None),
        }
    }
}
