//! A search for deleted files uses little memory per candidate.

use ext4_extents::deleted::Search;
use ext4_extents::{Filesystem, Geometry};

use crate::model::crc::seal_node;
use crate::model::image::{I_BLOCK, Image};
use crate::model::put;
use crate::{DEMO, measure};

const COUNT: usize = 8000;
const FIRST_LEAF: usize = 3000;

/// Writes an extent node with one entry for `block`: a one-block extent at depth 0, or an index entry at
/// depth 1.
fn write_node(node: &mut [u8], capacity: u8, depth: u8, block: usize) {
    node[..8].copy_from_slice(&[0x0A, 0xF3, 1, 0, capacity, 0, depth, 0]);
    put::<8>(node, 16, if depth == 0 { 1 | (block as u64) << 32 } else { block as u64 });
}

#[test]
fn a_carved_candidate_takes_under_500_bytes() {
    // Each leaf has its own checksum seed, so each is a separate candidate. With a step of 0, all of
    // them claim the same data block.
    for step in [0, 1] {
        let mut image = vec![0; (FIRST_LEAF + COUNT) * 1024];
        for (index, node) in image[FIRST_LEAF * 1024..].chunks_mut(1024).enumerate() {
            write_node(node, 84, 0, 20_000 + 2 * step * index);
            seal_node(node, index as u32);
        }
        let (source, geometry) = (&image[..], Geometry::new(1024, 1 << 20).unwrap());
        let (found, usage) =
            measure(|| Search::without_superblock(&source, geometry).run().unwrap());
        assert_eq!(found.candidates().len(), COUNT);
        assert!((usage.peak as usize) < 500 * COUNT, "{} bytes each", usage.peak as usize / COUNT);
    }
}

#[test]
fn a_candidate_from_a_deleted_inode_takes_under_500_bytes() {
    let mut image = Image::new(DEMO.to_vec());
    image.bytes.resize(16_385 << 10, 0);
    image.edit_superblock(|superblock| {
        for (offset, value) in [(0, 8192), (4, 16_385), (0x20, 8192), (0x28, 4096)] {
            put::<4>(superblock, offset, value);
        }
        superblock[0x65] &= !0x4;
    });
    let mut bytes = image.bytes;
    bytes[3 << 10..].fill(0);
    for (group, table) in [500, 1600].into_iter().enumerate() {
        for (offset, block) in [(0, 450 + group), (4, 460 + group), (8, table)] {
            put::<4>(&mut bytes, 2048 + 64 * group + offset, block as u64);
        }
        for index in 96..4096 {
            let leaf = FIRST_LEAF + group * 5500 + index;
            write_node(&mut bytes[leaf * 1024..], 84, 0, 13_000 + index / 2);
            let inode = &mut bytes[table * 1024 + index * 256..];
            for (offset, value) in [(0, 0o100_644), (0x14, 1 << 30), (0x20, 0x8_0000)] {
                put::<4>(inode, offset, value);
            }
            // On deletion, Linux leaves the index entry in place but zeroes `eh_entries` and `eh_depth`.
            write_node(&mut inode[I_BLOCK..], 4, 1, leaf);
            (inode[I_BLOCK + 2], inode[I_BLOCK + 6]) = (0, 0);
        }
    }
    let fs = Filesystem::open(&bytes).unwrap();
    let (found, usage) = measure(|| Search::new(&fs).run().unwrap());
    assert_eq!(found.candidates().len(), COUNT);
    assert!((usage.peak as usize) < 500 * COUNT, "{} bytes each", usage.peak as usize / COUNT);
}
