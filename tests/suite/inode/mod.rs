//! An inode's metadata and kind of storage.

mod metadata;
mod storage;
