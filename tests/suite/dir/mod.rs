//! Listing and searching a directory.

mod corrupt_blocks;
mod entries;
mod search;
