//! Fuzzes extent trees: builds a valid tree of any shape, then patches its nodes and updates their
//! checksums. Every kind of query must agree with the model, within a bound on reads.

#![no_main]

use ext4_extents::Tree;
use ext4_extents_fuzz::model::agreement::assert_consistent;
use ext4_extents_fuzz::model::builder::{Shape, build, valid_extents};
use ext4_extents_fuzz::model::crc::seal_node;
use ext4_extents_fuzz::model::sources::Watched;
use ext4_extents_fuzz::{Input, overwrite};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let plain = Shape::plain(*input.pick(&[1024, 1024, 1024, 2048, 4096]));
    let (block_count, min_depth, fill) =
        (input.block_count(), input.number::<1>() as u16 % 6, 2 + input.number::<1>() as usize);
    let shape = Shape {
        block_count,
        min_depth,
        fill,
        oddities: Some(input.number::<1>()).filter(|&seed| seed > 0),
        ..plain
    };
    let (probes, at_top) =
        ([0; 3].map(|_| input.number::<4>() as u32), input.number::<1>() % 2 == 1);
    let wishes: Vec<_> = (0..input.number::<1>() % 48)
        .map(|_| {
            let gap = input.number::<1>().pow(*input.pick(&[1, 2, 4])) as u32;
            let physical = input.pick(&[0, (1 << 32) - 128, 1 << 48]) + input.number::<1>();
            (gap, input.number::<2>() as u16, physical)
        })
        .collect();

    let mut built = build(&valid_extents(&wishes, block_count, at_top), shape);
    while !input.0.is_empty() {
        let (block, manner, offset) =
            (input.pick(&built.nodes).block, input.number::<1>(), input.number::<2>());
        let node = block.map_or(&mut built.root[..], |block| built.blocks.get_mut(&block).unwrap());
        overwrite(node, offset, input.bytes(1 + manner as usize % 16));
        if block.is_some() && manner < 240 {
            seal_node(node, shape.seed);
        }
    }
    assert_eq!(assert_consistent(built.verified_root(), built.source(), &probes), built.salvage());

    // No index node is valid in two places, so each index entry costs one read, or two for a corrupt
    // leaf.
    let indexes = built.blocks.values().filter(|node| node[6..8] != [0, 0]);
    let limit =
        4 + indexes.map(|node| usize::from(u16::from_le_bytes([node[2], node[3]]))).sum::<usize>();
    let source = Watched::limited_to(built.source(), 2 * limit);
    Tree::new(built.verified_root(), &source).runs().salvage().for_each(drop);
});
