//! Directories: their blocks, the entries in them, and the hash index.

mod blocks;
mod entries;
mod entry;
mod hash;
mod hash_index;
mod hashed_search;
#[cfg(feature = "alloc")]
mod index_check;
mod raw;
mod search;

pub use entries::DirEntries;
pub use entry::DirEntry;
#[cfg(feature = "alloc")]
pub(crate) use entry::entries_in;
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub(crate) use hash_index::has_index;
