//! Benchmarks of journal replay, of reading through a replayed journal, and of carving deleted files.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use ext4_extents::deleted::Search;
use ext4_extents::{Filesystem, Geometry, Source, journal};

use crate::images::{self, BLOCK};
use crate::race::{Bench, Race};
use crate::{Outcome, look_up, physical, random_blocks, read, repeated};

const EXTENTS: u32 = 50_000;
/// The number of transactions, of `COPIES` blocks each. With their descriptor and commit blocks, they
/// fill 93% of the journal's 32768 blocks.
const TRANSACTIONS: usize = 300;
const COPIES: usize = 100;
const FILL: u8 = 0x5A;

pub fn race(images_dir: &Path, bench: &mut Bench) -> Outcome {
    if ["replay", "replayed-read", "replayed-lookup"].map(|name| bench.wants(name)).contains(&true)
    {
        let image = dirty_image(images_dir)?;
        race_replay(&image, bench);
        race_view(&image, bench)?;
    }
    for name in ["carve", "carve-nodes"] {
        if bench.wants(name) {
            let image = if name == "carve" {
                images::large_files(images_dir)?
            } else {
                nested_image(images_dir)?
            };
            let fs = Filesystem::open(File::open(image)?)?;
            let search = || Search::new(&fs).carving().run().unwrap().candidates().len();
            bench.run(carving_race(name, fs.source(), search, 0)?);
        }
    }
    if bench.wants("carve-files") {
        let (file, geometry) =
            (File::open(nodes_image(images_dir)?)?, Geometry::new(4096, 1 << 48)?);
        let search =
            || Search::without_superblock(&file, geometry).run().unwrap().candidates().len();
        bench.run(carving_race("carve-files", &file, search, NODES as usize)?);
    }
    Ok(())
}

/// Times opening a dirty image. Both sides then read a file whose current contents are only in the
/// journal.
fn race_replay(image: &Path, bench: &mut Bench) {
    let ours = repeated(|| {
        let (fs, mut byte) = (journal::open(File::open(image).unwrap()).unwrap(), [0]);
        fs.file("/probe").unwrap().reader().unwrap().read_at(0, &mut byte).unwrap();
        assert_eq!((byte, fs.source().report().transactions() as usize), ([FILL], TRANSACTIONS));
        byte[0].into()
    });
    let peer = repeated(|| {
        ext4_view::Ext4::load_from_path(image).unwrap().read("/probe").unwrap()[0].into()
    });
    let per_unit = ((TRANSACTIONS * (COPIES + 2)) as u32, "block");
    bench.run(Race { name: "replay", units: 1, per_unit, ours, routes: vec![("ext4-view", peer)] });
}

fn race_view(image: &Path, bench: &mut Bench) -> Outcome {
    let file = File::open(image)?;
    let (replayed, plain) = (journal::open(&file)?, Filesystem::open(&file)?);
    let blocks: Vec<u32> = random_blocks(50_000, EXTENTS).iter().map(|extent| 2 * extent).collect();
    let offsets = |n| blocks[..n].iter().map(|&block| u64::from(block) * BLOCK as u64);
    let (mut ours, mut peer) = (replayed.file("/comb")?.reader()?, plain.file("/comb")?.reader()?);
    bench.run(Race {
        name: "replayed-read",
        units: blocks.len(),
        per_unit: (1, "read"),
        ours: Box::new(|n| {
            read(offsets(n), &mut [0; BLOCK], |at, to| ours.read_at(at, to).unwrap())
        }),
        routes: vec![(
            "ours without a replay",
            Box::new(|n| read(offsets(n), &mut [0; BLOCK], |at, to| peer.read_at(at, to).unwrap())),
        )],
    });

    // SAFETY: nothing writes to an image once it is made.
    let bytes = unsafe { memmap2::Mmap::map(&file)? };
    let (replayed, plain) = (journal::open(&bytes[..])?, Filesystem::open(&bytes[..])?);
    let (ours, peer) = (replayed.file("/comb")?.tree()?, plain.file("/comb")?.tree()?);
    bench.run(Race {
        name: "replayed-lookup",
        units: blocks.len(),
        per_unit: (1, "lookup"),
        ours: Box::new(|n| look_up(&blocks[..n], |block| ours.lookup(block).unwrap())),
        routes: vec![(
            "ours without a replay",
            Box::new(|n| look_up(&blocks[..n], |block| peer.lookup(block).unwrap())),
        )],
    });
    Ok(())
}

/// Builds a benchmark that compares a full carving search with merely reading the image.
fn carving_race<'a>(
    name: &'static str,
    file: &'a File,
    search: impl Fn() -> usize + 'a,
    candidates: usize,
) -> Outcome<Race<'a>> {
    let length = file.metadata()?.len();
    let read_all = move || {
        let mut buffer = vec![0; 128 << 10];
        let offsets = (0..length).step_by(buffer.len());
        let total: usize = offsets.map(|at| file.fetch_into(at, &mut buffer).unwrap()).sum();
        assert_eq!(total as u64, length);
        candidates as u64
    };
    Ok(Race {
        name,
        units: 1,
        per_unit: ((length / BLOCK as u64) as u32, "block"),
        ours: repeated(move || search() as u64),
        routes: vec![("bare pread", repeated(read_all))],
    })
}

/// Makes an image whose journal holds the block of `/probe` and random blocks of `/comb`. The latter
/// equal the blocks on disk, so that reads with and without replay can be compared.
fn dirty_image(images_dir: &Path) -> Outcome<PathBuf> {
    let image = images_dir.join("dirty.img");
    if image.exists() {
        return Ok(image);
    }
    let unfinished = images::make(images_dir, "dirty-unfinished.img", "1G", |root| {
        fs::write(root.join("probe"), [0xFF])?;
        let file = File::create(root.join("comb"))?;
        (0..u64::from(EXTENTS))
            .try_for_each(|extent| file.write_all_at(&[FILL; BLOCK], 2 * extent * BLOCK as u64))
    })?;
    let fs = Filesystem::open(File::open(&unfinished)?)?;
    let (comb, probe) = (fs.file("/comb")?.tree()?, fs.file("/probe")?.tree()?.lookup(0)?);
    let homes = random_blocks(TRANSACTIONS * COPIES - 1, EXTENTS);
    let homes = homes.iter().map(|extent| comb.lookup(2 * extent).unwrap()).chain([probe]);
    let homes: Vec<_> = homes.map(|run| physical(run).to_string()).collect();

    let scratch = tempfile::tempdir_in(images_dir)?;
    let mut script = String::from("journal_open -c -v 3\n");
    for homes in homes.chunks(COPIES) {
        writeln!(script, "journal_write -b {} copies", homes.join(","))?;
    }
    fs::write(scratch.path().join("script"), script + "journal_close\n")?;
    fs::write(scratch.path().join("copies"), vec![FILL; COPIES * BLOCK])?;
    let search_path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    for (program, options) in [("tune2fs", "-J size=128"), ("debugfs", "-w -f script")] {
        let mut command = Command::new(program);
        command.env("PATH", &search_path).current_dir(&scratch);
        let output = command.args(options.split(' ')).arg(&unfinished).output()?;
        if !output.status.success() {
            return Err(format!("{program}: {}", String::from_utf8_lossy(&output.stderr)).into());
        }
    }
    File::open(&unfinished)?.sync_all()?;
    fs::rename(unfinished, &image)?;
    Ok(image)
}

const NODES: u32 = 65_536;

/// Makes the worst-case image for carving: every block is a five-extent leaf of a different file.
fn nodes_image(images_dir: &Path) -> Outcome<PathBuf> {
    let image = images_dir.join("nodes.img");
    if !image.exists() {
        let mut bytes = vec![0; (1 + NODES as usize) * BLOCK];
        for (number, node) in (1..).zip(bytes.chunks_mut(BLOCK).skip(1)) {
            let extents =
                (0..5).flat_map(|extent| [2 * extent, 1, 1 + (5 * number + extent) % NODES]);
            let words = [0xF30A | 5 << 16, 340, 0].into_iter().chain(extents);
            node.iter_mut().zip(words.flat_map(u32::to_le_bytes)).for_each(|(to, from)| *to = from);
            // An arbitrary checksum will do, because every checksum is valid for some inode seed.
            node[BLOCK - 4..].copy_from_slice(&number.wrapping_mul(0x9E37_79B9).to_le_bytes());
        }
        fs::create_dir_all(images_dir)?;
        fs::write(&image, bytes)?;
    }
    Ok(image)
}

/// Makes a filesystem that holds `nodes_image` as a live file, so that carving examines every node but
/// finds no candidate.
fn nested_image(images_dir: &Path) -> Outcome<PathBuf> {
    let nodes = nodes_image(images_dir)?;
    images::make(images_dir, "nested-nodes.img", "280M", |root| {
        fs::copy(&nodes, root.join("image")).map(drop)
    })
}
