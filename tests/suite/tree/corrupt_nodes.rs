//! Breaks each validation rule for extent nodes in turn, in a real image. The node's checksum is
//! updated, so that the rule itself must catch the corruption.
//!
//! `/deep` has 350 extents of one block, at even logical blocks. Its root has one entry, for an
//! index node over five leaves; the second leaf is full, and holds logical blocks 168 to 335.

use std::ops::Range;

use ext4_extents::{Error, Fault, Filesystem, Finding, Geometry, Root, Structure};

use crate::model::agreement::{assert_consistent, spans};
use crate::model::builder::{Shape, build};
use crate::model::image::{I_BLOCK, Image};
use crate::model::indirect::IndirectMap;
use crate::model::{LOGICAL_END, Span, get, joined, put, with_holes, within};
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;
use crate::support::{damage, read};

const BLOCK_COUNT: u64 = 6144;

#[derive(Clone, Copy, PartialEq)]
enum Victim {
    Root,
    Index,
    Leaf,
}

/// Returns the offset within a node of byte `field` of entry number `entry`.
fn at(entry: usize, field: usize) -> usize {
    12 + 12 * entry + field
}

/// The fault that is expected, the entry that has it, and a word that its message must hold.
struct Expected(Fault, Option<usize>, &'static str);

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

fn assert_reported(
    fixture: &Fixture,
    image: &Image,
    path: &str,
    (structure, node, lost): (Structure, Option<u64>, Range<u64>),
    Expected(fault, entry, word): Expected,
) {
    let number = fixture.number(path);
    let block = node.unwrap_or(image.inode(number).start as u64 / 1024);
    let fs = Filesystem::open(&image.bytes).unwrap();
    let tree = fs.file(path).unwrap().tree().unwrap();
    let found = damage(tree.lookup(lost.start as u32));
    assert_eq!(
        (
            found.fault(),
            found.structure(),
            found.inode(),
            found.block(),
            found.entry(),
            found.lost_range()
        ),
        (fault, structure, Some(number), Some(block), entry, Some(lost.clone())),
    );
    assert_eq!(tree.check().next(), Some(Finding::Damaged(found.clone())));
    assert_eq!(tree.check().next().unwrap().to_string(), found.to_string());
    assert_eq!(damage(read(&fs, path)), found);
    assert_eq!(damage(ext4_extents::ExtentMap::new(&tree)), found);
    let loss = tree.nodes().find_map(Result::err).unwrap();
    // A bad pointer in an indirect block does not lose the block that holds it.
    let node = node.filter(|_| structure != Structure::IndirectBlock);
    assert_eq!((loss.block(), loss.cause()), (node, &Error::Damaged(found)));
    // In these files, a node that covers at most 256 logical blocks has depth 0, and any other has depth
    // 1.
    assert_eq!(loss.depth(), node.map(|_| u16::from(lost.end - lost.start > 256)));
    let words = if lost.end == LOGICAL_END {
        "from 0 on".into()
    } else {
        format!("{} to {}", lost.start, lost.end - 1)
    };
    assert_eq!(loss.to_string(), format!("logical blocks {words} cannot be mapped"));

    let runs = with_holes(&fixture.file(path).extents, LOGICAL_END);
    let (salvaged, losses) = assert_consistent(tree.root(), &image.bytes, &[]);
    assert_eq!(
        joined(salvaged),
        joined([within(&runs, 0, lost.start), within(&runs, lost.end, LOGICAL_END)].concat())
    );
    assert_eq!(losses, [Span::hole(lost.start, lost.end)]);
    fixture.assert_files(&fs, &[number]);

    let (file, place) = (Scratch::holding(&image.bytes), format!("block {block} is damaged"));
    file.run("map", &[path]).failed_saying(&[word, &place]);
    let (checked, drawn) = (file.run("check", &[]), file.run("tree", &[path]));
    assert_eq!((checked.status, drawn.status), (1, 1));
    let line = checked.out.lines().next().unwrap();
    assert!(
        line.starts_with(&format!("inode {number}: error: "))
            && line.contains(word)
            && line.contains(&place),
        "{line}"
    );
    assert!(
        drawn.out.lines().any(|line| line.contains("DAMAGED") && line.contains(&place)),
        "{}",
        drawn.out
    );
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

fn outside(physical: u64, length: u32) -> Fault {
    Fault::OutsideFilesystem { physical, length, block_count: BLOCK_COUNT }
}

// Each case: the node to edit; the edits, as width @ offset => value; and the `Expected` fields.
cases! {
    rule_1_rejects_a_wrong_eh_magic: Leaf, 2 @ 0 => 0xF30B;
        Fault::Magic { found: 0xF30B }, None, "magic";
    rule_1_rejects_a_wrong_eh_magic_in_the_root: Root, 2 @ 0 => 0;
        Fault::Magic { found: 0 }, None, "magic";
    rule_1_rejects_an_eh_max_of_0: Leaf, 2 @ 2 => 0, 2 @ 4 => 0;
        Fault::Capacity { found: 0, limit: 84 }, None, "capacity";
    rule_1_rejects_an_eh_max_beyond_the_block: Leaf, 2 @ 4 => 85;
        Fault::Capacity { found: 85, limit: 84 }, None, "capacity";
    rule_1_rejects_an_eh_max_beyond_i_block: Root, 2 @ 4 => 5;
        Fault::Capacity { found: 5, limit: 4 }, None, "capacity";
    rule_1_rejects_eh_entries_above_eh_max: Leaf, 2 @ 2 => 85;
        Fault::TooManyEntries { found: 85, capacity: 84 }, None, "entries";
    rule_2_rejects_a_leaf_that_claims_to_be_an_index: Leaf, 2 @ 6 => 1;
        Fault::WrongDepth { found: 1, expected: 0 }, None, "depth";
    rule_2_rejects_an_index_that_claims_to_be_a_leaf: Index, 2 @ 6 => 0;
        Fault::WrongDepth { found: 0, expected: 1 }, None, "depth";
    rule_2_rejects_a_root_of_depth_6: Root, 2 @ 6 => 6; Fault::TooDeep { found: 6 }, None, "depth";
    rule_3_rejects_an_empty_index: Index, 2 @ 2 => 0; Fault::EmptyIndex, None, "empty index";
    rule_3_rejects_an_empty_index_root: Root, 2 @ 2 => 0; Fault::EmptyIndex, None, "empty index";
    rule_3_rejects_equal_index_keys: Index, 4 @ at(2, 0) => 168;
        Fault::OutOfOrder { found: 168, previous: 168 }, Some(2), "out of order";
    rule_3_rejects_decreasing_index_keys: Index, 4 @ at(4, 0) => 9;
        Fault::OutOfOrder { found: 9, previous: 504 }, Some(4), "out of order";
    rule_4_rejects_a_zero_length_extent: Leaf, 2 @ at(40, 4) => 0;
        Fault::ZeroLength { logical: 248 }, Some(40), "zero length";
    rule_4_rejects_extents_out_of_order: Leaf, 4 @ at(40, 0) => 171;
        Fault::OutOfOrder { found: 171, previous: 246 }, Some(40), "out of order";
    rule_4_rejects_overlapping_extents: Leaf, 2 @ at(40, 4) => 3;
        Fault::Overlap { found: 250, previous_end: 251 }, Some(41), "overlaps";
    rule_4_rejects_an_overlapping_unwritten_extent: Leaf, 2 @ at(0, 4) => 32771;
        Fault::Overlap { found: 170, previous_end: 171 }, Some(1), "overlaps";
    rule_4_rejects_an_extent_at_the_last_logical_block: Leaf, 4 @ at(83, 0) => 0xFFFF_FFFF;
        Fault::LogicalOverflow { logical: u32::MAX, length: 1 }, Some(83), "overflows";
    rule_5_rejects_an_extent_over_the_superblock: Leaf, 4 @ at(7, 8) => 1;
        outside(1, 1), Some(7), "outside the filesystem";
    rule_5_rejects_an_extent_just_past_the_filesystem: Leaf, 4 @ at(83, 8) => BLOCK_COUNT;
        outside(BLOCK_COUNT, 1), Some(83), "outside the filesystem";
    rule_5_rejects_an_extent_across_the_filesystems_end: Leaf, 2 @ at(7, 4) => 2, 4 @ at(7, 8) => BLOCK_COUNT - 1;
        outside(BLOCK_COUNT - 1, 2), Some(7), "outside the filesystem";
    rule_5_rejects_an_ee_start_hi_past_the_filesystem: Leaf, 2 @ at(7, 6) => 1, 4 @ at(7, 8) => 500;
        outside((1 << 32) + 500, 1), Some(7), "outside the filesystem";
    rule_5_rejects_a_child_at_block_0: Index, 4 @ at(3, 4) => 0;
        outside(0, 1), Some(3), "outside the filesystem";
    rule_5_rejects_a_child_past_the_filesystem: Root, 4 @ at(0, 4) => BLOCK_COUNT;
        outside(BLOCK_COUNT, 1), Some(0), "outside the filesystem";
    rule_6_rejects_an_extent_below_its_parents_key: Leaf, 4 @ at(0, 0) => 167;
        Fault::OutsideParent { found: 167 }, Some(0), "parent";
    rule_6_rejects_an_extent_at_the_next_index_key: Leaf, 4 @ at(83, 0) => 336;
        Fault::OutsideParent { found: 336 }, Some(83), "parent";
    rule_6_rejects_an_extent_across_the_next_index_key: Leaf, 2 @ at(83, 4) => 3;
        Fault::OutsideParent { found: 336 }, Some(83), "parent";
}

#[test]
fn rule_2_rejects_a_node_that_is_its_own_child() {
    let fixture = Fixture::load("1k");
    let (index, mut image) = (fixture.file("/deep").nodes[0], fixture.image());
    image.edit_node(fixture.number("/deep"), Some(index), |node| put::<4>(node, at(1, 4), index));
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
        put::<2>(root, 2, 2);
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
    put::<2>(&mut image.bytes[leaf], at(0, 4), 0);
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
        [3, 9].into_iter().for_each(|entry| put::<2>(leaf, at(entry, 4), 0))
    });
    image.edit_node(number, Some(nodes[3]), |leaf| put::<2>(leaf, 2, 0));
    image.edit_node(number, Some(nodes[5]), |leaf| put::<2>(leaf, 0, 0));
    image.edit_node(fixture.number("/four"), None, |root| {
        [0, 3].into_iter().for_each(|entry| put::<4>(root, at(entry, 8), 0))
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
fn salvage_of_a_range_clips_the_loss_and_continues_past_unreadable_nodes() {
    let fixture = Fixture::load("1k");
    let (answer, bytes) = (fixture.file("/deep"), fixture.bytes());
    let root = Filesystem::open(&bytes).unwrap().file("/deep").unwrap().tree().unwrap().root();
    // The reads are the index node, the first leaf and the second leaf. Fail the third.
    let source = crate::model::sources::Watched::failing_at(&bytes, 2);
    let mut items = ext4_extents::Tree::new(root, &source).runs_in(167..200).salvage();
    assert_eq!(spans(items.by_ref().take(1)), [Span::hole(167, 168)]);
    let loss = items.next().unwrap().unwrap_err();
    assert_eq!(
        (loss.logical_range(), loss.block(), loss.depth()),
        (168..200, Some(answer.nodes[2]), Some(0))
    );
    assert!(matches!(loss.into_cause(), Error::Source { .. }) && items.next().is_none());

    let source = crate::model::sources::Watched::failing_at(&bytes, 1);
    let mut items = ext4_extents::Tree::new(root, &source).runs_in(100..169).salvage();
    assert_eq!(items.next().unwrap().unwrap_err().logical_range(), 100..168);
    assert_eq!(spans(items), within(&answer.extents, 168, 169));
}

#[test]
fn check_validates_the_journals_extent_tree() {
    let mut image = Fixture::load("1k").image();
    image.edit_node(8, None, |root| put::<2>(root, at(0, 4), 0));
    let checked = Scratch::holding(&image.bytes).run("check", &[]);
    assert!(checked.status == 1 && checked.out.starts_with("inode 8: error: "), "{checked:?}");
}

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

#[test]
fn salvage_reports_a_loss_wherever_a_wrong_key_cuts_a_leaf() {
    let fixture = Fixture::load("1k");
    for key in (160..176).filter(|key| !(167..=168).contains(key)) {
        let mut image = fixture.image();
        let index = Some(fixture.file("/deep").nodes[0]);
        image.edit_node(fixture.number("/deep"), index, |node| put::<4>(node, at(1, 0), key));
        let fs = Filesystem::open(&image.bytes).unwrap();
        let tree = fs.file("/deep").unwrap().tree().unwrap();
        assert!(tree.runs().salvage().any(|run| run.is_err()), "key {key}");
    }
}

/// The holes next to a dropped extent are lost too, since the extent may belong anywhere between its
/// neighbours.
#[test]
fn salvage_keeps_the_extents_of_a_leaf_that_conflict_with_no_other() {
    let fixture = Fixture::load("1k");
    let (number, leaf) = (fixture.number("/deep"), fixture.file("/deep").nodes[2]);
    let runs = with_holes(&fixture.file("/deep").extents, LOGICAL_END);
    let (logical, length) = (0, 4);
    for (entry, field, value, is_resealed, lost) in [
        (83, length, 3, true, 333..336), // The extent runs past the next leaf's key.
        (40, length, 0, true, 247..250), // The extent is empty.
        (40, length, 5, true, 247..254), // The extent overlaps the next two.
        (40, logical, 301, true, 247..252), // The extent and the next one are out of order.
        (83, length, 3, false, 168..336), // The leaf's checksum is wrong too.
    ] {
        let mut image = fixture.image();
        let edit = |bytes: &mut [u8]| put::<2>(bytes, at(entry, field), value);
        let block = image.block(leaf);
        if is_resealed {
            image.edit_node(number, Some(leaf), edit)
        } else {
            edit(&mut image.bytes[block])
        }
        let fs = Filesystem::open(&image.bytes).unwrap();
        let tree = fs.inode(number).unwrap().tree().unwrap();
        let (kept, losses): (Vec<_>, Vec<_>) = tree.runs().salvage().partition(Result::is_ok);
        let losses =
            losses.into_iter().filter_map(Result::err).map(|it| (it.block(), it.logical_range()));
        assert_eq!(Vec::from_iter(losses), [(Some(leaf), lost.clone())]);
        let expected =
            [within(&runs, 0, lost.start), within(&runs, lost.end, LOGICAL_END)].concat();
        assert_eq!(joined(spans(kept.into_iter())), joined(expected));
        let part = tree.runs_in(201..210).salvage().flatten().map(Span::from);
        assert!(!is_resealed || part.eq(within(&runs, 201, 210)));
        assert!(tree.lookup(168).is_err());
    }
}
