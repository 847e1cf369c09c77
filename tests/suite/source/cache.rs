//! `Cached` changes no result, and avoids repeated reads.

use std::collections::BTreeSet;

use ext4_extents::{
    Cached, Checksums, Fault, Filesystem, Geometry, Positioned, Root, Source, Tree, owners,
};

use crate::model::builder::{Shape, build};
use crate::model::image::I_BLOCK;
use crate::model::sources::Watched;
use crate::model::{Random, Span, State};
use crate::support::fixture::Fixture;
use crate::support::{contents, damage};

const PAGE: u64 = 4096;

fn noise(length: usize) -> Vec<u8> {
    let mut random = Random(1);
    (0..length).map(|_| random.below(256) as u8).collect()
}

#[test]
fn cached_fetches_return_the_sources_bytes_under_any_limit() {
    let (bytes, mut random) = (noise(3_000_017), Random(2));
    for limit in [0, 1, 5000, 70_000, 300_000, 8 << 20, usize::MAX] {
        let (cached, mut offset) = (Cached::new(&bytes[..], limit), 0_u64);
        for _ in 0..2000 {
            let length = random.pick(&[0, 1, 32, 256, 512, 1024, 4096, 4097, 65536, 200_000]);
            let places = [offset + PAGE, offset, random.below(3100) << 10, random.below(3_100_000)];
            offset = random.pick(&places);
            let rest = bytes.get(offset as usize..).unwrap_or_default();
            let fetched = cached.fetch(offset, length).unwrap();
            assert!(fetched.as_ref() == &rest[..length.min(rest.len())], "{length} at {offset}");
        }
        assert!(cached.fetch(0, usize::MAX).unwrap().as_ref() == bytes);
        assert_eq!(cached.fetch(u64::MAX - 9, 4096).unwrap().as_ref(), []);
    }
}

#[test]
fn cached_images_match_linux_on_two_threads() {
    for fixture in ["1k", "2k-inode128", "64k", "converted"].map(Fixture::load) {
        let bytes = fixture.bytes();
        for limit in [20_000, 8 << 20] {
            let fs = Filesystem::open(Cached::new(&bytes[..], limit)).unwrap();
            let find_all = || {
                for (path, &number) in &fixture.paths {
                    assert_eq!(fs.file_no_follow(path).unwrap().number(), number);
                }
            };
            std::thread::scope(|scope| drop([scope.spawn(find_all), scope.spawn(find_all)]));
            find_all();
            fixture.assert_files(&fs, &[]);
        }
    }
}

#[test]
fn large_cache_reads_no_byte_of_metadata_twice() {
    for fixture in ["1k", "4k-seed", "64k", "converted"].map(Fixture::load) {
        let bytes = fixture.bytes();
        let watched = Watched::new(&bytes[..]);
        let fs = Filesystem::open(Cached::new(&watched, 64 << 20)).unwrap();
        for entry in fs.walk(&fs.file("/").unwrap()).unwrap() {
            let inode = fs.file_no_follow(entry.unwrap().path()).unwrap();
            inode.metadata().unwrap();
            inode.tree().into_iter().for_each(|tree| tree.extents().for_each(drop));
        }
        assert!(fs.inodes().all(|inode| inode.is_ok()));
        assert_eq!(owners::Check::new(&fs).count(), 0);
        let mut reads = watched.take_reads();
        reads.sort_unstable();
        let twice = reads.windows(2).find(|pair| pair[0].0 + pair[0].1 as u64 > pair[1].0);
        assert_eq!(twice, None);
    }
}

#[test]
fn uncached_walk_reads_each_page_once_and_metadata_needs_no_extra_read() {
    let fixture = Fixture::load("1k");
    let bytes = fixture.bytes();
    let fs = Filesystem::open(Watched::new(&bytes[..])).unwrap();
    let root = fs.file("/").unwrap();
    fs.source().take_reads();
    let stats = fs.walk(&root).unwrap().map(|entry| entry.unwrap().inode().metadata().unwrap());
    assert_eq!(stats.count(), fixture.paths.len() - 1);
    let reads = fs.source().take_reads();
    let pages = BTreeSet::from_iter(reads.iter().map(|(offset, _)| offset / PAGE));
    assert!(pages.len() == reads.len() && reads.len() < fixture.paths.len() / 20, "{reads:?}");
}

#[test]
fn scans_and_file_data_do_not_evict_frequently_used_pages() {
    let bytes = vec![7; 16 << 20];
    let watched = Watched::new(&bytes[..]);
    let cached = Cached::new(&watched, 256 << 10);
    let read_hot_pages = || (0..20).for_each(|at| drop(cached.fetch(at * 17 * PAGE, 4096)));
    (0..4).for_each(|_| read_hot_pages());
    for offset in (2 << 20..16 << 20).step_by(256) {
        cached.fetch(offset, 256).unwrap();
    }
    watched.take_reads();
    for _ in 0..2 {
        cached.fetch_into(1 << 20, &mut vec![0; 1 << 20]).unwrap();
    }
    read_hot_pages();
    assert_eq!(watched.take_reads(), [(1 << 20, 1 << 20); 2]);
}

#[test]
fn bad_sector_next_to_needed_data_does_not_fail_a_cached_read() {
    let fixture = Fixture::load("1k");
    let image = fixture.image();
    let bad = image.inode(fixture.in_use.last().unwrap() + 4).start as u64;
    let failures = std::cell::Cell::new(0);
    let device = Positioned::new(|offset, buffer: &mut [u8]| {
        if (offset..offset + buffer.len() as u64).contains(&bad) {
            failures.set(failures.get() + 1);
            return Err("a bad sector");
        }
        Ok(image.bytes.as_slice().fetch_into(offset, buffer).unwrap())
    });
    let fs = Filesystem::open(Cached::new(device, 8 << 20)).unwrap();
    fixture.assert_files(&fs, &[]);
    assert_eq!(failures.get(), 2);
    assert_eq!(fs.source().fetch(bad, 256).err(), Some("a bad sector"));
}

#[test]
fn cache_returns_bytes_after_a_gap_in_the_source() {
    let bytes = noise(100_000);
    for gap in [5120..6144, 5120..9216] {
        let device = Positioned::new(|offset, buffer: &mut [u8]| {
            let end = if (offset as usize) < gap.end { gap.start } else { bytes.len() };
            bytes[..end].as_ref().fetch_into(offset, buffer)
        });
        for order in [[4096, gap.end], [gap.end, 4096]] {
            let cached = Cached::new(&device, 8 << 20);
            for offset in order {
                assert_eq!(
                    cached.fetch(offset as u64, 1024).unwrap().as_ref(),
                    &bytes[offset..][..1024]
                );
            }
            assert_eq!(cached.fetch(5120, 1024).unwrap().as_ref(), []);
        }
    }
}

#[test]
fn cached_block_verified_for_one_inode_is_verified_again_for_another() {
    let fixture = Fixture::load("1k");
    for [owner, thief] in [["/deep", "/sparse"], ["/a", "/a/b"], ["/crowd", "/a/b"]] {
        let mut image = fixture.image();
        let stolen = image.bytes[image.inode(fixture.number(owner))].to_vec();
        image.edit_inode(fixture.number(thief), |inode| {
            inode[..I_BLOCK + 60].copy_from_slice(&stolen[..I_BLOCK + 60]);
        });
        let fs = Filesystem::open(Cached::new(&image.bytes[..], 8 << 20)).unwrap();
        let read = |path| {
            let inode = fs.inode(fixture.number(path))?;
            match inode.entries() {
                Ok(mut entries) => entries.try_for_each(|entry| entry.map(drop)),
                Err(_) => contents(&inode).map(drop),
            }
        };
        for _ in 0..2 {
            assert_eq!(read(owner), Ok(()));
            assert!(matches!(damage(read(thief)).fault(), Fault::Checksum { .. }), "{owner}");
        }
    }
}

#[test]
fn cached_node_verified_at_one_tree_position_is_verified_again_at_another() {
    let fixture = Fixture::load("1k");
    let (mut image, deep) = (fixture.image(), fixture.file("/deep"));
    // Point the index node's second entry at the first entry's leaf.
    image.edit_node(fixture.number("/deep"), Some(deep.nodes[0]), |node| {
        node.copy_within(16..22, 28);
    });
    let fs = Filesystem::open(Cached::new(&image.bytes[..], 8 << 20)).unwrap();
    let tree = fs.file("/deep").unwrap().tree().unwrap();
    assert!(tree.lookup(0).is_ok());
    assert!(matches!(damage(tree.lookup(200)).fault(), Fault::OutsideParent { .. }));
}

#[test]
fn cached_node_verified_for_one_filesystem_is_verified_again_for_a_smaller_one() {
    // The two block counts differ in their low 32 bits in the first case, and only in their high bits in
    // the second.
    for (physical, larger, smaller) in [(5000, 6000, 4000), (1 << 33, (1 << 33) + 6000, 6000)] {
        let extents = Vec::from_iter((0..10).map(|at| Span::written(2 * at, physical + at, 1)));
        let shape = Shape { block_count: larger, first_node_block: 100, ..Shape::plain(1024) };
        let built = build(&extents, shape);
        for checksums in [built.verified_root().checksums(), Checksums::Absent] {
            let cached = Cached::new(built.source(), 1 << 20);
            let lookup = |count| {
                let root = Root::new(&built.root, Geometry::new(1024, count).unwrap(), checksums);
                Tree::new(root, &cached).lookup(0)
            };
            for _ in 0..2 {
                assert_eq!(lookup(larger).map(Span::from), Ok(extents[0]));
                assert!(matches!(damage(lookup(smaller)).fault(), Fault::OutsideFilesystem { .. }));
            }
        }
    }
}

#[test]
fn concurrent_fetches_stay_correct_while_hot_pages_change() {
    let bytes = noise(1 << 20);
    let cached = Cached::new(&bytes[..], 100 << 10);
    let fetch_many = |seed| {
        let mut random = Random(seed);
        for round in 0..20_000 {
            // Read from a small set of hot pages, which shifts every 500 rounds.
            let offset = (round / 500 * 5 + random.below(12)) * PAGE + random.pick(&[0, 1024]);
            let fetched = cached.fetch(offset, 1024).unwrap();
            assert!(fetched.as_ref() == &bytes[offset as usize..][..1024], "at {offset}");
        }
    };
    std::thread::scope(|scope| {
        (1..12).for_each(|seed| drop(scope.spawn(move || fetch_many(seed))))
    });
}

#[test]
fn block_read_while_ignoring_checksums_is_not_cached_as_verified() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    let State::Written(directory) = fixture.file("/a").extents[0].state else { panic!() };
    for block in [fixture.file("/deep").nodes[1], directory] {
        let end = image.block(block).end;
        image.bytes[end - 1] ^= 1;
    }
    let cached = Cached::new(&image.bytes[..], 8 << 20);
    let verdicts =
        |fs: Filesystem<_>| [contents(&fs.file("/deep").unwrap()).is_ok(), fs.file("/a/b").is_ok()];
    assert_eq!(verdicts(Filesystem::open_ignoring_checksums(&cached).unwrap()), [true; 2]);
    assert_eq!(verdicts(Filesystem::open(&cached).unwrap()), [false; 2]);
}
