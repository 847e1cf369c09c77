//! Valid but unusual extent trees, made by editing a real image, are mapped correctly.

use ext4_extents::{Filesystem, Finding, Note};

use super::layout::{EH_ENTRIES, EH_MAX, EI_BLOCK, at};
use crate::model::agreement::{assert_gives, edges};
use crate::model::builder::{Shape, build};
use crate::model::image::Image;
use crate::model::{LOGICAL_END, Span, State, put, with_holes};
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;

/// Lets `edit` reshape the tree of `/deep`, and asserts that the file is still mapped correctly. `edit`
/// gets the image, the inode number, the node blocks and the expected extents to update. Returns the
/// tree check's notes and the original node blocks.
fn assert_odd_but_right(
    edit: impl FnOnce(&mut Image, u32, &[u64], &mut Vec<Span>),
) -> (Vec<Note>, Vec<u64>) {
    let fixture = Fixture::load("1k");
    let (number, answer, mut image) =
        (fixture.number("/deep"), fixture.file("/deep"), fixture.image());
    let mut extents = answer.extents.clone();
    edit(&mut image, number, &answer.nodes, &mut extents);

    let fs = Filesystem::open(&image.bytes).unwrap();
    let (tree, runs) =
        (fs.inode(number).unwrap().tree().unwrap(), with_holes(&extents, LOGICAL_END));
    assert_gives(tree.root(), &image.bytes, &runs, &edges(&runs, usize::MAX));
    let notes: Vec<_> = tree
        .check()
        .map(|finding| if let Finding::Note(note) = finding { note } else { panic!("{finding:?}") })
        .collect();

    let file = Scratch::holding(&image.bytes);
    assert_eq!(file.run("map", &["/deep"]).succeeded().runs(), with_holes(&extents, 699));
    let report = file.run("check", &[]).succeeded().out;
    assert_eq!(
        report
            .lines()
            .filter(|line| line.starts_with(&format!("inode {number}: note: the ")))
            .count(),
        notes.len()
    );
    (notes, answer.nodes.clone())
}

#[test]
fn garbage_in_unused_fields_and_free_slots_is_ignored() {
    let (notes, _) = assert_odd_but_right(|image, number, nodes, _| {
        for (node, entries) in [(None, 1), (Some(nodes[0]), 5)] {
            image.edit_node(number, node, |index| {
                index[8..12].fill(0xEE);
                index[12..].chunks_exact_mut(12).for_each(|entry| entry[10..].fill(0xEE));
                index[12 + 12 * entries..].fill(0xEE);
            });
        }
    });
    assert_eq!(notes, []);
}

#[test]
fn small_eh_max_moves_the_checksum_tail() {
    let (notes, _) = assert_odd_but_right(|image, number, nodes, _| {
        for (node, capacity) in [(None, 1), (Some(nodes[0]), 5), (Some(nodes[5]), 20)] {
            image.edit_node(number, node, |node| put::<2>(node, EH_MAX, capacity));
        }
    });
    assert_eq!(notes, []);
}

#[test]
fn tree_of_depth_5_with_one_entry_per_index_node_is_valid() {
    let (notes, _) = assert_odd_but_right(|image, number, _, extents| {
        extents.truncate(2);
        let shape = Shape {
            min_depth: 5,
            first_node_block: 6100,
            seed: image.inode_seed(number).unwrap(),
            ..Shape::plain(1024)
        };
        let built = build(extents, shape);
        built.blocks.iter().for_each(|(&block, bytes)| {
            image.edit_node(number, Some(block), |node| node.copy_from_slice(bytes));
            image.mark_block(block, true);
        });
        image.edit_node(number, None, |root| root.copy_from_slice(&built.root));
    });
    assert_eq!(notes, []);
}

#[test]
fn extents_past_i_size_that_share_another_files_blocks_are_valid() {
    let (notes, _) = assert_odd_but_right(|image, number, nodes, extents| {
        image.edit_superblock(|superblock| superblock[0x65] |= 0x40); // shared_blocks
        let shared = Fixture::load("1k").file("/long").extents[0];
        extents.push(Span { logical: 5000, ..shared });
        extents.push(Span { logical: 9000, length: 1, state: State::Unwritten(6143) });
        image.edit_node(number, Some(nodes[5]), |leaf| {
            put::<2>(leaf, EH_ENTRIES, 16);
            (14..16).for_each(|entry| {
                crate::model::builder::write_extent(
                    &mut leaf[12 + 12 * entry..],
                    &extents[336 + entry],
                )
            });
        });
    });
    assert_eq!(notes, []);
}

#[test]
fn tree_entirely_past_i_size_is_valid() {
    let (notes, _) = assert_odd_but_right(|image, number, _, _| {
        image.edit_inode(number, |inode| put::<4>(inode, 4, 0))
    });
    assert_eq!(notes, []);
}

#[test]
fn empty_leaves_are_notes_and_a_hole_spans_them() {
    let (notes, nodes) = assert_odd_but_right(|image, number, nodes, extents| {
        extents.retain(|extent| (168..336).contains(&extent.logical) || extent.logical >= 672);
        [1, 3, 4].into_iter().for_each(|leaf| {
            image.edit_node(number, Some(nodes[leaf]), |leaf| put::<2>(leaf, EH_ENTRIES, 0))
        });
    });
    let blocks: Vec<_> = notes
        .iter()
        .map(|note| if let Note::EmptyLeaf { block, .. } = note { *block } else { 0 })
        .collect();
    assert_eq!(blocks, [nodes[1], nodes[3], nodes[4]]);
}

#[test]
fn index_key_below_its_childs_first_block_is_a_note_and_a_hole_spans_it() {
    let (notes, nodes) = assert_odd_but_right(|image, number, nodes, extents| {
        extents.retain(|extent| !(160..168).contains(&extent.logical));
        image.edit_node(number, Some(nodes[1]), |leaf| put::<2>(leaf, EH_ENTRIES, 80));
        image.edit_node(number, Some(nodes[0]), |index| put::<4>(index, at(1, EI_BLOCK), 162));
    });
    assert!(
        matches!(notes[..], [Note::LowKey { block, key: 162, first: 168, .. }] if block == nodes[2]),
        "{notes:?}"
    );
}
