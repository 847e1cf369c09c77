//! Fast commits: small records of changes to single files, which follow the last full commit.
//!
//! The records say which extents a file has gained or lost, and which entries a directory has. They
//! hold no extent tree nodes, directory blocks or bitmaps: Linux rebuilds those at mount time, and
//! allocates free blocks for the new ones. This module does the same in memory, so that the result
//! reads as an ordinary filesystem.
//!
//! `scan` finds the records, and `files` applies them to the inodes that they refer to. Each such
//! inode is then written once: `listing` writes its directory blocks, `tree` builds its extent
//! tree, and `groups` updates the bitmaps.

mod directory;
mod files;
mod groups;
mod inode;
mod listing;
mod scan;
mod tree;

pub(super) use files::FastCommits;
pub(super) use scan::FastCommitScan;
