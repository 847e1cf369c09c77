//! Directories: their blocks, their entries, and the htree index.

mod blocks;
pub(crate) mod casefold;
mod entries;
mod entry;
mod hash;
mod htree;
pub(crate) mod raw;
mod search;
#[cfg(feature = "alloc")]
mod whole_index;

pub use entries::DirEntries;
pub use entry::DirEntry;

pub(crate) use blocks::DirBlocks;
pub(crate) use entries::DirPosition;
pub(crate) use entry::{Link, StoredEntry, check_name, entries_in, is_dots};
pub(crate) use htree::{folds_case, has_index};
pub(crate) use search::{NameSearch, find_entry};
#[cfg(feature = "alloc")]
pub(crate) use whole_index::{WholeIndex, check_index};
