//! Times looking up a name in a large htree directory.

use std::ffi::CString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use ext4_extents::{Cached, Filesystem};

use crate::images::{self, FILES};
use crate::libext2fs::{self, Libext2fs};
use crate::race::{Bench, Race, fold};
use crate::root_tree::PEER_CACHE_LEN;
use crate::{Outcome, random_blocks};

pub fn race(images_dir: &Path, bench: &mut Bench) -> Outcome {
    if !bench.wants("path-hashed") {
        return Ok(());
    }
    let image = large_directory(images_dir)?;
    let fs = Filesystem::open(Cached::new(File::open(&image)?, PEER_CACHE_LEN))?;
    let peer = Libext2fs::open(&image);
    let view = ext4_view::Ext4::load_from_path(&image)?;
    let numbers = random_blocks(2000, FILES);
    let paths: Vec<_> = numbers.iter().map(|number| format!("/crowd/file-{number}")).collect();
    let c_paths = paths.iter().map(|path| CString::new(&**path)).collect::<Result<Vec<_>, _>>()?;
    // Each file's size equals its number, so the size shows that the right file was found.
    let ours = |n| paths[..n].iter().map(|path| fs.file(path).unwrap().size()).fold(0, fold);
    let with_view =
        |n| paths[..n].iter().map(|path| view.metadata(&**path).unwrap().len()).fold(0, fold);
    let with_peer = |n| c_paths[..n].iter().map(|path| peer.size_at(path)).fold(0, fold);
    bench.run(Race {
        name: "path-hashed",
        units: paths.len(),
        per_unit: (1, "path"),
        ours: Box::new(ours),
        routes: vec![("ext4-view", Box::new(with_view)), ("libext2fs", Box::new(with_peer))],
    });
    Ok(())
}

/// Makes an image in which `/crowd` has 100,000 entries. `mke2fs` would take quadratic time to fill it,
/// so the files start in small directories, and are linked into `/crowd` once that has an htree index.
fn large_directory(images_dir: &Path) -> Outcome<PathBuf> {
    let image = images_dir.join("large-directory.img");
    if image.exists() {
        return Ok(image);
    }
    let directory = |number: u32| {
        if number < 500 { "crowd".into() } else { format!("sources/{}", number / 500) }
    };
    let unfinished = images::make(images_dir, "large-directory.part", "2G", |root| {
        (0..FILES).try_for_each(|number| {
            let directory = root.join(directory(number));
            fs::create_dir_all(&directory)?;
            File::create(directory.join(format!("file-{number}")))?.set_len(number.into())
        })
    })?;
    index_directories(&unfinished)?;
    let paths =
        (500..FILES).map(|number| CString::new(format!("/{}/file-{number}", directory(number))));
    libext2fs::link_into(&unfinished, c"/crowd", &paths.collect::<Result<Vec<_>, _>>()?);
    // Running `e2fsck` again also corrects the link counts.
    index_directories(&unfinished)?;
    fs::rename(unfinished, &image)?;
    Ok(image)
}

pub fn index_directories(image: &Path) -> Outcome {
    let search_path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let output = Command::new("e2fsck").env("PATH", search_path).arg("-fyD").arg(image).output()?;
    match output.status.code() {
        Some(0 | 1) => Ok(()),
        _ => Err(format!("e2fsck failed: {}", String::from_utf8_lossy(&output.stderr)).into()),
    }
}
