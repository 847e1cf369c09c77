//! What an inode says of its file.

mod metadata;
mod storage;
