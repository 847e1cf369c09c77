//! The number of round trips and requests that each remote call takes.

use std::num::NonZeroUsize;

use ext4_extents::journal;
use ext4_extents::remote::{Options, RemoteFilesystem};

use super::store::Store;
use crate::journal::fast_commits::snapshot_with;
use crate::model::builder::{Shape, build};
use crate::model::image::{I_BLOCK, Image};
use crate::model::journal::{Entry, Journal, Layout};
use crate::model::{Random, Span, joined, put};
use crate::support::fixture::Fixture;

/// A block past the end of the `1k` fixture. From here on, tests can write without overwriting anything.
const SCRATCH_START: u64 = 8192;

/// Returns the `1k` fixture, grown to about `mebibytes`. The new groups' metadata is never read.
fn grown(fixture: &Fixture, mebibytes: u64) -> Image {
    let mut image = fixture.image();
    let inodes = mebibytes * image.inodes_per_group as u64;
    image.bytes.resize((mebibytes as usize) << 20, 0);
    image.edit_superblock(|superblock| {
        put::<4>(superblock, 0, inodes);
        put::<4>(superblock, 4, mebibytes << 10);
    });
    image
}

/// Gives inode `number` a tree of `extents`, with its nodes far enough apart that no two share a
/// request. Returns the tree's depth.
fn graft(image: &mut Image, number: u32, extents: &[Span], first_node_block: u64) -> u16 {
    let seed = image.inode_seed(number).unwrap();
    let built = build(extents, Shape { first_node_block, seed, ..Shape::plain(1024) });
    let spread = |block: u64| first_node_block + (block - first_node_block) * 5;
    let repoint = |node: &mut [u8]| {
        let count = if node[6] == 0 { 0 } else { usize::from(node[2]) };
        for entry in node[12..].chunks_mut(12).take(count) {
            put::<4>(entry, 4, spread(crate::model::get::<4>(entry, 4)));
        }
    };
    for (&block, bytes) in &built.blocks {
        image.edit_node(number, Some(spread(block)), |node| {
            node.copy_from_slice(bytes);
            repoint(node);
        });
    }
    image.edit_inode(number, |inode| {
        put::<4>(inode, 4, extents.last().unwrap().end() * 1024);
        inode[I_BLOCK..][..60].copy_from_slice(&built.root);
        repoint(&mut inode[I_BLOCK..][..60]);
    });
    built.nodes[0].depth
}

#[test]
fn mapping_takes_one_round_trip_per_tree_level_and_reading_takes_one_more() {
    let fixture = Fixture::load("1k");
    let mut image = grown(&fixture, 24);
    // The data is 1000 scattered blocks, each stamped with its number and used over and over.
    let home = |tooth: u64| SCRATCH_START + tooth % 1000 * 8;
    (0..1000).for_each(|tooth| put::<8>(&mut image.bytes, home(tooth) as usize * 1024, tooth));
    let extents: Vec<_> = (0..100_000).map(|at| Span::written(2 * at, home(at), 1)).collect();
    let depth =
        usize::from(graft(&mut image, fixture.number("/deep"), &extents, 2 * SCRATCH_START));
    let nodes = 1191 + 15 + 1;

    let mut store = Store::new(&image.bytes);
    let uncached = Options::new().with_cache_limit(0).with_max_in_flight(NonZeroUsize::MAX);
    let (fs, opening) = store.run(RemoteFilesystem::open_with(&store, uncached));
    let fs = fs.unwrap();
    let (inode, finding) = store.run(fs.file("/deep"));
    let inode = inode.unwrap();
    assert!((opening.rounds, depth) == (1, 3) && finding.rounds <= 3, "{finding:?}");

    let (map, traffic) = store.run(fs.extent_map(&inode));
    assert!(map.unwrap().extents().map(Span::from).eq(extents));
    assert_eq!((traffic.rounds, traffic.requests, traffic.bytes), (depth, nodes, nodes * 1024));
    assert_eq!(store.run(fs.runs(&inode)).1, traffic);

    let mut buffer = vec![0x55; 4 << 20];
    let (_, traffic) = store.run(fs.read_at(&inode, 20 * 1024, &mut buffer));
    assert!(traffic.rounds == depth + 1 && traffic.requests < 1000 + 30, "{traffic:?}");
    let stamps = buffer.chunks(2048).map(|pair| crate::model::get::<8>(pair, 0));
    assert!(stamps.eq((10..2058).map(|tooth| tooth % 1000)));
    let reader = store.run(fs.shared_reader(&inode)).0.unwrap();
    assert_eq!(store.run(reader.read_at(0, &mut buffer)).1.rounds, 1);

    let (run, traffic) = store.run(fs.lookup(&inode, 150_000));
    assert_eq!(Span::from(run.unwrap()), Span::written(150_000, home(75_000), 1));
    assert_eq!((traffic.rounds, traffic.requests), (depth, depth));
    let by_default = store.run(RemoteFilesystem::open(&store)).0.unwrap();
    assert_eq!(store.run(by_default.extent_map(&inode)).1.most_in_flight, 64);

    // With a limit on requests in flight, the same requests are made, and each is polled again only
    // after it has been woken.
    store.answers_one_at_a_time = true;
    for limit in [1, 7, 100_000] {
        let opening = RemoteFilesystem::open_with(
            &store,
            Options::new().with_max_in_flight(NonZeroUsize::new(limit).unwrap()),
        );
        let (_, traffic) = store.run(store.run(opening).0.unwrap().extent_map(&inode));
        let expected = (limit.min(1191), nodes, 2 * nodes);
        assert_eq!((traffic.most_in_flight, traffic.requests, traffic.polls), expected);
    }
}

#[test]
fn neighbouring_blocks_share_a_request() {
    let bytes = Fixture::load("1k").bytes();
    let store = Store::new(&bytes);
    let fs = store.run(RemoteFilesystem::open(&store)).0.unwrap();
    let [deep, crowd] = ["/deep", "/crowd"].map(|path| store.run(fs.file(path)).0.unwrap());
    let (_, traffic) = store.run(fs.read_at(&deep, 0, &mut vec![0; 1 << 20]));
    assert!(traffic.rounds == 3 && traffic.requests < 20, "350 extents took {traffic:?}");
    let (entries, traffic) = store.run(fs.entries(&crowd));
    assert!(entries.unwrap().len() == 502 && traffic.rounds <= 2, "{traffic:?}");
    // Looking up one name must not download the whole htree directory.
    let (found, traffic) = store.run(fs.file(format!("/crowd/{:n<240}", 123)));
    assert!(found.is_ok() && traffic.bytes <= 12 * 1024, "{traffic:?}");
}

#[test]
fn full_journal_of_128_mib_is_replayed_in_under_20_round_trips() {
    let fixture = Fixture::load("1k");
    let mut image = grown(&fixture, 140);
    let extents =
        [0, 1, 2, 3].map(|at| Span::written(at << 15, SCRATCH_START + (at << 15), 1 << 15));
    graft(&mut image, 8, &extents, 0);
    image.edit_superblock(|superblock| superblock[0x60] |= 4);
    let mut journal = Journal::new(Layout { start: 9000, end: 1 << 17, ..Layout::plain(0) });
    for transaction in 0..2500 {
        let copies = (0..50).map(|at| (7000 + at, vec![transaction as u8; 1024]));
        journal.commit(&[Entry::Copies(copies.collect())]);
    }
    for (&position, bytes) in &journal.blocks {
        // An internal journal has its superblock in its first block.
        let position = if position == journal.layout.superblock_position() { 0 } else { position };
        let range = image.block(SCRATCH_START + position);
        image.bytes[range].copy_from_slice(bytes);
    }

    let store = Store::new(&image.bytes);
    let (fs, traffic) = store.run(RemoteFilesystem::open(&store));
    let fs = fs.unwrap();
    assert_eq!((fs.report().transactions(), fs.superseded(..).next()), (2500, Some(7000..7050)));
    assert!(traffic.rounds < 20 && traffic.bytes < 130 << 20, "{traffic:?}");
}

#[test]
fn round_trips_for_fast_commits_do_not_grow_with_their_number() {
    let (bytes, session) = snapshot_with(|session| {
        let random = &mut Random(3);
        (0..90).for_each(|_| session.step(random));
    });
    let (store, blocking) = (Store::new(&bytes), journal::open(&bytes[..]).unwrap());
    let (fs, traffic) = store.run(RemoteFilesystem::open(&store));
    let fs = fs.unwrap();
    assert!(fs.report() == blocking.source().report() && traffic.rounds <= 10, "{traffic:?}");
    for (&number, file) in &session.files {
        let inode = store.run(fs.inode(number)).0.unwrap();
        if file.names.is_empty() {
            let map = store.run(fs.extent_map(&inode)).0.unwrap();
            assert_eq!(joined(map.extents().map(Span::from)), file.extents);
        } else {
            let entries = store.run(fs.entries(&inode)).0.unwrap().into_iter().map(Result::unwrap);
            assert_eq!(
                file.names,
                entries.map(|entry| (entry.name().into(), entry.inode())).collect()
            );
        }
    }
}
