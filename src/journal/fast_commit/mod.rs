//! Fast commits: small records of changes to single files, which follow the last full commit.
//!
//! They say which runs a file has gained or lost, and which names a directory has. They hold no
//! tree nodes, directory blocks or bitmaps: Linux works those out when it mounts, and takes free
//! blocks for the new ones. The same is done here, in memory, so that the result reads as an
//! ordinary filesystem.
//!
//! `scan` finds the records, and `files` plays them on each inode that they name. Then each such
//! inode is written once: `listing` lays out a directory, `tree` the extents, and `groups` keeps
//! the bitmaps.

mod directory;
mod files;
mod groups;
mod inode;
mod listing;
mod scan;
mod tree;

pub(super) use files::FastCommits;
pub(super) use scan::FastCommitScan;
