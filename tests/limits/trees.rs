//! Memory and read limits for block maps, path resolution and the inode scan.

use crate::model::agreement::{assert_consistent, seek_by_hand, spans, walk_by_hand};
use crate::model::builder::{Built, Shape, build, comb, write_index};
use crate::model::crc::seal_node;
use crate::model::image::Image;
use crate::model::indirect::IndirectMap;
use crate::model::sources::Watched;
use crate::model::{LOGICAL_END, Span, put};
use ext4_extents::{CursorWalker, Error, ExtentMap, Fault, Filesystem, Tree};

use crate::{DEMO, Usage, capped, measure, model};

fn is_cross_link<E>(error: &Error<E>) -> bool {
    matches!(error, Error::Damaged(damage) if matches!(damage.fault(), Fault::CrossLinked { .. }))
}

#[test]
fn reading_from_a_slice_allocates_nothing() {
    let (counts, usage) = measure(|| {
        let fs = Filesystem::open(DEMO).unwrap();
        let (inode, mut buffer) = (fs.file("/lost+found/../deep").unwrap(), [0; 5000]);
        let (tree, mut reader) =
            (inode.tree().unwrap(), fs.file("/link").unwrap().reader().unwrap());
        let mut cursor = tree.cursor();
        [
            (0..700)
                .filter(|&block| {
                    tree.lookup(block) == cursor.lookup(block)
                        && walk_by_hand(tree.root(), &DEMO, block).is_ok()
                })
                .count(),
            tree.runs().flatten().count(),
            tree.runs().salvage().flatten().count(),
            tree.byte_runs(..).flatten().count(),
            tree.extents().flatten().count(),
            tree.nodes().flatten().count(),
            fs.inodes().flatten().count(),
            reader.read_at(0, &mut buffer).unwrap(),
        ]
    });
    assert_eq!((counts, usage), ([700, 700, 700, 700, 350, 7, 6, 5000], Usage::default()));
    assert_eq!(
        measure(|| vec![0_u8; 9]).1,
        Usage { allocations: 1, held: 9, peak: 9 },
        "the allocator counts"
    );
}

#[test]
fn a_million_extents_iterate_in_constant_memory_and_map_in_16_bytes_each() {
    for count in [0, 1, 5, 1000, 1_000_000] {
        let built = build(&comb(count, 5000), Shape::plain(4096));
        let source = ext4_extents::Seekable::new(std::io::Cursor::new(built.flat_image()));
        let tree = Tree::new(built.verified_root(), &source);
        let (extents, usage) = measure(|| tree.extents().flatten().count());
        // Allow one block per tree level, plus one while a block is being replaced.
        assert!(
            extents as u64 == count && usage.peak <= 4096 * (built.nodes[0].depth as isize + 1),
            "{usage:?}"
        );
        let (map, usage) = measure(|| ExtentMap::new(&tree).unwrap());
        assert!(
            map.extents().len() as u64 == count && usage.held as u64 <= 16 * count,
            "{usage:?}"
        );
    }
}

/// Builds a tree of depth 5 with full index nodes in only five blocks: every entry at each level points
/// to the single node of the next.
fn widest_tree(block_size: usize, leaf_extents: u64) -> Built {
    let mut built =
        build(&comb(leaf_extents, 100), Shape { min_depth: 5, ..Shape::plain(block_size) });
    let fill = |node: &mut [u8], child: u64, stride: u64| {
        let slots = (node.len() - 12) / 12;
        put::<2>(node, 2, slots as u64);
        node[12..]
            .chunks_exact_mut(12)
            .zip(0..)
            .for_each(|(entry, slot)| write_index(entry, slot * stride, child));
    };
    let slots = (block_size as u64 - 12) / 12;
    fill(&mut built.root, 2, 1 << 30);
    for (block, node) in built.blocks.iter_mut().take(4) {
        fill(node, block + 1, ((1 << 30) / slots.pow(*block as u32 - 1)).max(1));
        seal_node(node, built.shape.seed);
    }
    built
}

#[test]
fn cross_linked_tree_of_depth_5_takes_reads_only_in_proportion_to_its_stored_entries() {
    for (block_size, leaf_extents) in [(1024, 0), (1024, 9), (4096, 0), (4096, 1)] {
        let built = widest_tree(block_size, leaf_extents);
        // Salvage reads a corrupt leaf twice.
        let source = Watched::limited_to(built.source(), 4 + 5 * (block_size / 12));
        let tree = Tree::new(built.verified_root(), &source);
        for ends_in_damage in [
            |tree: &Tree<_>| tree.runs().last().unwrap().is_err(),
            |tree: &Tree<_>| tree.runs().salvage().last().unwrap().is_err(),
            |tree: &Tree<_>| tree.nodes().last().unwrap().is_err(),
            |tree: &Tree<_>| tree.check().count() > 0,
            |tree: &Tree<_>| ExtentMap::new(tree).is_err(),
        ] {
            assert!(capped(|| ends_in_damage(&tree)));
            source.take_reads();
        }
    }
}

#[test]
fn index_entries_that_share_one_leaf_yield_its_extents_only_once() {
    for extents in [0, 80] {
        let mut built = build(&comb(extents, 100), Shape { min_depth: 2, ..Shape::plain(1024) });
        let index = built.blocks.get_mut(&2).unwrap();
        put::<2>(index, 2, 84);
        index[12..]
            .chunks_exact_mut(12)
            .zip(0..)
            .for_each(|(entry, slot)| write_index(entry, slot * 1000, 3));
        seal_node(index, built.shape.seed);

        let (runs, lost) = capped(|| assert_consistent(built.verified_root(), built.source(), &[]));
        assert_eq!(
            (runs, lost.len()),
            if extents == 0 {
                (vec![Span::hole(0, LOGICAL_END)], 0)
            } else {
                (model::with_holes(&built.extents, 1000), 83)
            }
        );
        // The check must not report each of the leaf's 80 extents 83 times.
        assert!(built.tree().check().count() < 400);
    }
}

/// Builds an indirect map with shared blocks. The triple indirect block, 100, alternates between 101 and
/// 102, which both alternate between 103 and 104. Every data pointer is `data`.
fn cross_linked_map(block_size: u64, data: u64) -> IndirectMap {
    let mut map = IndirectMap::new(block_size);
    put::<4>(&mut map.i_block, 56, 100);
    for (block, pointers) in [
        (100, [101, 102]),
        (101, [103, 104]),
        (102, [103, 104]),
        (103, [data; 2]),
        (104, [data; 2]),
    ] {
        map.blocks.insert(
            block,
            pointers
                .map(|pointer| (pointer as u32).to_le_bytes())
                .concat()
                .repeat(block_size as usize / 8),
        );
    }
    map
}

#[test]
fn indirect_block_cycles_are_detected_within_three_reads() {
    for (block, target) in [(100, 100), (101, 100), (103, 100), (103, 101), (103, 103)] {
        let mut map = cross_linked_map(4096, 0);
        put::<4>(map.bytes(Some(block)), 0, target);
        let source = Watched::limited_to(map.source(), 3);
        assert!(is_cross_link(&capped(|| Tree::new(map.root(), &source)
            .runs()
            .last()
            .unwrap()
            .unwrap_err())));
    }
}

#[test]
fn indirect_blocks_that_are_shared_end_every_walk_promptly() {
    for (block_size, data) in [(1024, 0), (1024, 500), (4096, 0), (4096, 500), (65536, 0)] {
        let map = cross_linked_map(block_size, data);
        // Allow twice as many reads as the device has blocks.
        let source = Watched::limited_to(map.source(), 2 * 105);
        let (tree, triple) = (Tree::new(map.root(), &source), map.edges()[3]);
        let loss = capped(|| tree.runs().salvage().last().unwrap().unwrap_err());
        assert!(is_cross_link(loss.cause()) && loss.logical_range().end == LOGICAL_END);
        source.take_reads();
        assert_eq!(spans(tree.runs_in(..triple)), [Span::hole(0, triple)]);
        assert!(capped(|| tree.lookup(0)).unwrap().end() <= loss.logical_range().start);
        source.take_reads();
        assert!(capped(|| tree.nodes().last().unwrap()).is_err());
        source.take_reads();
        assert_eq!(capped(|| tree.check().count()), 1);
    }
}

#[test]
fn cursor_walker_detects_shared_indirect_blocks_but_allows_repeated_seeks() {
    let map = cross_linked_map(1024, 500);
    let (root, triple) = (map.root(), map.edges()[3] as u32);
    let (source, mut walker) =
        (Watched::limited_to(map.source(), 2 * 105), CursorWalker::new(root, 0).unwrap());
    // Each lowest-level indirect block points to one data block 256 times, which makes 256 runs.
    let error = (triple..).find_map(|block| seek_by_hand(&mut walker, root, &source, block).err());
    assert!(is_cross_link(&error.unwrap()));
    for block in [triple + 256, triple].repeat(200) {
        let run = seek_by_hand(&mut walker, root, &map.source(), block).unwrap();
        assert_eq!(Span::from(run), Span::written(block.into(), 500, 1));
    }
}

#[test]
fn shared_blocks_above_the_leaves_end_a_walk_promptly() {
    // The pointers in the shared blocks are holes, or point past the end of the device.
    for child in [0, 5000] {
        let mut map = cross_linked_map(4096, 0);
        for block in [101, 102] {
            (0..1024).for_each(|slot| {
                put::<4>(map.bytes(Some(block)), 4 * slot, child + child.min(slot as u64))
            });
        }
        let mut device = vec![0; 100 * 4096];
        map.blocks.values().for_each(|bytes| device.extend(bytes));
        let source = Watched::limited_to(&device, 64 * (1 + child.min(1024) as usize) + 2);
        assert!(is_cross_link(
            capped(|| Tree::new(map.root(), &source).runs().salvage().last().unwrap().unwrap_err())
                .cause()
        ));
    }
}

#[test]
fn resolution_gives_up_on_symlinks_that_expand_to_thousands_of_components() {
    let mut image = Image::new(DEMO.to_vec());
    // Turn `/sparse` into a symlink that enters and leaves a directory 70 times, and then points to
    // itself.
    let target = "lost+found/../".repeat(70) + "sparse";
    let block = image.block(model::get::<4>(&image.bytes[image.inode(12)], 0x28 + 20));
    image.bytes[block][..target.len()].copy_from_slice(target.as_bytes());
    image.edit_inode(12, |inode| {
        put::<2>(inode, 0, 0o120777);
        put::<4>(inode, 4, target.len() as u64);
    });
    // Reads allowed per path component: 3 for the symlink, twice (for the name and for its slash), 1 for
    // the directory, and 2 for the inode found.
    let fs =
        Filesystem::open(Watched::limited_to(&image.bytes[..], 1030 * (2 * 3 + 1 + 2))).unwrap();
    assert!(capped(|| fs.file("/sparse").unwrap_err()).to_string().contains("too many levels"));
}

#[test]
fn a_directory_of_enormous_size_is_searched_promptly() {
    let mut image = Image::new(DEMO.to_vec());
    image.edit_superblock(|superblock| superblock[0x61] |= 0x40); // large_dir
    image.edit_inode(2, |inode| put::<4>(inode, 0x6C, 1023));
    let search = |image: &Image| {
        let fs = Filesystem::open(Watched::limited_to(&image.bytes[..], 2 * 448)).unwrap();
        assert!(fs.inode(2).unwrap().size() > 1 << 41);
        capped(|| fs.file("/none").unwrap_err())
    };
    assert!(search(&image).to_string().contains("not found"), "all but one block is a hole");

    // Now map the directory's one block 20,000 times, with one extent each.
    let block = model::get::<4>(&image.bytes[image.inode(2)], 0x28 + 20);
    let extents: Vec<_> = (0..20_000).map(|logical| Span::written(logical, block, 1)).collect();
    let built = build(
        &extents,
        Shape { first_node_block: 100, seed: image.inode_seed(2).unwrap(), ..Shape::plain(1024) },
    );
    built.blocks.iter().for_each(|(&block, bytes)| {
        image.edit_node(2, Some(block), |node| node.copy_from_slice(bytes))
    });
    image.edit_node(2, None, |root| root.copy_from_slice(&built.root));
    assert!(is_cross_link(&search(&image)));
}

#[test]
fn tiny_image_that_claims_four_billion_inodes_is_scanned_promptly() {
    for shares_one_table in [false, true] {
        let mut image = Image::new(DEMO.to_vec());
        image.bytes.resize(1 << 20, 0);
        let descriptor = image.bytes[image.descriptor(0)].to_vec();
        let groups = u64::from(u32::MAX) / 16;
        image.edit_superblock(|superblock| {
            put::<4>(superblock, 0, groups * 16);
            put::<4>(superblock, 0x4, groups * 8192);
            put::<4>(superblock, 0x150, (groups * 8192) >> 32);
            superblock[0x65] &= !0x4; // no checksums, so that copies of a descriptor pass
        });
        if shares_one_table {
            image.bytes[2048..].chunks_mut(64).for_each(|slot| slot.copy_from_slice(&descriptor));
        }
        // Allow one read for each descriptor that fits in the image, and some more for the inode tables.
        let fs =
            Filesystem::open(Watched::limited_to(&image.bytes[..], (1 << 20) / 64 + 4096)).unwrap();
        assert!(
            fs.inode_count() > u32::MAX - 16
                && matches!(fs.inode(fs.inode_count()), Err(Error::Truncated { .. }))
        );
        let (items, last) = capped(|| fs.inodes().enumerate().last().unwrap());
        let last = last.unwrap_err();
        assert!(items < 40_000 && *last.inodes().end() == fs.inode_count(), "{items}: {last:?}");
        assert_eq!(is_cross_link(last.cause()), shares_one_table);
    }
}

#[test]
fn a_lookup_through_a_file_holds_one_node_at_a_time() {
    let file = std::fs::File::open(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/demo.img"));
    let fs = Filesystem::open(ext4_extents::Window::new(file.unwrap(), ..)).unwrap();
    let tree = fs.file("/deep").unwrap().tree().unwrap();
    let (run, usage) = measure(|| tree.lookup(600).unwrap());
    assert_eq!((run.logical(), run.length(), usage.allocations, usage.peak), (600, 1, 2, 1024));
}
