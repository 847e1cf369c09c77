//! Times ext4-extents against its peers; `docs/performance.md` gives the method.
//!
//! Arguments, if any, name the workloads to run. The images are kept in
//! `target/images`.

mod archive;
mod check;
mod journal;
mod limits;
mod paths;
mod root_tree;

use std::fs::File;
use std::hint::black_box;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use ext4_extents::{ExtentMap, Filesystem, Inodes, Run, RunKind, Source, Storage, Tree};
use ext4_extents_peers::{Outcome, images, libext2fs, race};
use images::{BLOCK, CONTIGUOUS_LEN, EXTENTS, FILES};
use libext2fs::{LOOKUP_ROUTES, Libext2fs, READ_ROUTES, Route};
use race::{Bench, Race, Work, fold};

fn main() -> Outcome {
    let images_dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/images");
    let mut bench = Bench::new(std::env::args().skip(1).collect());
    let (large_files, many_files) =
        (images::large_files(&images_dir)?, images::many_files(&images_dir)?);
    race_lookups(&large_files, &mut |race| bench.run(race))?;
    limits::race(&large_files, &mut bench)?;
    race_scans(&many_files, &mut |race| bench.run(race))?;
    race_reads(&large_files, &mut |race| bench.run(race))?;
    paths::race(&images_dir, &mut bench)?;
    root_tree::race(&images_dir, &mut bench)?;
    journal::race(&images_dir, &mut bench)?;
    check::race(&images_dir, &mut bench)?;
    archive::race(&images_dir, &mut bench)?;
    bench.finish()
}

fn race_lookups(image: &Path, run: &mut impl FnMut(Race<'_>)) -> Outcome {
    // SAFETY: nothing writes to an image once it is made.
    let bytes = unsafe { memmap2::Mmap::map(&File::open(image)?)? };
    let peer = Libext2fs::open(image);
    let (in_memory, on_disk) =
        (Filesystem::open(&bytes[..])?, Filesystem::open(File::open(image)?)?);
    let (fragmented, four) = (in_memory.file("/fragmented")?, in_memory.file("/four")?);
    let (tree, small_tree, file_tree) =
        (fragmented.tree()?, four.tree()?, on_disk.file("/fragmented")?.tree()?);
    let map = ExtentMap::new(&tree)?;
    assert_eq!(
        (map.extents().len(), tree.lookup_path(0).count()),
        (EXTENTS as usize, 3),
        "a tree of depth 2"
    );
    assert_eq!((small_tree.extents().count(), small_tree.nodes().count()), (4, 1), "a root alone");

    let (random, in_root) = (random_blocks(200_000, 2 * EXTENTS), random_blocks(1_000_000, 8));
    let in_order: Vec<u32> = (0..2 * EXTENTS).collect();
    let mut lookups = |name, inode: u32, blocks: &[u32], ours: Work<'_>| {
        let routes = routes(&peer, LOOKUP_ROUTES, inode, blocks);
        run(Race {
            name,
            units: blocks.len(),
            per_unit: (1, "lookup"),
            ours: Box::new(ours),
            routes,
        });
    };
    let number = fragmented.number();
    lookups(
        "lookup-slice",
        number,
        &random,
        Box::new(|n| look_up(&random[..n], |block| tree.lookup(block).unwrap())),
    );
    lookups(
        "lookup-file",
        number,
        &random,
        Box::new(|n| look_up(&random[..n], |block| file_tree.lookup(block).unwrap())),
    );
    lookups(
        "lookup-root",
        four.number(),
        &in_root,
        Box::new(|n| {
            look_up(&in_root[..n], |block| branch_on(black_box(&small_tree).lookup(block).unwrap()))
        }),
    );
    let with_cursor = |n| {
        let mut cursor = tree.cursor();
        look_up(&in_order[..n], |block| cursor.lookup(block).unwrap())
    };
    lookups("lookup-cursor", number, &in_order, Box::new(with_cursor));
    lookups(
        "lookup-map",
        number,
        &random,
        Box::new(|n| look_up(&random[..n], |block| map.lookup(block))),
    );

    run(Race {
        name: "iterate",
        units: 20,
        per_unit: (EXTENTS, "extent"),
        ours: repeated(|| fold_extents(0, &tree)),
        routes: vec![("libext2fs", repeated(|| peer.iterate(number)))],
    });
    run(Race {
        name: "iterate-fold",
        units: 20,
        per_unit: (EXTENTS, "extent"),
        ours: repeated(|| {
            tree.extents().fold(0, |digest, extent| fold_extent(digest, extent.unwrap()))
        }),
        routes: vec![("libext2fs", repeated(|| peer.iterate(number)))],
    });
    Ok(())
}

fn race_scans(image: &Path, run: &mut impl FnMut(Race<'_>)) -> Outcome {
    let (fs, peer) = (Filesystem::open(File::open(image)?)?, Libext2fs::open(image));
    run(Race {
        name: "scan",
        units: 5,
        per_unit: (FILES, "file"),
        ours: repeated(|| scan(fs.inodes())),
        routes: vec![
            ("libext2fs", repeated(|| peer.scan(0))),
            ("libext2fs, 64 KiB reads", repeated(|| peer.scan(16))),
            ("libext2fs, 256 KiB reads", repeated(|| peer.scan(64))),
        ],
    });

    const RANGE: u32 = 8192;
    let ranges = fs.inode_count().div_ceil(RANGE) as usize;
    let task = |task: usize| {
        let start = (task % ranges) as u32 * RANGE;
        scan(fs.inodes_in(start..start + RANGE))
    };
    run(Race {
        name: "two-threads",
        units: 20,
        per_unit: (FILES, "file"),
        ours: Box::new(|n| on_threads(2, n * ranges, task)),
        routes: vec![("our scan on one thread", Box::new(|n| on_threads(1, n * ranges, task)))],
    });
    Ok(())
}

/// Runs `count` tasks on `threads` threads, and adds up their digests. Each thread takes the next task
/// when it is free, so that a slower core delays no other.
fn on_threads(threads: usize, count: usize, task: impl Fn(usize) -> u64 + Sync) -> u64 {
    let next = AtomicUsize::new(0);
    let work = || {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        numbers.take_while(|&number| number < count).map(&task).fold(0, u64::wrapping_add)
    };
    std::thread::scope(|scope| {
        let others: Vec<_> = (1..threads).map(|_| scope.spawn(work)).collect();
        others.into_iter().fold(work(), |sum, other| sum.wrapping_add(other.join().unwrap()))
    })
}

fn race_reads(image: &Path, run: &mut impl FnMut(Race<'_>)) -> Outcome {
    let (fs, peer) = (Filesystem::open(File::open(image)?)?, Libext2fs::open(image));
    let fragmented = fs.file("/fragmented")?;
    let (mut reader, mut view) =
        (fragmented.reader()?, ext4_view::Ext4::load_from_path(image)?.open("/fragmented")?);
    // Only blocks with data, so that every read reaches the disk image.
    let blocks: Vec<u32> = random_blocks(20_000, EXTENTS).iter().map(|extent| 2 * extent).collect();
    let offsets = |n| blocks[..n].iter().map(|&block| u64::from(block) * BLOCK as u64);
    let with_view = |n| {
        read(offsets(n), &mut [0; BLOCK], |offset, buffer| {
            view.seek_to(offset).unwrap();
            view.read_bytes(buffer).unwrap()
        })
    };
    let mut routes = routes(&peer, READ_ROUTES, fragmented.number(), &blocks);
    routes.push(("ext4-view", Box::new(with_view)));
    let ours = Box::new(|n| {
        read(offsets(n), &mut [0; BLOCK], |offset, buffer| reader.read_at(offset, buffer).unwrap())
    });
    run(Race { name: "read-random", units: blocks.len(), per_unit: (1, "read"), ours, routes });

    let (shared, tree) = (fragmented.shared_reader()?, fragmented.tree()?);
    let on_disk = blocks.iter().map(|&block| Ok(physical(tree.lookup(block)?) * BLOCK as u64));
    let on_disk = on_disk.collect::<Outcome<Vec<_>>>()?;
    let bare = |n| {
        read(on_disk[..n].iter().copied(), &mut [0; BLOCK], |offset, buffer| {
            fs.source().read_at(buffer, offset).unwrap()
        })
    };
    run(Race {
        name: "read-shared",
        units: blocks.len(),
        per_unit: (1, "read"),
        ours: Box::new(|n| {
            read(offsets(n), &mut [0; BLOCK], |offset, buffer| {
                shared.read_at(offset, buffer).unwrap()
            })
        }),
        routes: vec![("bare pread", Box::new(bare))],
    });

    const PIECE: usize = 1 << 20;
    let contiguous = fs.file("/contiguous")?;
    let start = physical(contiguous.tree()?.lookup(0)?) * BLOCK as u64;
    let (mut reader, buffer) = (contiguous.reader()?, std::cell::RefCell::new(vec![0; PIECE]));
    let pieces = |n| (0..n).map(|piece| (piece * PIECE) as u64);
    let bare = |n| {
        read(pieces(n), &mut buffer.borrow_mut(), |offset, buffer| {
            fs.source().read_at(buffer, start + offset).unwrap()
        })
    };
    run(Race {
        name: "read-contiguous",
        units: CONTIGUOUS_LEN / PIECE,
        per_unit: (1, "MiB"),
        ours: Box::new(|n| {
            read(pieces(n), &mut buffer.borrow_mut(), |offset, buffer| {
                reader.read_at(offset, buffer).unwrap()
            })
        }),
        routes: vec![("bare pread", Box::new(bare))],
    });
    Ok(())
}

fn routes<'a>(
    peer: &'a Libext2fs,
    routes: [Route; 2],
    inode: u32,
    blocks: &'a [u32],
) -> Vec<(&'static str, Work<'a>)> {
    routes
        .map(|route| {
            (route.0, Box::new(move |n| peer.follow(route, inode, &blocks[..n])) as Work<'a>)
        })
        .into()
}

fn repeated<'a>(work: impl Fn() -> u64 + 'a) -> Work<'a> {
    Box::new(move |n| (0..n).fold(0, |digest, _| fold(digest, work())))
}

/// Returns `count` pseudo-random numbers less than `below`. The xorshift seed is fixed, so they are the
/// same in every run.
fn random_blocks(count: usize, below: u32) -> Vec<u32> {
    let mut state = 0x9E37_79B9_7F4A_7C15_u64;
    let next = || {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        (state >> 32) as u32 % below
    };
    std::iter::repeat_with(next).take(count).collect()
}

/// Returns the run's physical block, or 0 for a hole, as libext2fs does.
fn physical(run: Run) -> u64 {
    match run.kind() {
        RunKind::Written { physical } | RunKind::Unwritten { physical } => physical,
        RunKind::Hole => 0,
    }
}

fn look_up(blocks: &[u32], mut lookup: impl FnMut(u32) -> Run) -> u64 {
    blocks.iter().fold(0, |digest, &block| {
        let run = lookup(block);
        // Force the run's length to be computed too, although libext2fs returns none to compare it with.
        black_box(run.length());
        fold(digest, physical(run))
    })
}

/// Branches on whether `run` is a hole, as every real caller does. Otherwise the compiler may or may not
/// remove that branch, which half of these lookups mispredict.
#[inline(always)]
fn branch_on(run: Run) -> Run {
    if run.kind() == RunKind::Hole {
        black_box(());
    }
    run
}

#[inline]
fn fold_extent(digest: u64, extent: Run) -> u64 {
    fold(digest, u64::from(extent.logical()) + physical(extent) + extent.length())
}

fn fold_extents(mut digest: u64, tree: &Tree<impl Source<Error: std::fmt::Debug> + Clone>) -> u64 {
    for extent in tree.extents() {
        digest = fold_extent(digest, extent.unwrap());
    }
    digest
}

fn scan(inodes: Inodes<'_, File>) -> u64 {
    let mut digest = 0;
    for inode in inodes {
        let inode = inode.unwrap();
        if inode.storage() == Storage::Extents {
            digest = fold_extents(digest, &inode.tree().unwrap());
        }
    }
    digest
}

/// Reads at each of `offsets`, and returns a digest of each read's first and last 8 bytes. That
/// suffices, because every block is stamped with its number.
fn read(
    offsets: impl Iterator<Item = u64>,
    buffer: &mut [u8],
    mut read_at: impl FnMut(u64, &mut [u8]) -> usize,
) -> u64 {
    offsets.fold(0, |digest, offset| {
        assert_eq!(read_at(offset, buffer), buffer.len());
        let ends = [buffer.first_chunk(), buffer.last_chunk()]
            .map(|end| u64::from_le_bytes(*end.unwrap()));
        ends.into_iter().fold(digest, fold)
    })
}
