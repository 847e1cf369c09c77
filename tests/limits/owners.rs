//! `OwnerMap` and `Check` do a linear amount of work, however many blocks the inodes share.

use ext4_extents::owners::{Check, NameMap, OwnerMap, Problem};
use ext4_extents::{Filesystem, Source};

use crate::model::attributes::entry_hash;
use crate::model::builder::{Shape, build, comb};
use crate::model::image::{I_BLOCK, Image};
use crate::model::sources::Watched;
use crate::model::{Span, State, get, put};
use crate::{DEMO, measure};

const BLOCKS: u64 = 8192;
const INODE_TABLE: u64 = 1000;
const FIRST_FREE: u64 = 3100;
const INODES: u32 = 8000;
const FIRST_COPY: u32 = 17;
const COPIES: usize = (INODES - FIRST_COPY + 1) as usize;

/// Returns the demo image without checksums, grown to 8 MiB and 8000 inodes. `prepare` edits inode
/// `original`, which is then copied to every new inode.
fn copies_of(original: u32, prepare: impl FnOnce(&mut Image)) -> Image {
    let mut image = Image::new(DEMO.to_vec());
    image.bytes.resize(BLOCKS as usize * 1024, 0);
    let (table, bitmap) = (image.inode(1).start..image.inode(16).end, image.block(19));
    image.bytes.copy_within(table, INODE_TABLE as usize * 1024);
    image.bytes[bitmap][2..].fill(0);
    image.edit_descriptor(0, |descriptor| put::<4>(descriptor, 8, INODE_TABLE));
    image.edit_superblock(|superblock| {
        for (offset, value) in [(0, INODES.into()), (4, BLOCKS), (0x28, INODES.into())] {
            put::<4>(superblock, offset, value);
        }
        superblock[0x65] &= !0x4;
    });
    let mut image = Image::new(image.bytes);
    prepare(&mut image);
    for copy in FIRST_COPY..=INODES {
        let (from, to) = (image.inode(original), image.inode(copy).start);
        image.bytes.copy_within(from, to);
    }
    image
}

/// Gives `inode` a tree of `extents`, and returns the number of node blocks in it.
fn plant(image: &mut Image, inode: u32, extents: &[Span]) -> usize {
    let built = build(extents, Shape { first_node_block: FIRST_FREE, ..Shape::plain(1024) });
    for (&block, bytes) in &built.blocks {
        image.edit_node(inode, Some(block), |node| node.copy_from_slice(bytes));
    }
    image.edit_node(inode, None, |root| root.copy_from_slice(&built.root));
    built.blocks.len()
}

/// Returns `count` one-block extents that all map to physical block 8000.
fn piled(count: u64) -> Vec<Span> {
    comb(count, 0).iter().map(|extent| Span::written(extent.logical, 8000, 1)).collect()
}

/// Asserts that `OwnerMap` and `Check` each take at most `reads` reads, and that both report every
/// copied inode.
fn assert_bounded(image: &Image, reads: usize) {
    let source = Watched::limited_to(&image.bytes[..], reads);
    let fs = Filesystem::open(&source).unwrap();
    let (map, usage) = measure(|| OwnerMap::new(&fs));
    assert!(usage.peak < 16 << 20, "{usage:?}");
    let mut owners: Vec<_> = map.claims_in(..).filter_map(|claim| claim.inode()).collect();
    assert_eq!(count_copies(&mut owners), COPIES);

    source.take_reads();
    assert_eq!(count_copies(&mut named_inodes(&fs)), COPIES);
}

fn named_inodes(fs: &Filesystem<impl Source>) -> Vec<u32> {
    let mut named = Vec::new();
    for finding in Check::new(fs) {
        named.extend(finding.inodes().into_iter().flatten());
        if let Problem::Overlap { other, .. } = finding.problem() {
            named.extend(other.inode());
        }
    }
    named
}

fn count_copies(inodes: &mut Vec<u32>) -> usize {
    inodes.sort_unstable();
    inodes.dedup();
    inodes.iter().filter(|&&inode| inode >= FIRST_COPY).count()
}

#[test]
fn inodes_that_share_an_extent_tree_do_not_multiply_the_reads() {
    let mut nodes = 0;
    let image = copies_of(14, |image| nodes = plant(image, 14, &piled(5000)));
    // Walking the tree for each inode would take half a million reads.
    assert!(nodes * COPIES > 450_000);
    assert_bounded(&image, 3000);

    let map = OwnerMap::new(&Filesystem::open(&image.bytes).unwrap());
    let mapped_whole = map.claims_at(8000).count() / 5000;
    assert!(mapped_whole >= 2, "a little sharing is followed in full");
    assert_eq!(mapped_whole + map.gaps().len(), COPIES + 1);
}

#[test]
fn inodes_that_share_a_cross_linked_indirect_map_do_not_multiply_the_reads() {
    let image = copies_of(14, |image| {
        // Make two indirect blocks at each of three levels. Their pointers alternate between the two
        // blocks of the next level.
        for block in FIRST_FREE..FIRST_FREE + 6 {
            let range = image.block(block);
            for (slot, pointer) in image.bytes[range].chunks_mut(4).enumerate() {
                put::<4>(pointer, 0, (block & !1) + 2 + slot as u64 % 2);
            }
        }
        image.edit_inode(14, |inode| {
            put::<4>(inode, 0x20, 0);
            inode[I_BLOCK..I_BLOCK + 60].fill(0);
            put::<4>(inode, I_BLOCK + 56, FIRST_FREE);
        });
    });
    assert_bounded(&image, 3000);
}

#[test]
fn directories_that_share_their_blocks_do_not_multiply_the_reads() {
    let image = copies_of(2, |image| {
        let entries = image.block(get::<4>(&image.bytes[image.inode(2)], I_BLOCK + 20));
        for block in 4000..5000 {
            image.bytes.copy_within(entries.clone(), block * 1024);
        }
        plant(image, 2, &[Span::written(0, 4000, 1000)]);
        image.edit_inode(2, |inode| put::<4>(inode, 4, 1000 * 1024));
    });
    assert_bounded(&image, 3000);
    let fs = Filesystem::open(Watched::limited_to(&image.bytes[..], 3000)).unwrap();
    assert!(NameMap::new(&fs, [12]).errors().len() > COPIES - 3);
}

#[test]
fn overlap_findings_for_one_block_are_linear_in_its_claims() {
    let mut image = copies_of(16, |_| ());
    plant(&mut image, 14, &piled(30_000));
    let fs = Filesystem::open(&image.bytes).unwrap();
    let is_overlap = |problem: &Problem<_>| matches!(problem, Problem::Overlap { .. });
    let (count, usage) =
        measure(|| Check::new(&fs).filter(|found| is_overlap(found.problem())).count());
    assert_eq!(count, 29_999);
    assert!(usage.peak < 64 * 30_000, "findings are handed out as they are made: {usage:?}");
}

#[test]
fn owner_map_holds_at_most_32_bytes_per_extent() {
    for count in [3000, 30_000] {
        let mut image = copies_of(16, |_| ());
        plant(&mut image, 14, &piled(count));
        let fs = Filesystem::open(&image.bytes).unwrap();
        let (map, usage) = measure(|| OwnerMap::new(&fs));
        assert_eq!(map.claims_at(8000).count() as u64, count);
        assert!(usage.held as u64 <= 32 * count, "{usage:?}");
    }
}

#[test]
fn groups_that_all_share_their_tables_are_checked_promptly() {
    let mut image = Image::new(DEMO.to_vec());
    image.bytes.resize(1 << 20, 0);
    let descriptor = image.bytes[image.descriptor(0)].to_vec();
    let groups = u64::from(u32::MAX) / 16;
    image.edit_superblock(|superblock| {
        for (offset, value) in
            [(0, groups * 16), (4, groups * 8192), (0x150, (groups * 8192) >> 32)]
        {
            put::<4>(superblock, offset, value);
        }
        superblock[0x65] &= !0x4;
    });
    image.bytes[2048..].chunks_mut(64).for_each(|slot| slot.copy_from_slice(&descriptor));
    // The image has room for `present` descriptors, and the check reads each three times.
    let present = (1 << 20) / 64;
    let fs = Filesystem::open(Watched::limited_to(&image.bytes[..], 3 * present)).unwrap();
    assert!((1..10 * present).contains(&Check::new(&fs).count()));
}

#[test]
fn directories_that_share_a_tree_of_unwritten_extents_give_few_errors() {
    let unwritten = |logical| Span { logical, length: 1, state: State::Unwritten(6000) };
    let image = copies_of(2, |image| {
        plant(image, 2, &Vec::from_iter((0..5000).map(unwritten)));
        image.edit_inode(2, |inode| put::<4>(inode, 4, 5000 * 1024));
    });
    let fs = Filesystem::open(Watched::limited_to(&image.bytes[..], 3000)).unwrap();
    // Listing every directory in full would give 40 million errors.
    assert!((COPIES..60_000).contains(&NameMap::new(&fs, []).errors().len()));
}

#[test]
fn deleted_inodes_that_point_at_the_same_four_leaves_take_little_memory() {
    let mut image = copies_of(14, |image| {
        assert_eq!(plant(image, 14, &piled(4 * 84)), 4);
        // Clear what Linux clears on deletion: the link count, the size, `eh_entries` and `eh_depth`.
        image.edit_inode(14, |inode| {
            for offset in [0x1A, 4, 6, I_BLOCK + 2, I_BLOCK + 6] {
                put::<2>(inode, offset, 0);
            }
        });
    });
    let bitmap = image.block(19).start;
    image.bytes[bitmap + 1] &= !(1 << 5);
    let fs = Filesystem::open(&image.bytes).unwrap();
    let (found, usage) = measure(|| ext4_extents::deleted::Search::new(&fs).run().unwrap());
    assert!(usage.peak < 8 << 20, "{usage:?}");
    assert_eq!(found.candidates()[0].runs().filter(|run| run.length() == 1).count(), 2 * 336 - 1);
    let fault = found.errors()[0].damage().unwrap().fault();
    assert!(matches!(fault, ext4_extents::Fault::SharedTooOften { .. }));
}

#[test]
fn ea_inodes_that_share_their_blocks_do_not_multiply_the_reads() {
    const VALUE_LEN: u64 = 4 << 20;
    let mut image = copies_of(12, |image| {
        image.edit_superblock(|superblock| superblock[0x61] |= 0x4);
        plant(image, 12, &[Span::written(0, 4000, VALUE_LEN / 1024)]);
        image.edit_inode(12, |inode| {
            put::<4>(inode, 4, VALUE_LEN);
            inode[0x22] |= 0x20;
        });
    });
    // Give every other inode one xattr, whose value is stored in the next inode as an EA inode.
    for owner in (FIRST_COPY..INODES).step_by(2) {
        image.edit_inode(owner, |inode| {
            let hash = entry_hash(b"v", false, get::<4>(inode, 8) as u32).into();
            let words = [0xEA02_0000, 0x0101, u64::from(owner) + 1, VALUE_LEN, hash, b'v'.into()];
            words.iter().zip(0..).for_each(|(&word, at)| put::<4>(inode, 160 + 4 * at, word));
        });
    }
    let fs = Filesystem::open(Watched::new(&image.bytes[..])).unwrap();
    let refused = Check::new(&fs).filter(|finding| finding.to_string().contains("too many files"));
    assert!(refused.count() > COPIES / 2 - 5);
    assert!(fs.source().take_reads().iter().map(|read| read.1).sum::<usize>() < 32 << 20);
}
