//! Fuzzes the validation of one extent node, which must agree with the model. In a fuzzing build, the
//! crate also compares its fast validation with its plain rules, at every SIMD level that the machine
//! has.

#![no_main]

use ext4_extents::{Checksums, Entries, FsSeed, Geometry, Node, Place};
use ext4_extents_fuzz::Input;
use ext4_extents_fuzz::model::crc::{inode_seed, seal_node};
use ext4_extents_fuzz::model::rules::{Context, valid_entries};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let (block_size, block_count) = (*input.pick(&[1024, 2048, 4096, 65536]), input.block_count());
    let (depth, first, last) = (input.number::<1>() % 8, input.number::<4>(), input.number::<4>());
    let [is_root, verifies, reseals] =
        *input.pick(&[[false, true, true], [false, true, false], [false; 3], [true, false, false]]);
    let mut bytes = input.0.to_vec();
    bytes.resize(if is_root { 60 } else { block_size as usize }, 0);

    let seed = inode_seed(1, 2, 3);
    if reseals {
        seal_node(&mut bytes, seed);
    }
    let geometry = Geometry::new(block_size as u32, block_count).unwrap();
    let mut context = Context {
        block_size,
        block_count,
        seed: verifies.then_some(seed),
        depth,
        logical: first..last + 1,
    };
    let node = if is_root {
        (context.depth, context.logical) =
            (u64::from(bytes[6]) | u64::from(bytes[7]) << 8, 0..1 << 32);
        Node::root(bytes.first_chunk().unwrap(), geometry)
    } else {
        let checksums = if verifies {
            Checksums::Verify(FsSeed::from_stored(1).for_inode(2, 3))
        } else {
            Checksums::Absent
        };
        Node::new(&bytes, Place::new(9, depth as u16, first..=last), geometry, checksums)
    };

    let found = node.map_err(|error| error.to_string()).map(|node| match node.entries() {
        Entries::Index(indexes) => {
            indexes.iter().map(|index| (index.logical().into(), 1)).collect()
        }
        Entries::Leaf(leaves) => {
            leaves.iter().map(|leaf| (leaf.logical().into(), leaf.length().into())).collect()
        }
    });
    let expected = valid_entries(&bytes, &context).map(|entries| {
        entries.iter().map(|entry| (entry.logical, entry.length)).collect::<Vec<_>>()
    });
    assert_eq!(found.ok(), expected);
});
