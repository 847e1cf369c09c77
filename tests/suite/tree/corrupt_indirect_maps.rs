//! Corrupt pointers in the indirect maps of ext2 and ext3, which have no checksums.

use std::ops::Range;

use ext4_extents::{Fault, Filesystem, Geometry, Root, Structure};

use super::reports::{BLOCK_COUNT, Expected, assert_reported, outside};
use crate::model::agreement::assert_consistent;
use crate::model::builder::{Shape, build};
use crate::model::image::I_BLOCK;
use crate::model::indirect::IndirectMap;
use crate::model::{Span, put};
use crate::support::fixture::Fixture;
use crate::support::{damage, read};

/// Corrupts pointer `slot` of `/triple`, and asserts that the corruption is reported. `node` is `None`
/// for `i_block`, 0 for the single indirect block, 1 for the double indirect block, and 2 for its first
/// child. The file has data at all three levels of indirection.
fn assert_indirect_caught(
    node: Option<usize>,
    slot: usize,
    pointer: impl Fn(&[u64]) -> u64,
    lost: Range<u64>,
    is_outside: bool,
) {
    let fixture = Fixture::load("converted");
    let (nodes, mut image) = (&fixture.file("/triple").nodes, fixture.image());
    let (node, block) = (node.map(|node| nodes[node]), pointer(nodes));
    let start = node.map_or(image.inode(fixture.number("/triple")).start + I_BLOCK, |node| {
        image.block(node).start
    });
    put::<4>(&mut image.bytes, start + 4 * slot, block);
    let structure = if node.is_some() { Structure::IndirectBlock } else { Structure::Root };
    let (fault, word) = if is_outside {
        (outside(block, 1), "outside the filesystem")
    } else {
        (Fault::CrossLinked { block }, "leads back")
    };
    assert_reported(
        &fixture,
        &image,
        "/triple",
        (structure, node, lost),
        Expected(fault, Some(slot), word),
    );
}

#[test]
fn indirect_pointer_outside_the_filesystem_is_reported() {
    assert_indirect_caught(None, 3, |_| BLOCK_COUNT, 3..4, true);
    assert_indirect_caught(Some(0), 200, |_| 1, 212..213, true);
}

#[test]
fn indirect_block_that_points_to_itself_or_its_parent_is_reported() {
    assert_indirect_caught(Some(0), 9, |nodes| nodes[0], 21..22, false);
    assert_indirect_caught(Some(1), 9, |nodes| nodes[1], 2572..2828, false);
    assert_indirect_caught(Some(2), 9, |nodes| nodes[1], 277..278, false);
}

#[test]
fn extent_node_is_not_accepted_as_part_of_an_indirect_map() {
    let built = build(&[], Shape { min_depth: 1, ..Shape::plain(1024) });
    let geometry = Geometry::new(1024, BLOCK_COUNT).unwrap();
    let mut to_the_leaf = [0; 60];
    put::<4>(&mut to_the_leaf, 48, 2);
    // Read as a block pointer, `eh_magic` and `eh_entries` point outside the filesystem.
    for (i_block, pointer) in [(built.root, 0x1_F30A), (to_the_leaf, 0xF30A)] {
        let tree = ext4_extents::Tree::new(Root::indirect(&i_block, geometry), built.source());
        assert_eq!(damage(tree.lookup(12)).fault(), outside(pointer, 1));
    }
}

#[test]
fn garbage_in_an_unused_indirect_pointer_leaves_a_small_file_readable() {
    let fixture = Fixture::load("converted");
    let (mut image, number) = (fixture.image(), fixture.number("/small"));
    let triple_indirect = image.inode(number).start + I_BLOCK + 4 * 14;
    put::<4>(&mut image.bytes, triple_indirect, 99_999_999);
    let fs = Filesystem::open(&image.bytes).unwrap();
    let (file, bytes) = (fs.inode(number).unwrap(), read(&fs, "/small").unwrap());
    assert_eq!(file.storage(), ext4_extents::Storage::Indirect);
    assert_eq!(Some(crate::support::crc32(&bytes)), fixture.file("/small").crc32);
    assert_eq!(file.shared_reader().unwrap().read_at(0, &mut bytes.clone()), Ok(bytes.len()));
    assert_eq!(damage(file.tree().unwrap().lookup(65804)).entry(), Some(14));
}

#[test]
fn indirect_block_with_many_bad_pointers_or_few_good_ones_is_lost_entirely() {
    let geometry = Geometry::new(1024, 1 << 31).unwrap();
    for (good, bad, is_whole) in
        [(0, 1, false), (7, 2, true), (8, 2, false), (99, 8, false), (99, 9, true)]
    {
        let mut map = IndirectMap::new(1024);
        (0..good).for_each(|nth| map.set(100 + nth, 5000 + nth));
        (0..bad).for_each(|nth| map.set(20 + nth, 0xEEEE_EEEE));
        let tree = ext4_extents::Tree::new(Root::indirect(&map.i_block, geometry), map.source());
        assert_eq!(
            damage(tree.lookup(20)).lost_range(),
            Some(if is_whole { 12..268 } else { 20..21 })
        );
    }
}

#[test]
fn two_pointers_to_the_same_indirect_block_are_both_rejected() {
    let mut map = IndirectMap::new(1024);
    (0..12).for_each(|child| map.set(268 + 256 * child, 5000 + child));
    map.bytes(Some(100)).copy_within(4..8, 0);
    let tree = ext4_extents::Tree::new(map.root(), map.source());
    let (_, lost) = assert_consistent(map.root(), map.source(), &[]);
    assert_eq!(lost, [Span::hole(268, 524), Span::hole(524, 780)]);
    assert_eq!(damage(tree.lookup(268)).fault(), Fault::CrossLinked { block: 102 });
}
