//! The two main benchmark images, made with e2fsprogs.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Outcome;

pub const BLOCK: usize = 4096;
pub const EXTENTS: u32 = 100_000;
pub const FILES: u32 = 100_000;
pub const CONTIGUOUS_LEN: usize = 256 << 20;

/// Makes the image of large files. `/fragmented` and `/four` have data in every other block;
/// `/contiguous` has no holes.
pub fn large_files(images_dir: &Path) -> Outcome<PathBuf> {
    make(images_dir, "large-files.img", "1G", |root| {
        for (name, extents) in [("fragmented", EXTENTS), ("four", 4)] {
            let file = File::create(root.join(name))?;
            for block in (0..extents).map(|extent| 2 * u64::from(extent)) {
                file.write_all_at(&stamped(block), block * BLOCK as u64)?;
            }
        }
        let mut file = File::create(root.join("contiguous"))?;
        (0..CONTIGUOUS_LEN / BLOCK).try_for_each(|block| file.write_all(&stamped(block as u64)))
    })
}

/// Makes the image of many one-block files, in 200 directories.
pub fn many_files(images_dir: &Path) -> Outcome<PathBuf> {
    make(images_dir, "many-files.img", "2G", write_many_files)
}

pub fn write_many_files(root: &Path) -> std::io::Result<()> {
    (0..FILES).try_for_each(|number| {
        let directory = root.join((number / 500).to_string());
        fs::create_dir_all(&directory)?;
        fs::write(directory.join(number.to_string()), stamped(number.into()))
    })
}

fn stamped(number: u64) -> Vec<u8> {
    (!number).to_le_bytes().repeat(BLOCK / 8)
}

/// Makes the image `name` in `images_dir` from the files that `fill` writes, unless it already
/// exists.
pub fn make(
    images_dir: &Path,
    name: &str,
    size: &str,
    fill: impl Fn(&Path) -> std::io::Result<()>,
) -> Outcome<PathBuf> {
    let image = images_dir.join(name);
    if image.exists() {
        return Ok(image);
    }
    eprintln!("making {name}");
    fs::create_dir_all(images_dir)?;
    let scratch = tempfile::tempdir_in(images_dir)?;
    let (root, unfinished) = (scratch.path().join("root"), scratch.path().join(name));
    fs::create_dir(&root)?;
    fill(&root)?;
    // Omit backup superblocks and the journal, so that a large file is stored contiguously.
    let options = "-q -t ext4 -b 4096 -I 256 -O metadata_csum,sparse_super2,^has_journal,^resize_inode -E num_backup_sb=0 -d";
    let search_path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let output = (Command::new("mke2fs").env("PATH", search_path).args(options.split(' ')))
        .args([&root, &unfinished])
        .arg(size)
        .output()
        .map_err(|error| format!("cannot run mke2fs, from e2fsprogs: {error}"))?;
    if !output.status.success() {
        return Err(format!("mke2fs failed: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    // Sync now, because write-back during the benchmarks would disturb their timing.
    File::open(&unfinished)?.sync_all()?;
    fs::rename(unfinished, &image)?;
    Ok(image)
}
