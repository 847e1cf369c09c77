//! Breaks each validation rule for extent nodes in turn, in a real image. The node's checksum is
//! updated, so that the rule itself must catch the corruption.
//!
//! `/deep` has 350 extents of one block, at even logical blocks. Its root has one entry, for an
//! index node over five leaves; the second leaf is full, and holds logical blocks 168 to 335.

use ext4_extents::{Fault, Filesystem, Finding, Structure};

use super::layout::*;
use super::reports::{BLOCK_COUNT, Expected, assert_reported, outside};
use crate::model::{LOGICAL_END, get, put};
use crate::support::damage;
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;

#[derive(Clone, Copy, PartialEq)]
enum Victim {
    Root,
    Index,
    Leaf,
}

fn assert_caught(victim: Victim, edit: impl FnOnce(&mut [u8]), expected: Expected) {
    let fixture = Fixture::load("1k");
    let (number, nodes, mut image) =
        (fixture.number("/deep"), &fixture.file("/deep").nodes, fixture.image());
    let (node, lost) = match victim {
        Victim::Root => (None, 0..LOGICAL_END),
        Victim::Index => (Some(nodes[0]), 0..LOGICAL_END),
        Victim::Leaf => (Some(nodes[2]), 168..336),
    };
    image.edit_node(number, node, edit);
    let structure = if victim == Victim::Root { Structure::Root } else { Structure::ExtentNode };
    assert_reported(&fixture, &image, "/deep", (structure, node, lost), expected);
}

macro_rules! cases {
    ($($name:ident: $victim:ident, $($width:literal @ $offset:expr => $value:expr),+; $fault:expr, $entry:expr, $word:literal;)*) => {
        $(#[test]
        fn $name() {
            let edit = |node: &mut [u8]| { $(put::<$width>(node, $offset, $value);)+ };
            assert_caught(Victim::$victim, edit, Expected($fault, $entry, $word));
        })*
    };
}

// Each case: the node to edit; the edits, as width @ offset => value; and the `Expected` fields.
cases! {
    rule_1_rejects_a_wrong_eh_magic: Leaf, 2 @ EH_MAGIC => 0xF30B;
        Fault::Magic { found: 0xF30B }, None, "magic";
    rule_1_rejects_a_wrong_eh_magic_in_the_root: Root, 2 @ EH_MAGIC => 0;
        Fault::Magic { found: 0 }, None, "magic";
    rule_1_rejects_an_eh_max_of_0: Leaf, 2 @ EH_ENTRIES => 0, 2 @ EH_MAX => 0;
        Fault::Capacity { found: 0, limit: 84 }, None, "capacity";
    rule_1_rejects_an_eh_max_beyond_the_block: Leaf, 2 @ EH_MAX => 85;
        Fault::Capacity { found: 85, limit: 84 }, None, "capacity";
    rule_1_rejects_an_eh_max_beyond_i_block: Root, 2 @ EH_MAX => 5;
        Fault::Capacity { found: 5, limit: 4 }, None, "capacity";
    rule_1_rejects_eh_entries_above_eh_max: Leaf, 2 @ EH_ENTRIES => 85;
        Fault::TooManyEntries { found: 85, capacity: 84 }, None, "entries";
    rule_2_rejects_a_leaf_that_claims_to_be_an_index: Leaf, 2 @ EH_DEPTH => 1;
        Fault::WrongDepth { found: 1, expected: 0 }, None, "depth";
    rule_2_rejects_an_index_that_claims_to_be_a_leaf: Index, 2 @ EH_DEPTH => 0;
        Fault::WrongDepth { found: 0, expected: 1 }, None, "depth";
    rule_2_rejects_a_root_of_depth_6: Root, 2 @ EH_DEPTH => 6; Fault::TooDeep { found: 6 }, None, "depth";
    rule_3_rejects_an_empty_index: Index, 2 @ EH_ENTRIES => 0; Fault::EmptyIndex, None, "empty index";
    rule_3_rejects_an_empty_index_root: Root, 2 @ EH_ENTRIES => 0; Fault::EmptyIndex, None, "empty index";
    rule_3_rejects_equal_index_keys: Index, 4 @ at(2, EI_BLOCK) => 168;
        Fault::OutOfOrder { found: 168, previous: 168 }, Some(2), "out of order";
    rule_3_rejects_decreasing_index_keys: Index, 4 @ at(4, EI_BLOCK) => 9;
        Fault::OutOfOrder { found: 9, previous: 504 }, Some(4), "out of order";
    rule_4_rejects_a_zero_length_extent: Leaf, 2 @ at(40, EE_LEN) => 0;
        Fault::ZeroLength { logical: 248 }, Some(40), "zero length";
    rule_4_rejects_extents_out_of_order: Leaf, 4 @ at(40, EE_BLOCK) => 171;
        Fault::OutOfOrder { found: 171, previous: 246 }, Some(40), "out of order";
    rule_4_rejects_overlapping_extents: Leaf, 2 @ at(40, EE_LEN) => 3;
        Fault::Overlap { found: 250, previous_end: 251 }, Some(41), "overlaps";
    rule_4_rejects_an_overlapping_unwritten_extent: Leaf, 2 @ at(0, EE_LEN) => 32771;
        Fault::Overlap { found: 170, previous_end: 171 }, Some(1), "overlaps";
    rule_4_rejects_an_extent_at_the_last_logical_block: Leaf, 4 @ at(83, EE_BLOCK) => 0xFFFF_FFFF;
        Fault::LogicalOverflow { logical: u32::MAX, length: 1 }, Some(83), "overflows";
    rule_5_rejects_an_extent_over_the_superblock: Leaf, 4 @ at(7, EE_START_LO) => 1;
        outside(1, 1), Some(7), "outside the filesystem";
    rule_5_rejects_an_extent_just_past_the_filesystem: Leaf, 4 @ at(83, EE_START_LO) => BLOCK_COUNT;
        outside(BLOCK_COUNT, 1), Some(83), "outside the filesystem";
    rule_5_rejects_an_extent_across_the_filesystems_end: Leaf, 2 @ at(7, EE_LEN) => 2, 4 @ at(7, EE_START_LO) => BLOCK_COUNT - 1;
        outside(BLOCK_COUNT - 1, 2), Some(7), "outside the filesystem";
    rule_5_rejects_an_ee_start_hi_past_the_filesystem: Leaf, 2 @ at(7, EE_START_HI) => 1, 4 @ at(7, EE_START_LO) => 500;
        outside((1 << 32) + 500, 1), Some(7), "outside the filesystem";
    rule_5_rejects_a_child_at_block_0: Index, 4 @ at(3, EI_LEAF_LO) => 0;
        outside(0, 1), Some(3), "outside the filesystem";
    rule_5_rejects_a_child_past_the_filesystem: Root, 4 @ at(0, EI_LEAF_LO) => BLOCK_COUNT;
        outside(BLOCK_COUNT, 1), Some(0), "outside the filesystem";
    rule_6_rejects_an_extent_below_its_parents_key: Leaf, 4 @ at(0, EE_BLOCK) => 167;
        Fault::OutsideParent { found: 167 }, Some(0), "parent";
    rule_6_rejects_an_extent_at_the_next_index_key: Leaf, 4 @ at(83, EE_BLOCK) => 336;
        Fault::OutsideParent { found: 336 }, Some(83), "parent";
    rule_6_rejects_an_extent_across_the_next_index_key: Leaf, 2 @ at(83, EE_LEN) => 3;
        Fault::OutsideParent { found: 336 }, Some(83), "parent";
}

#[test]
fn rule_2_rejects_a_node_that_is_its_own_child() {
    let fixture = Fixture::load("1k");
    let (index, mut image) = (fixture.file("/deep").nodes[0], fixture.image());
    image.edit_node(fixture.number("/deep"), Some(index), |node| {
        put::<4>(node, at(1, EI_LEAF_LO), index)
    });
    let expected = Expected(Fault::WrongDepth { found: 1, expected: 0 }, None, "depth");
    assert_reported(
        &fixture,
        &image,
        "/deep",
        (Structure::ExtentNode, Some(index), 168..336),
        expected,
    );
}

#[test]
fn rule_6_rejects_an_extent_beyond_its_grandparents_range() {
    let fixture = Fixture::load("1k");
    let (number, nodes, mut image) =
        (fixture.number("/deep"), &fixture.file("/deep").nodes, fixture.image());
    // Add a second root entry at 680, which ends the range of the index node and so of its last leaf.
    image.edit_node(number, None, |root| {
        put::<2>(root, EH_ENTRIES, 2);
        crate::model::builder::write_index(&mut root[at(1, 0)..], 680, nodes[0]);
    });
    let fs = Filesystem::open(&image.bytes).unwrap();
    let tree = fs.inode(number).unwrap().tree().unwrap();
    let [in_leaf, in_index] = [672, 680].map(|block| damage(tree.lookup(block)));
    assert_eq!(
        (in_leaf.fault(), in_leaf.block(), in_leaf.lost_range()),
        (Fault::OutsideParent { found: 680 }, Some(nodes[5]), Some(672..680))
    );
    assert_eq!(
        (in_index.fault(), in_index.block()),
        (Fault::OutsideParent { found: 0 }, Some(nodes[0]))
    );
}

#[test]
fn rule_7_rejects_a_node_with_a_bad_checksum() {
    let fixture = Fixture::load("1k");
    let (leaf, mut image) = (fixture.file("/deep").nodes[2], fixture.image());
    let tail = image.block(leaf).start + 1020;
    let computed = get::<4>(&image.bytes, tail) as u32;
    image.bytes[tail] ^= 1;
    let expected = Expected(Fault::Checksum { stored: computed ^ 1, computed }, None, "checksum");
    assert_reported(
        &fixture,
        &image,
        "/deep",
        (Structure::ExtentNode, Some(leaf), 168..336),
        expected,
    );

    let trusting = Filesystem::open_ignoring_checksums(&image.bytes).unwrap();
    fixture.assert_files(&trusting, &[]);
    let stored = trusting
        .file("/deep")
        .unwrap()
        .tree()
        .unwrap()
        .lookup_path(168)
        .last()
        .unwrap()
        .unwrap()
        .checksum();
    assert_eq!(stored, Some(computed ^ 1));
}

#[test]
fn ignoring_checksums_leaves_the_other_rules_in_force() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    let leaf = image.block(fixture.file("/deep").nodes[2]);
    put::<2>(&mut image.bytes[leaf], at(0, EE_LEN), 0);
    let fs = Filesystem::open(&image.bytes).unwrap();
    let tree = fs.file("/deep").unwrap().tree().unwrap().ignoring_checksums();
    assert_eq!(damage(tree.lookup(168)).fault(), Fault::ZeroLength { logical: 168 });
}

#[test]
fn tree_check_reports_every_finding_in_every_node() {
    let fixture = Fixture::load("1k");
    let (number, nodes, mut image) =
        (fixture.number("/deep"), &fixture.file("/deep").nodes, fixture.image());
    let index = image.block(nodes[0]);
    image.bytes[index.start + 500] ^= 1; // a free slot: only the checksum is at fault
    image.edit_node(number, Some(nodes[1]), |leaf| {
        [3, 9].into_iter().for_each(|entry| put::<2>(leaf, at(entry, EE_LEN), 0))
    });
    image.edit_node(number, Some(nodes[3]), |leaf| put::<2>(leaf, EH_ENTRIES, 0));
    image.edit_node(number, Some(nodes[5]), |leaf| put::<2>(leaf, EH_MAGIC, 0));
    image.edit_node(fixture.number("/four"), None, |root| {
        [0, 3].into_iter().for_each(|entry| put::<4>(root, at(entry, EE_START_LO), 0))
    });

    let fs = Filesystem::open(&image.bytes).unwrap();
    let places = |path| -> Vec<_> {
        let findings = fs.file(path).unwrap().tree().unwrap().check();
        findings
            .map(|finding| {
                if let Finding::Damaged(damage) = finding {
                    Some((damage.block().unwrap(), damage.entry()))
                } else {
                    None
                }
            })
            .collect()
    };
    assert_eq!(
        places("/deep"),
        [
            Some((nodes[0], None)),
            Some((nodes[1], Some(3))),
            Some((nodes[1], Some(9))),
            None,
            Some((nodes[5], None))
        ]
    );
    assert_eq!(
        places("/four").iter().map(|place| place.unwrap().1).collect::<Vec<_>>(),
        [Some(0), Some(3)]
    );
    let checked = Scratch::holding(&image.bytes).run("check", &[]);
    assert!(
        checked
            .out
            .ends_with(&format!("{} inodes checked, errors: 6, notes: 1\n", fixture.in_use.len())),
        "{}",
        checked.out
    );
}

#[test]
fn check_validates_the_journals_extent_tree() {
    let mut image = Fixture::load("1k").image();
    image.edit_node(8, None, |root| put::<2>(root, at(0, EE_LEN), 0));
    let checked = Scratch::holding(&image.bytes).run("check", &[]);
    assert!(checked.status == 1 && checked.out.starts_with("inode 8: error: "), "{checked:?}");
}
