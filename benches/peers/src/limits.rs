//! How near a lookup comes to one from memory, and that to the cost of its checksums.

use std::fs::File;
use std::hint::black_box;
use std::path::Path;

use ext4_extents::{Cached, Filesystem};

use crate::images::{BLOCK, EXTENTS};
use crate::race::{Bench, Race, Work, fold};
use crate::{Outcome, look_up, physical, random_blocks};

pub fn race(image: &Path, bench: &mut Bench) -> Outcome {
    // SAFETY: nothing writes to an image once it is made.
    let bytes = unsafe { memmap2::Mmap::map(&File::open(image)?)? };
    let in_memory = Filesystem::open(&bytes[..])?;
    let cached = Filesystem::open(Cached::new(File::open(image)?, 8 << 20))?;
    let (tree, cached_tree) =
        (in_memory.file("/fragmented")?.tree()?, cached.file("/fragmented")?.tree()?);
    let blocks = random_blocks(200_000, 2 * EXTENTS);
    let from_memory = || Box::new(|n| look_up(&blocks[..n], |block| tree.lookup(block).unwrap()));
    bench.run(Race {
        name: "lookup-cached",
        units: blocks.len(),
        per_unit: (1, "lookup"),
        ours: Box::new(|n| look_up(&blocks[..n], |block| cached_tree.lookup(block).unwrap())),
        routes: vec![("lookup-slice", from_memory())],
    });

    // For each lookup, the bytes that the checksums of its two nodes cover, and its answer.
    let summed = Vec::from_iter(blocks.iter().map(|&block| {
        let mut nodes = tree.lookup_path(block).filter_map(|node| node.unwrap().block());
        let nodes = [(); 2].map(|()| &bytes[nodes.next().unwrap() as usize * BLOCK..][..BLOCK - 4]);
        (nodes, physical(tree.lookup(block).unwrap()))
    }));
    let summing = |sum: fn(&[u8]) -> u32| -> Work<'_> {
        let summed = &summed;
        Box::new(move |n| {
            summed[..n].iter().fold(0, |digest, (nodes, answer)| {
                black_box(nodes.map(sum));
                fold(digest, *answer)
            })
        })
    };
    let mut routes =
        vec![("crc32c", summing(crc32c::crc32c)), ("crc-fast", summing(crc_fast::crc32_iscsi))];
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("sse4.2") {
        // SAFETY: the processor has the instruction.
        routes.push(("bare instructions", summing(|bytes| unsafe { three_chains(bytes) })));
    }
    bench.run(Race {
        name: "lookup-limit",
        units: blocks.len(),
        per_unit: (1, "lookup"),
        ours: from_memory(),
        routes,
    });
    Ok(())
}

/// Keeps the CRC unit busy over all the bytes, and does not even join the results.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn three_chains(bytes: &[u8]) -> u32 {
    let mut sums = [0; 3];
    for words in bytes.as_chunks::<8>().0.as_chunks::<3>().0 {
        for (sum, word) in sums.iter_mut().zip(words) {
            *sum = std::arch::x86_64::_mm_crc32_u64(*sum, u64::from_le_bytes(*word));
        }
    }
    (sums[0] ^ sums[1] ^ sums[2]) as u32
}
