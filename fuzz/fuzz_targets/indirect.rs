//! Fuzzes an indirect block map on a device of only 16 blocks, so that pointers often collide.

#![no_main]

use std::collections::BTreeSet;

use ext4_extents::{Geometry, Root, Tree};
use ext4_extents_fuzz::Input;
use ext4_extents_fuzz::model::agreement::assert_consistent;
use ext4_extents_fuzz::model::sources::Watched;
use ext4_extents_fuzz::model::{State, get, lookup, put};

const BLOCKS: usize = 16;
/// The filesystem's claimed block count, which is larger than the device.
const BLOCK_COUNT: u64 = 400;
const SUPERBLOCK: u64 = 1;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let probes = [0; 3].map(|_| input.number::<3>() as u32);
    // Store `i_block` in block 0, which no pointer can refer to, since 0 means a hole.
    let mut device = vec![0; BLOCKS * 1024];
    while !input.0.is_empty() {
        let [block, slot, count, pointer, stride] = [0; 5].map(|_| input.number::<1>() as usize);
        for step in 0..=count.min(255 - slot) {
            let value = pointer + [0, step, step % 2, step % 3][stride % 4];
            put::<4>(&mut device, block % BLOCKS * 1024 + 4 * (slot + step), value as u64);
        }
    }
    let root =
        Root::indirect(device.first_chunk().unwrap(), Geometry::new(1024, BLOCK_COUNT).unwrap());
    let (runs, lost) = assert_consistent(root, &device, &probes);
    for block in probes {
        let expected = follow_pointers(&device, block as usize);
        if lost.iter().any(|loss| loss.within(block.into(), u64::from(block) + 1).is_some()) {
            assert!(expected.is_none() || repeats_a_node(&device));
        } else {
            assert_eq!(Some(lookup(&runs, block).state), expected);
        }
    }

    // The walk enters at most `2 * BLOCKS` valid nodes, and each can point to 256 corrupt ones.
    let source = Watched::limited_to(&device, 2 * BLOCKS * 257);
    Tree::new(root, &source).runs().salvage().for_each(drop);
    assert!(Tree::new(root, &device).nodes().flatten().count() <= 2 * BLOCKS);
});

fn pointers(device: &[u8], node: u64) -> Vec<u64> {
    let count = if node == 0 { 15 } else { 256 };
    (0..count).map(|slot| get::<4>(device, node as usize * 1024 + 4 * slot)).collect()
}

/// Maps `block` naively. Returns `None` if an indirect block on the path is missing or has too many bad
/// pointers, or if the pointer followed is bad: it points to the superblock, or past the filesystem.
fn follow_pointers(device: &[u8], block: usize) -> Option<State> {
    let slots = match block {
        0..12 => vec![block],
        12..268 => vec![12, block - 12],
        268..65804 => vec![13, (block - 268) / 256, (block - 268) % 256],
        _ => vec![14, (block - 65804) / 65536, (block - 65804) / 256 % 256, (block - 65804) % 256],
    };
    let mut at = 0;
    for slot in slots {
        let node = (at < BLOCKS as u64).then(|| pointers(device, at))?;
        let is_bad = |to: &&u64| **to == SUPERBLOCK || **to >= BLOCK_COUNT;
        let bad = node.iter().filter(is_bad).count();
        let good = node.iter().filter(|&&to| to != 0).count() - bad;
        let is_usable = bad <= 1 || bad <= 8 && (at == 0 || good >= 4 * bad);
        at = *node.get(slot).filter(|to| is_usable && !is_bad(to))?;
        if at == 0 {
            return Some(State::Hole);
        }
    }
    Some(State::Written(at))
}

/// Whether a block is used as a node twice, or as both a node and data.
fn repeats_a_node(device: &[u8]) -> bool {
    let (mut nodes, mut data) = (BTreeSet::new(), BTreeSet::new());
    let mut due: Vec<_> = pointers(device, 0).into_iter().skip(12).zip(1..).collect();
    while let Some((block, levels)) = due.pop() {
        if block == 0 {
            continue;
        } else if levels == 0 {
            data.insert(block);
        } else if !nodes.insert(block) {
            return true;
        } else if block < BLOCKS as u64 {
            due.extend(pointers(device, block).into_iter().map(|child| (child, levels - 1)));
        }
    }
    !nodes.is_disjoint(&data)
}
