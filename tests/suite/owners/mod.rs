//! Group metadata and its backups, the map from blocks to their owners, and the filesystem check.

mod backups;
mod check;
mod command_line;
mod differential;
#[cfg(unix)]
mod e2fsck;
mod entries;
mod map;
mod unused_part;

use ext4_extents::owners::Check;
use ext4_extents::{Filesystem, Source};

use crate::support::e2fsprogs::made_with;

/// The fixtures that fit in memory.
const FIXTURES: [&str; 12] = [
    "1k",
    "2k-inode128",
    "4k-seed",
    "64k",
    "bigalloc",
    "converted",
    "inline-encrypted",
    "meta-bg",
    "meta-bg-dense",
    "meta-bg-midway",
    "revision0",
    "snapshot",
];

fn numbers(text: &str) -> impl Iterator<Item = u64> {
    text.split(|letter: char| !letter.is_ascii_digit()).filter_map(|word| word.parse().ok())
}

/// Runs `Check`, and returns its findings as the lines that the `check` example prints.
fn findings(fs: &Filesystem<impl Source>) -> Vec<String> {
    Check::new(fs).map(|finding| finding.to_string()).collect()
}

/// Scans the inode tables, and returns the numbers of the inodes in use. Panics on any error.
fn scanned(fs: &Filesystem<impl Source<Error: std::fmt::Debug>>) -> Vec<u32> {
    fs.inodes().map(|inode| inode.unwrap().number()).collect()
}
