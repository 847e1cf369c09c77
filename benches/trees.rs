//! The cost of each layer, on trees from the test model with blocks of 4 KiB. Each benchmark first
//! checks its answers against that model.

#[path = "../tests/model/mod.rs"]
mod model;

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use ext4_extents::{Checksums, ExtentMap, Filesystem, Geometry, Node, Place, Run, Tree};
use model::agreement::spans;
use model::builder::{Built, Shape, build, comb};
use model::{LOGICAL_END, Random, Span, get, with_holes};

const BLOCK: usize = 4096;
/// Two filesystem sizes in blocks: one below 2^32, and one above.
const SIZES: [(&str, u64); 2] = [("32-bit", 1 << 28), ("48-bit", 1 << 48)];

/// Builds the tree and device image of a file with data in every other block, stored near the end of its
/// filesystem.
fn fragmented(extents: u64, min_depth: u16, block_count: u64) -> (Built, Vec<u8>) {
    let built = build(
        &comb(extents, block_count - extents),
        Shape { min_depth, block_count, ..Shape::plain(BLOCK) },
    );
    let image = built.flat_image();
    (built, image)
}

fn random_blocks(built: &Built) -> Vec<u32> {
    let mut random = Random(1);
    (0..1 << 17).map(|_| random.below(2 * built.extents.len() as u64) as u32).collect()
}

fn time_lookups(
    criterion: &mut Criterion,
    name: &str,
    built: &Built,
    blocks: &[u32],
    mut lookup: impl FnMut(u32) -> Run,
) {
    criterion.bench_function(name, |bencher| {
        // Every run of this file but the final hole is one block long, so a block number indexes `runs`.
        let runs = with_holes(&built.extents, LOGICAL_END);
        assert!(
            blocks
                .iter()
                .take(2000)
                .all(|&block| Span::from(lookup(block)) == runs[block as usize])
        );
        let mut blocks = blocks.iter().cycle();
        bencher.iter(|| blocks.next().map(|&block| lookup(block)));
    });
}

fn nodes(criterion: &mut Criterion) {
    for (size, block_count) in SIZES {
        let (built, _) = fragmented(340, 1, block_count);
        let (leaf, checksums) = (&built.blocks[&2], built.verified_root().checksums());
        let geometry = Geometry::new(BLOCK as u32, block_count).unwrap();
        for (name, checksums) in [("rules", Checksums::Ignore), ("rules-and-checksum", checksums)] {
            let validate = || {
                Node::new(black_box(leaf), Place::new(2, 0, ..), geometry, checksums)
                    .unwrap()
                    .header()
                    .entry_count()
            };
            assert_eq!(validate(), 340);
            criterion
                .bench_function(&format!("node/{name}/{size}"), |bencher| bencher.iter(validate));
        }
    }
}

/// Times the node checksum alone, using an empty leaf: its whole block is checksummed, and it has no
/// entries to validate.
fn checksum(criterion: &mut Criterion) {
    let (built, _) = fragmented(0, 1, 1 << 28);
    let (leaf, root) = (&built.blocks[&2], built.verified_root());
    let validate = || {
        Node::new(black_box(leaf), Place::new(2, 0, ..), root.geometry(), root.checksums()).unwrap()
    };
    assert_eq!(
        validate().tail().map(|tail| tail.checksum().into()),
        Some(get::<4>(leaf, BLOCK - 4))
    );
    criterion.bench_function("checksum", |bencher| bencher.iter(|| validate().header().depth()));
}

fn lookups(criterion: &mut Criterion) {
    let by_depth = (0..=5).map(|depth| (depth, SIZES[0]));
    for (depth, (size, block_count)) in by_depth.chain([(2, SIZES[1])]) {
        let (built, image) =
            fragmented([4, 1360, 100_000][usize::from(depth).min(2)], depth, block_count);
        assert_eq!(built.nodes[0].depth, depth);
        let tree = Tree::new(built.verified_root(), &image[..]);
        time_lookups(
            criterion,
            &format!("lookup/depth-{depth}/{size}"),
            &built,
            &random_blocks(&built),
            |block| tree.lookup(block).unwrap(),
        );
    }
}

fn caches(criterion: &mut Criterion) {
    let (built, image) = fragmented(100_000, 0, 1 << 28);
    let tree = Tree::new(built.verified_root(), &image[..]);
    let (mut cursor, map, random) =
        (tree.cursor(), ExtentMap::new(&tree).unwrap(), random_blocks(&built));
    time_lookups(criterion, "cursor/in-order", &built, &Vec::from_iter(0..200_000), |block| {
        cursor.lookup(block).unwrap()
    });
    time_lookups(criterion, "cursor/random", &built, &random, |block| {
        cursor.lookup(block).unwrap()
    });
    time_lookups(criterion, "map/lookup", &built, &random, |block| map.lookup(block));
}

/// Times iterating over and mapping whole files. Throughput is in extents, so that nonlinear growth is
/// easy to see.
fn whole_files(criterion: &mut Criterion) {
    for extents in [10_000, 100_000, 1_000_000] {
        let (built, image) = fragmented(extents, 0, 1 << 28);
        let tree = Tree::new(built.verified_root(), &image[..]);
        assert_eq!(spans(tree.extents()), built.extents);
        assert_eq!(spans(tree.runs()), with_holes(&built.extents, LOGICAL_END));
        assert!(ExtentMap::new(&tree).unwrap().extents().map(Span::from).eq(built.extents));

        let mut group = criterion.benchmark_group(format!("whole-file/{extents}"));
        group.throughput(Throughput::Elements(extents));
        let digest = |digest, run: Result<Run, _>| {
            let run = run.unwrap();
            let physical = if let ext4_extents::RunKind::Written { physical } = run.kind() {
                physical
            } else {
                0
            };
            digest ^ (run.end() + physical)
        };
        group.bench_function("extents", |bencher| bencher.iter(|| tree.extents().fold(0, digest)));
        group.bench_function("runs", |bencher| bencher.iter(|| tree.runs().fold(0, digest)));
        group.bench_function("map", |bencher| bencher.iter(|| ExtentMap::new(&tree).unwrap()));
    }
}

fn reads(criterion: &mut Criterion) {
    fn time_reads(
        criterion: &mut Criterion,
        name: &str,
        source: impl ext4_extents::Source<Error: std::fmt::Debug>,
    ) {
        let fs = Filesystem::open(source).unwrap();
        let (deep, mut buffer) = (fs.file("/deep").unwrap(), vec![0xFF; 699 << 10]);
        assert_eq!(deep.reader().unwrap().read_at(0, &mut buffer).unwrap(), buffer.len());
        // In `/deep`, odd blocks are holes, and each even block repeats its own byte offset as text.
        let expected = |block: usize| {
            if block % 2 == 1 {
                vec![0; 1024]
            } else {
                format!("<{}>", block << 10).repeat(400).into_bytes()
            }
        };
        assert!(
            buffer
                .chunks(1024)
                .enumerate()
                .all(|(block, bytes)| expected(block).starts_with(bytes))
        );
        criterion.bench_function(name, |bencher| {
            bencher.iter(|| deep.reader().unwrap().read_at(0, &mut buffer).unwrap())
        });
    }

    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/demo.img");
    time_reads(criterion, "read-350-extents/slice", &std::fs::read(path).unwrap());
    time_reads(criterion, "read-350-extents/file", std::fs::File::open(path).unwrap());
}

criterion_group!(benches, checksum, nodes, lookups, caches, whole_files, reads);
criterion_main!(benches);
