//! Carving (scanning raw blocks for extent nodes), with and without the inode tables and the superblock.

use ext4_extents::deleted::{Evidence, Search};
use ext4_extents::{Error, Filesystem, Geometry};

use super::{LARGE, assert_bytes, extents, load, search, wipe_inode_tables, with_map_of};
use crate::model::builder::{Shape, build, comb};
use crate::model::put;

#[test]
fn carving_adds_no_duplicate_candidates_and_no_live_files() {
    let (_, image) = load("no-journal");
    let evidence: Vec<_> = search(&image, true).iter().map(|found| found.evidence()).collect();
    assert_eq!(evidence, [Evidence::Slack; LARGE.len()]);
}

#[test]
fn carving_needs_neither_inode_tables_nor_a_superblock() {
    let (fixture, mut image) = load("no-journal");
    wipe_inode_tables(&mut image);
    let with_superblock = search(&image, true);
    assert!(with_map_of(&with_superblock, &fixture, "/live").is_still_allocated());
    image.bytes[..8192].fill(0);
    let (source, geometry) = (&image.bytes[..], Geometry::new(1024, 1 << 48).unwrap());
    let bare = Search::without_superblock(&source, geometry).run().unwrap();
    assert_eq!(bare.errors(), []);

    for found in [&with_superblock[..], bare.candidates()] {
        // Two extra candidates: the live file, and the leaf that truncating a file freed, which counts
        // as a separate version of that file.
        assert_eq!(found.len(), LARGE.len() + 2);
        for path in LARGE.map(|file| format!("/gone/{file}")) {
            let candidate = with_map_of(found, &fixture, &path);
            assert_eq!((candidate.evidence(), candidate.inode()), (Evidence::Carved, None));
        }
        assert_bytes(with_map_of(found, &fixture, "/gone/deep"), &source, &fixture, "/gone/deep");
        // The tree's root is gone, so nothing shows whether the gaps between the leaves were holes.
        assert_eq!(
            with_map_of(found, &fixture, "/gone/leaves").lost_ranges(),
            [167..168, 335..336]
        );
    }
}

#[test]
fn carving_recovers_the_leaves_and_inode_number_under_an_overwritten_index_node() {
    let (fixture, mut image) = load("no-journal");
    let index = image.block(fixture.file("/gone/deep").nodes[0]);
    image.bytes[index].fill(0xAA);
    let number = Some(fixture.number("/gone/deep"));
    let partial = search(&image, false).into_iter().find(|found| found.inode() == number).unwrap();
    assert_eq!(partial.lost_ranges(), [0..168, 671..1 << 32]);

    let found = search(&image, true);
    let deep = with_map_of(&found, &fixture, "/gone/deep");
    assert_eq!(
        (deep.evidence(), deep.inode(), found.len()),
        (Evidence::Carved, number, LARGE.len())
    );
}

#[test]
fn carving_ignores_extent_nodes_inside_a_live_files_data() {
    let (fixture, mut image) = load("no-journal");
    let crate::model::State::Written(data) = fixture.file("/live").extents[0].state else {
        panic!()
    };
    let mut foreign = image.bytes[image.block(fixture.file("/gone/five").nodes[0])].to_vec();
    foreign[1020] ^= 1;
    for (block, count) in [(data, LARGE.len()), (3000, LARGE.len() + 1)] {
        let place = image.block(block);
        image.bytes[place].copy_from_slice(&foreign);
        assert_eq!(search(&image, true).len(), count);
    }
}

#[test]
fn trees_of_any_block_size_and_depth_are_carved() {
    for (block_size, min_depth) in [(1024, 5), (2048, 2), (8192, 3), (65536, 2)] {
        let expected = comb(40, 5000);
        let built = build(&expected, Shape { min_depth, fill: 4, ..Shape::plain(block_size) });
        let (image, mut last_block) = (built.flat_image(), 0);
        let source = &image[..];
        let search = Search::without_superblock(&source, built.geometry());
        let found = search.with_progress(|block| last_block = block).run().unwrap();
        let [candidate] = found.candidates() else { panic!("{found:#?}") };
        assert_eq!(extents(candidate), expected);
        assert_eq!(last_block as usize, image.len() / block_size);
    }
}

#[test]
fn truncated_image_is_searched_up_to_its_end() {
    let (_, image) = load("no-journal");
    let fs = Filesystem::open(&image.bytes[..2500 << 10]).unwrap();
    let found = Search::new(&fs).carving().run().unwrap();
    assert!(matches!(found.errors(), [Error::Truncated { .. }]) && !found.candidates().is_empty());
}

#[test]
fn carving_work_is_bounded_when_trees_share_leaves() {
    let (leaves, indexes) = (80, 900);
    let mut image = vec![0; (2 + leaves + indexes) * 1024];
    for (block, node) in image.chunks_mut(1024).skip(2).enumerate() {
        let is_leaf = block < leaves;
        for (field, value) in [0xF30A, 80, 84, u64::from(!is_leaf)].into_iter().enumerate() {
            put::<2>(node, 2 * field, value);
        }
        for (entry, slot) in (0..80).zip(node[12..].chunks_mut(12)) {
            put::<4>(slot, 0, if is_leaf { 80 * block as u64 + entry } else { 80 * entry });
            put::<4>(slot, 4, if is_leaf { 1 } else { 2 + entry });
            put::<4>(slot, 8, if is_leaf { 5000 + 2 * entry } else { 0 });
        }
    }
    let geometry = Geometry::new(1024, 1 << 20).unwrap();
    let found = Search::without_superblock(&&image[..], geometry).run().unwrap();
    let runs: usize = found.candidates().iter().map(|found| found.runs().count()).sum();
    assert!(found.candidates().iter().any(|found| found.runs().count() == 80 * leaves));
    assert!(runs <= 32 * 80 * (leaves + indexes) && runs < 80 * leaves * indexes / 2, "{runs}");
}
