//! Directories: their blocks, the entries in them, and the hash index.

mod blocks;
mod entries;
mod entry;
mod hash_index;
mod raw;

pub use entries::DirEntries;
pub use entry::DirEntry;
