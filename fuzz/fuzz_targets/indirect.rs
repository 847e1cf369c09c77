//! An indirect map on a device of 16 blocks, where pointers run into each other all the time.

#![no_main]

use ext4_extents::{Geometry, Root, Tree};
use ext4_extents_fuzz::Input;
use ext4_extents_fuzz::model::agreement::assert_consistent;
use ext4_extents_fuzz::model::sources::Watched;
use ext4_extents_fuzz::model::{State, get, lookup, put};

const BLOCKS: usize = 16;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let probes = [0; 3].map(|_| input.number::<3>() as u32);
    // Block 0 holds the root, since no pointer can lead there.
    let mut device = vec![0; BLOCKS * 1024];
    while !input.0.is_empty() {
        let [block, slot, count, pointer, stride] = [0; 5].map(|_| input.number::<1>() as usize);
        for step in 0..=count.min(255 - slot) {
            let value = pointer + [0, step, step % 2, step % 3][stride % 4];
            put::<4>(&mut device, block % BLOCKS * 1024 + 4 * (slot + step), value as u64);
        }
    }
    let root = Root::indirect(device.first_chunk().unwrap(), Geometry::new(1024, 400).unwrap());
    let (runs, lost) = assert_consistent(root, &device, &probes);
    for block in probes.into_iter().filter(|&block| {
        lost.iter().all(|loss| loss.within(block.into(), u64::from(block) + 1).is_none())
    }) {
        assert_eq!(lookup(&runs, block).state, follow_pointers(&device, block as usize));
    }

    // The walk enters at most `2 * BLOCKS` sound nodes, and each can name 256 damaged ones.
    let source = Watched::limited_to(&device, 2 * BLOCKS * 257);
    Tree::new(root, &source).runs().salvage().for_each(drop);
    assert!(Tree::new(root, &device).nodes().flatten().count() <= 2 * BLOCKS);
});

fn follow_pointers(device: &[u8], block: usize) -> State {
    let slots = match block {
        0..12 => vec![block],
        12..268 => vec![12, block - 12],
        268..65804 => vec![13, (block - 268) / 256, (block - 268) % 256],
        _ => vec![14, (block - 65804) / 65536, (block - 65804) / 256 % 256, (block - 65804) % 256],
    };
    let follow = |holder: u64, slot: usize| {
        Some(get::<4>(device, holder as usize * 1024 + 4 * slot)).filter(|&pointer| pointer != 0)
    };
    slots.into_iter().try_fold(0, follow).map_or(State::Hole, State::Written)
}
