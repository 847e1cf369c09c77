//! Directories: their blocks, the entries in them, and the hash index.

mod blocks;
pub(crate) mod casefold;
mod entries;
mod entry;
mod hash;
mod hash_index;
mod hashed_search;
#[cfg(feature = "alloc")]
mod index_check;
mod name;
pub(crate) mod raw;
mod search;

#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub(crate) use entries::Bookmark;
pub use entries::DirEntries;
pub use entry::DirEntry;
pub(crate) use name::{Link, is_dots};
pub(crate) use search::Searched;
#[cfg(feature = "alloc")]
pub(crate) use {
    blocks::read_block,
    entry::{StoredEntry, check_name, entries_in},
    hash::NameHasher,
    hash_index::{Branch, IndexHeader, IndexNode, folds_case, has_index},
};
