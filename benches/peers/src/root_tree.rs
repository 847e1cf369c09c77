//! Times path resolution and a full walk, in a directory tree shaped like a root filesystem.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use ext4_extents::{Cached, FileKind, Filesystem, Source};
use ext4_view::Ext4;

use crate::images::{self, FILES};
use crate::paths::index_directories;
use crate::race::{Bench, Race, fold};
use crate::{Outcome, random_blocks, repeated};

/// The size of ext4-view's cache, which cannot be changed.
pub const PEER_CACHE_LEN: usize = 256 << 10;

pub fn race(images_dir: &Path, bench: &mut Bench) -> Outcome {
    if !["paths", "walk"].map(|name| bench.wants(name)).contains(&true) {
        return Ok(());
    }
    let image = image(images_dir, FILES)?;
    let fs = Filesystem::open(Cached::new(File::open(&image)?, PEER_CACHE_LEN))?;
    let view = Ext4::load_from_path(&image)?;
    let deep = deep_paths(&fs);
    let paths = Vec::from_iter(
        random_blocks(2000, deep.len() as u32).iter().map(|&at| &*deep[at as usize]),
    );
    bench.run(Race {
        name: "paths",
        units: paths.len(),
        per_unit: (1, "path"),
        ours: Box::new(|n| resolve(&fs, &paths[..n])),
        routes: vec![("ext4-view", Box::new(|n| resolve_with_view(&view, &paths[..n])))],
    });
    bench.run(Race {
        name: "walk",
        units: 1,
        per_unit: (fs.walk(&fs.file("/")?)?.count() as u32, "name"),
        ours: repeated(|| walk(&fs)),
        routes: vec![("ext4-view", repeated(|| walk_with_view(&view, "/".try_into().unwrap(), 0)))],
    });
    Ok(())
}

/// Returns the paths of the regular files that are 5 to 8 components deep, in walk order.
fn deep_paths(fs: &Filesystem<impl Source<Error = std::io::Error>>) -> Vec<String> {
    let entries = fs.walk(&fs.file("/").unwrap()).unwrap().map(Result::unwrap);
    let deep = entries
        .filter(|at| (5..=8).contains(&at.depth()) && at.inode().kind() == FileKind::Regular);
    deep.map(|entry| format!("/{}", entry.path().escape_ascii())).collect()
}

fn resolve(fs: &Filesystem<impl Source<Error = std::io::Error>>, paths: &[&str]) -> u64 {
    paths.iter().map(|path| fs.file(path).unwrap().size()).fold(0, fold)
}

fn resolve_with_view(view: &Ext4, paths: &[&str]) -> u64 {
    paths.iter().map(|&path| view.metadata(path).unwrap().len()).fold(0, fold)
}

fn walk(fs: &Filesystem<impl Source<Error = std::io::Error>>) -> u64 {
    fs.walk(&fs.file("/").unwrap()).unwrap().map(Result::unwrap).fold(0, |digest, entry| {
        let mode = entry.inode().metadata().unwrap().permissions();
        fold(digest, entry.inode().size() + u64::from(mode) + entry.path().len() as u64 + 1)
    })
}

fn walk_with_view(view: &Ext4, directory: ext4_view::Path<'_>, mut digest: u64) -> u64 {
    for entry in view.read_dir(directory).unwrap().map(Result::unwrap) {
        if entry.file_name() != "." && entry.file_name() != ".." {
            let (path, metadata) = (entry.path(), entry.metadata().unwrap());
            let length = AsRef::<[u8]>::as_ref(&path).len() as u64;
            digest = fold(digest, metadata.len() + u64::from(metadata.mode()) + length);
            if metadata.is_dir() {
                digest = walk_with_view(view, path.as_path(), digest);
            }
        }
    }
    digest
}

/// Makes an image shaped like a Debian system: there is a directory for every 9 files, most files are 5
/// to 8 components deep, and a few directories hold a thousand or more.
fn image(images_dir: &Path, files: u32) -> Outcome<PathBuf> {
    let image = images_dir.join(format!("root-tree-{files}.img"));
    if image.exists() {
        return Ok(image);
    }
    let unfinished = images::make(images_dir, "root-tree.part", "2G", |root| {
        let mut rolls =
            random_blocks(3 * files as usize, 1 << 30).into_iter().map(|roll| roll as usize);
        let mut roll = |bound: usize| rolls.next().unwrap_or(0) % bound;
        let mut levels = vec![vec![root.to_owned()]];
        for permille in [1, 4, 25, 170, 300, 250, 150, 100] {
            let above = &levels[levels.len() - 1];
            // Squaring the random index gives some parents many more children, like `/usr/lib` and
            // `/usr/share`.
            let level = (0..(files * permille).div_ceil(9000)).map(|number| {
                above[roll(above.len()).pow(2) / above.len()].join(format!("package-{number}"))
            });
            levels.push(level.collect());
        }
        let directories = levels.concat();
        directories.iter().try_for_each(fs::create_dir_all)?;
        let large = Vec::from_iter((0..files / 10_000).map(|_| &levels[4][roll(levels[4].len())]));
        (0..files).try_for_each(|number| {
            let directory = match roll(8) {
                0 => large[roll(large.len())],
                _ => &directories[roll(directories.len())],
            };
            File::create(directory.join(format!("library-{number}.so")))?.set_len(number.into())
        })
    })?;
    index_directories(&unfinished)?;
    fs::rename(unfinished, &image)?;
    Ok(image)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::os::unix::fs::FileExt;
    use std::rc::Rc;

    use ext4_extents::Positioned;

    use super::*;

    struct Counted(File, Rc<Cell<usize>>);

    impl ext4_view::Ext4Read for Counted {
        fn read(
            &mut self,
            offset: u64,
            buffer: &mut [u8],
        ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
            self.1.set(self.1.get() + 1);
            Ok(self.0.read_exact_at(buffer, offset)?)
        }
    }

    #[test]
    fn a_walk_and_paths_take_no_more_reads_than_with_ext4_view() {
        let scratch = tempfile::tempdir().unwrap();
        let image = image(scratch.path(), 20_000).unwrap();
        let (file, reads) = (File::open(&image).unwrap(), Rc::new(Cell::new(0)));
        let counted = Positioned::new(|offset, buffer: &mut [u8]| {
            reads.set(reads.get() + 1);
            file.read_at(buffer, offset)
        });
        let ours = || Filesystem::open(Cached::new(&counted, 8 << 20)).unwrap();
        let theirs =
            || Ext4::load(Box::new(Counted(file.try_clone().unwrap(), Rc::clone(&reads)))).unwrap();
        let deep = deep_paths(&Filesystem::open(&file).unwrap());
        let deep = Vec::from_iter(deep.iter().map(String::as_str));
        let spread = Vec::from_iter(deep.iter().copied().step_by(deep.len() / 1000));

        let count = |digest: u64| (digest, reads.take());
        let walked = count(walk_with_view(&theirs(), "/".try_into().unwrap(), 0));
        for (work, ours, theirs) in [
            ("walk", count(walk(&ours())), walked),
            ("walk without a cache", count(walk(&Filesystem::open(&counted).unwrap())), walked),
            (
                "neighbours",
                count(resolve(&ours(), &deep[..1000])),
                count(resolve_with_view(&theirs(), &deep[..1000])),
            ),
            (
                "spread",
                count(resolve(&ours(), &spread)),
                count(resolve_with_view(&theirs(), &spread)),
            ),
        ] {
            println!("{work}: {} reads against {}", ours.1, theirs.1);
            assert!(ours.0 == theirs.0 && ours.1 <= theirs.1, "{work}: {ours:?} and {theirs:?}");
        }
    }
}
