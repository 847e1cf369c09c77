//! The checksum of an extent node, for a driver that computes the per-inode checksum seed itself.

use ext4_extents::InodeSeed;

use crate::model::get;
use crate::support::fixture::Fixture;

#[test]
fn caller_supplied_seed_gives_the_node_checksum_that_linux_stored() {
    for fixture in ["1k", "4k-seed", "64k"].map(Fixture::load) {
        let (image, mut count) = (fixture.image(), 0);
        for (&number, answer) in &fixture.files {
            let seed = InodeSeed::from_raw(image.inode_seed(number).unwrap());
            for &block in &answer.nodes {
                let node = &image.bytes[image.block(block)];
                let tail = 12 + 12 * get::<2>(node, 4) as usize;
                assert_eq!(seed.node_checksum(node), Some(get::<4>(node, tail) as u32));
                for length in [0, 11, tail + 3] {
                    assert_eq!(seed.node_checksum(&node[..length]), None);
                }
                count += 1;
            }
        }
        assert!(count > 0);
    }
}
