//! The filesystem's tables and backups, the reverse map, and the check across files.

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

/// What the check finds, as the lines that the example prints.
fn findings(fs: &Filesystem<impl Source>) -> Vec<String> {
    Check::new(fs).map(|finding| finding.to_string()).collect()
}

/// The numbers of the inodes in use. The scan must meet no error.
fn scanned(fs: &Filesystem<impl Source<Error: std::fmt::Debug>>) -> Vec<u32> {
    fs.inodes().map(|inode| inode.unwrap().number()).collect()
}
