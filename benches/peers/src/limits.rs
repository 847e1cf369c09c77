//! Benchmarks of lookups through `Cached` on one and two threads, and of a lookup against the cost of
//! its two checksums alone.

use std::fs::File;
use std::hint::black_box;
use std::path::Path;

use ext4_extents::{Cached, Filesystem};

use crate::images::{BLOCK, EXTENTS};
use crate::libext2fs::{LOOKUP_ROUTES, Libext2fs};
use crate::race::{Bench, Race, fold};
use crate::{Outcome, look_up, on_threads, physical, random_blocks, routes};

pub fn race(image: &Path, bench: &mut Bench) -> Outcome {
    let blocks = random_blocks(200_000, 2 * EXTENTS);
    race_cached(image, &blocks, bench)?;
    race_checksums(image, &blocks, bench)
}

fn race_cached(image: &Path, blocks: &[u32], bench: &mut Bench) -> Outcome {
    let fs = Filesystem::open(Cached::new(File::open(image)?, 8 << 20))?;
    let (peer, file) = (Libext2fs::open(image), fs.file("/fragmented")?);
    let tree = file.tree()?;
    let look_up_all = |blocks: &[u32]| look_up(blocks, |block| tree.lookup(block).unwrap());
    bench.run(Race {
        name: "lookup-cached",
        units: blocks.len(),
        per_unit: (1, "lookup"),
        ours: Box::new(|n| look_up_all(&blocks[..n])),
        routes: routes(&peer, LOOKUP_ROUTES, file.number(), blocks),
    });

    const TASK_LEN: usize = 1000;
    let task = |task: usize| look_up_all(&blocks[task * TASK_LEN % blocks.len()..][..TASK_LEN]);
    bench.run(Race {
        name: "cached-threads",
        units: 1000,
        per_unit: (TASK_LEN as u32, "lookup"),
        ours: Box::new(|n| on_threads(2, n, task)),
        routes: vec![("our lookups on one thread", Box::new(|n| on_threads(1, n, task)))],
    });
    Ok(())
}

fn race_checksums(image: &Path, blocks: &[u32], bench: &mut Bench) -> Outcome {
    // SAFETY: nothing writes to an image once it is made.
    let bytes = unsafe { memmap2::Mmap::map(&File::open(image)?)? };
    let fs = Filesystem::open(&bytes[..])?;
    let tree = fs.file("/fragmented")?.tree()?;
    // For each lookup, collect the checksummed bytes of its two nodes, and its result.
    let covered = Vec::from_iter(blocks.iter().map(|&block| {
        let mut nodes = tree.lookup_path(block).filter_map(|node| node.unwrap().block());
        let nodes = [(); 2].map(|()| &bytes[nodes.next().unwrap() as usize * BLOCK..][..BLOCK - 4]);
        (nodes, physical(tree.lookup(block).unwrap()))
    }));
    let checksums = |n| {
        covered[..n].iter().fold(0, |digest, (nodes, answer)| {
            black_box(nodes.map(crc32c::crc32c));
            fold(digest, *answer)
        })
    };
    bench.run(Race {
        name: "lookup-limit",
        units: blocks.len(),
        per_unit: (1, "lookup"),
        ours: Box::new(|n| look_up(&blocks[..n], |block| tree.lookup(block).unwrap())),
        routes: vec![("crc32c on the two nodes", Box::new(checksums))],
    });
    Ok(())
}
