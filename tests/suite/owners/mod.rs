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

use crate::differential::{debugfs, e2fsprogs};
use crate::support::examples::Scratch;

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

/// A folder with a file `data` of 5000 bytes, and a new `image` on which `debugfs` has run `script`.
pub fn made_with(options: &str, size: &str, script: &str) -> Scratch {
    let folder = Scratch::unused();
    std::fs::create_dir_all(&folder.0).unwrap();
    std::fs::write(folder.0.join("data"), [b'd'; 5000]).unwrap();
    let kind = if options.contains("-t ") { "" } else { "-t ext4" };
    e2fsprogs(&folder.0, &format!("mke2fs -qF {kind} -b 1024 {options} image {size}"), 0);
    debugfs(&folder.0, "-wf", script);
    folder
}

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
