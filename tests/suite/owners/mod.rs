//! The filesystem's tables and backups, the reverse map, and the check across files.

mod backups;
mod check;
mod command_line;
mod differential;
mod map;
mod unused_part;

use ext4_extents::owners::Check;
use ext4_extents::{Filesystem, Source};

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

/// What the check finds, as the lines that the example prints.
fn findings(fs: &Filesystem<impl Source>) -> Vec<String> {
    Check::new(fs).map(|finding| finding.to_string()).collect()
}

/// The numbers of the inodes in use. The scan must meet no error.
fn scanned(fs: &Filesystem<impl Source<Error: std::fmt::Debug>>) -> Vec<u32> {
    fs.inodes().map(|inode| inode.unwrap().number()).collect()
}
