//! Counts reads and seeks on images whose directory order is unrelated to the order on disk.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::fs;

use ext4_extents::remote::RemoteFilesystem;
use ext4_extents::{Cached, DirWalkEntry, Error, Filesystem, Source, TableKind};

use crate::model::sources::{FailingDisk, Failure, Watched};
use crate::remote::store::Store;
use crate::source::failing_disks::examples::preloaded_library;
use crate::support::e2fsprogs::{command_for, debugfs, e2fsprogs, made_with};
use crate::support::examples::{Scratch, example};

const CROWD: usize = 12_000;

/// Counts the reads that start before the end of the previous read, or over 128 KiB after it.
fn count_seeks(reads: &[(u64, usize)]) -> usize {
    let is_near = |(last, length): (u64, usize), next: u64| {
        next.checked_sub(last + length as u64).is_some_and(|gap| gap <= 128 << 10)
    };
    reads.windows(2).filter(|pair| !is_near(pair[0], pair[1].0)).count()
}

#[test]
#[ignore = "needs e2fsprogs and cc"]
fn tar_and_extract_copy_3000_scattered_files_in_few_reads_and_seeks() {
    // Spread the files over 40 directories in turn. Every other file goes to the first directory, which
    // gets an htree index.
    let mut script = String::from_iter((0..40).map(|number| format!("mkdir /d{number}\n")));
    for number in 0..3000 {
        let directory = if number % 2 == 0 { 0 } else { number / 2 % 40 };
        writeln!(script, "cd /d{directory}\nwrite data f{number}").unwrap();
    }
    let (scratch, library) = (made_with("-N 4000", "32M", &script), preloaded_library());
    e2fsprogs(&scratch.0, "e2fsck -fyD image", 1);
    let unpacked = scratch.0.join("tar");
    fs::create_dir(scratch.0.join("debugfs")).unwrap();
    for (name, mut command, arguments) in [
        ("tar", example("tar"), &["image", "/"][..]),
        ("extract", example("extract"), &["image", "/", "extract"]),
        // Only for comparison, in docs/performance.md.
        ("debugfs", command_for("debugfs"), &["-R", "rdump / debugfs", "image"]),
    ] {
        let log = Scratch::holding(b"");
        command.env("LD_PRELOAD", &library.0).env("FAILURES", "").env("READ_LOG", &log.0);
        let output = command.args(arguments).current_dir(&scratch.0).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        if name == "tar" {
            tar::Archive::new(&output.stdout[..]).unpack(&unpacked).unwrap();
        }
        let directories = fs::read_dir(scratch.0.join(name)).unwrap().flatten();
        let files = directories.flat_map(|it| fs::read_dir(it.path()).unwrap().flatten());
        assert_eq!(
            files.filter(|file| fs::read(file.path()).unwrap() == [b'd'; 5000]).count(),
            3000
        );

        let log = fs::read_to_string(&log.0).unwrap();
        let reads = log.lines().map(|line| line.split_once(' ').unwrap());
        let reads = Vec::from_iter(
            reads.map(|(at, length)| (at.parse().unwrap(), length.parse().unwrap())),
        );
        let length: usize = reads.iter().map(|(_, length)| length).sum();
        let seeks = count_seeks(&reads);
        println!("{name}: {} reads, {seeks} seeks, {length} bytes", reads.len());
        if name != "debugfs" {
            assert!((3000 * 5000..2 * 3000 * 5000).contains(&length), "{name} read {length} bytes");
            assert!(reads.len() <= 100 && seeks <= 60, "{name}: {reads:?}");
        }
    }
}

/// A name, its inode number and its modification time.
type Described = (Vec<u8>, u32, i64);

/// Returns an image with an htree directory of empty files, and that directory's entries in on-disk
/// order.
fn crowded_image() -> (Vec<u8>, Vec<Described>) {
    let scratch = Scratch::unused();
    fs::create_dir_all(scratch.0.join("root/crowd")).unwrap();
    for number in 0..CROWD {
        let file = fs::File::create(scratch.0.join(format!("root/crowd/{number}"))).unwrap();
        file.set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_secs(number as u64))
            .unwrap();
    }
    e2fsprogs(&scratch.0, "mke2fs -qF -t ext4 -b 4096 -I 256 -N 13000 -d root image 16M", 0);
    e2fsprogs(&scratch.0, "e2fsck -fyD image", 1);
    let listing = debugfs(&scratch.0, "-f", "ls -p /crowd\n");
    let rows = listing.lines().map(|line| Vec::from_iter(line.split('/')));
    let entries = rows.filter_map(|row| {
        let time = row.get(5)?.parse().ok()?;
        Some((row[5].into(), row[1].parse().unwrap(), time))
    });
    let entries = Vec::from_iter(entries);
    assert!(entries.len() == CROWD && !entries.is_sorted_by_key(|entry| entry.1));
    (fs::read(scratch.0.join("image")).unwrap(), entries)
}

fn describe<S: Source>(entry: DirWalkEntry<S>) -> Described {
    let Ok(metadata) = entry.inode().metadata() else { panic!("{entry:?}") };
    (entry.path().to_vec(), entry.inode().number(), metadata.modified().seconds())
}

fn walk(source: impl Source<Error: std::fmt::Debug>, is_in_inode_order: bool) -> Vec<Described> {
    let fs = Filesystem::open(source).unwrap();
    let walk = fs.walk(&fs.file("/crowd").unwrap()).unwrap();
    let walk = if is_in_inode_order { walk.in_inode_order() } else { walk };
    walk.filter_map(|entry| match entry {
        Err(error) if matches!(error.cause(), Error::Source { .. }) => None,
        entry => Some(describe(entry.unwrap())),
    })
    .collect()
}

async fn walk_remote(
    store: impl ext4_extents::remote::AsyncSource<Error: std::fmt::Debug>,
) -> Vec<Described> {
    let fs = RemoteFilesystem::open(store).await.unwrap();
    let (mut walk, mut found) = (fs.walk(&fs.file("/crowd").await.unwrap()).unwrap(), Vec::new());
    while let Some(entry) = walk.next().await {
        let Ok(entry) = entry else { continue };
        let time = fs.metadata(entry.inode()).await.unwrap().modified().seconds();
        found.push((entry.path().to_vec(), entry.inode().number(), time));
    }
    found
}

#[test]
#[ignore = "needs e2fsprogs"]
fn walking_a_large_directory_reads_each_inode_table_block_once() {
    let (image, stored) = crowded_image();
    // Allow 256 bytes per inode, plus 700 KiB for the directory and for read-ahead.
    let most_bytes = CROWD * 256 + (700 << 10);
    let by_inode = BTreeMap::from_iter(stored.iter().map(|entry| (entry.1, entry.clone())));
    let by_inode = Vec::from_iter(by_inode.into_values());
    let source = Watched::new(&image[..]);
    for (has_cache, is_in_inode_order) in
        [(false, false), (true, false), (false, true), (true, true)]
    {
        let found = match has_cache {
            true => walk(Cached::new(&source, 256 << 10), is_in_inode_order),
            false => walk(&source, is_in_inode_order),
        };
        assert!(found == *if is_in_inode_order { &by_inode } else { &stored });
        let reads = source.take_reads();
        let length: usize = reads.iter().map(|(_, length)| length).sum();
        assert!(length < most_bytes && reads.len() < 80 && count_seeks(&reads) < 20, "{reads:?}");
    }
    let store = Store::new(&image);
    let (found, traffic) = store.run(walk_remote(&store));
    assert!(found == stored && traffic.bytes < most_bytes && traffic.requests < 20, "{traffic:?}");

    // A bad sector in the inode table loses only the two inodes in it.
    let fs = Filesystem::open(&image).unwrap();
    let table = fs.tables().flatten().find(|table| table.kind() == TableKind::InodeTable).unwrap();
    let disk = FailingDisk::new(&image, [(table.blocks().start * 8 + 3000, Failure::Always)]);
    let left = Vec::from_iter(stored.into_iter().filter(|entry| !(6001..=6002).contains(&entry.1)));
    assert!(left.len() == CROWD - 2 && walk(&disk, false) == left);
    let store = |offset, length| std::future::ready(disk.fetch(offset, length));
    assert!(Store::default().run(walk_remote(store)).0 == left);
}
