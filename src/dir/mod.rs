//! Directories: their blocks, the entries in them, and the hash index.

mod blocks;
pub(crate) mod casefold;
mod entries;
mod entry;
mod hash;
mod hash_index;
mod hashed_search;
mod position;
pub(crate) mod raw;
mod search;
#[cfg(feature = "alloc")]
mod whole_index;

pub use entries::DirEntries;
pub use entry::DirEntry;
pub(crate) use entry::{Link, is_dots};
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub(crate) use search::NameSearch;
pub(crate) use search::find_entry;
#[cfg(feature = "alloc")]
pub(crate) use {
    blocks::DirBlocks,
    entry::{StoredEntry, check_name, entries_in},
    hash_index::{folds_case, has_index},
    position::DirPosition,
    whole_index::{WholeIndex, check_index},
};
