//! The problems that `Check` finds across files, and the kinds of block sharing that it allows.

use ext4_extents::owners::{Check, OwnerMap, Problem};
use ext4_extents::{Filesystem, TableKind};

use super::findings;
use crate::model::image::{I_BLOCK, Image};
use crate::model::{State, get, put};
use crate::support::fixture::Fixture;

/// The first physical block of a file.
fn first_block(fixture: &Fixture, path: &str) -> u64 {
    let (State::Written(block) | State::Unwritten(block)) = fixture.file(path).extents[0].state
    else {
        panic!()
    };
    block
}

/// Points entry number `extent` of the extent root in `inode` at the physical block `block`.
fn point(image: &mut Image, inode: u32, extent: usize, block: u64) {
    image.edit_node(inode, None, |root| put::<4>(root, 12 + 12 * extent + 8, block));
}

fn check(image: &Image) -> Vec<String> {
    findings(&Filesystem::open(&image.bytes).unwrap())
}

#[test]
fn check_reports_an_extent_that_overlaps_any_group_metadata() {
    let fixture = Fixture::load("1k");
    let (tiny, mut image) = (fixture.number("/tiny"), fixture.image());
    let tables: Vec<_> = Filesystem::open(&image.bytes).unwrap().tables().flatten().collect();
    // Skip blocks 0 and 1: an extent there is already rejected by the tree's own validation.
    for table in tables.iter().filter(|table| table.blocks().start > 1) {
        let block = table.blocks().end - 1;
        point(&mut image, tiny, 0, block);
        let found = check(&image);
        let expected = format!(
            "inode {tiny}: error: two owners claim block {block}: \
             inode {tiny}, logical block 0, written; and {table}"
        );
        // The resize inode owns the reserved blocks too.
        let count = 1 + usize::from(table.kind() == TableKind::ReservedDescriptors);
        assert!(found.contains(&expected) && found.len() == count, "{found:#?}");
    }
}

#[test]
fn check_reports_both_owners_of_a_block_shared_with_a_file_or_the_journal() {
    let fixture = Fixture::load("1k");
    let (four, long) = (fixture.number("/four"), fixture.number("/long"));
    let journal = *fixture.owners.iter().find(|(_, inode)| **inode == 8).unwrap().0;
    for (block, other) in [
        (first_block(&fixture, "/long") + 5, format!("inode {long}, logical block 5, written")),
        (first_block(&fixture, "/four"), format!("inode {four}, logical block 0, written")),
        (fixture.file("/deep").nodes[0], "tree node at depth 1".to_owned()),
        (journal, "inode 8, ".to_owned()),
    ] {
        let mut image = fixture.image();
        point(&mut image, four, 2, block);
        let found = check(&image);
        let words =
            [format!("claim block {block}:"), format!("inode {four}, logical block 4"), other];
        assert!(found.len() == 1 && words.iter().all(|word| found[0].contains(word)), "{found:#?}");
        let map = OwnerMap::new(&Filesystem::open(&image.bytes).unwrap());
        assert_eq!(map.claims_at(block).count(), 2);
    }
}

#[test]
fn check_reports_a_tree_node_inside_an_inode_table_as_corrupt_and_overlapping() {
    let fixture = Fixture::load("1k");
    let (five, mut image) = (fixture.number("/five"), fixture.image());
    let table = (image.inode(1).start / 1024) as u64;
    image.edit_node(five, None, |root| put::<4>(root, 16, table));
    let found = check(&image);
    assert!(found[0].contains(&format!("extent block {table} is damaged")), "{found:#?}");
    assert!(found.last().unwrap().ends_with("damaged tree node; and inode table of group 0"));
}

#[test]
fn extent_over_a_shared_xattr_block_is_reported_against_each_owner() {
    let fixture = Fixture::load("1k");
    let [five, link, tiny] = ["/five", "/a/short", "/tiny"].map(|path| fixture.number(path));
    let mut image = fixture.image();
    let block = get::<4>(&image.bytes[image.inode(five)], 0x68);
    point(&mut image, tiny, 0, block);
    let found = check(&image);
    assert_eq!(found.len(), 2);
    for (line, owner) in found.iter().zip([five, link]) {
        assert!(line.starts_with(&format!("inode {tiny}: error: two owners claim block {block}")));
        assert!(line.ends_with(&format!("inode {owner}, extended attributes")), "{line}");
    }
}

#[test]
fn shared_blocks_feature_allows_sharing_only_of_file_data() {
    let fixture = Fixture::load("1k");
    let (tiny, mut image) = (fixture.number("/tiny"), fixture.image());
    image.edit_superblock(|superblock| superblock[0x65] |= 0x40);
    for (block, count) in [
        (first_block(&fixture, "/long"), 0),
        (first_block(&fixture, "/a"), 1),
        (fixture.file("/deep").nodes[1], 1),
        (2, 1),
    ] {
        point(&mut image, tiny, 0, block);
        assert_eq!(check(&image).len(), count, "block {block}");
    }
}

#[test]
fn check_reports_a_cluster_shared_by_two_files() {
    let fixture = Fixture::load("bigalloc");
    let (tiny, mut image) = (fixture.number("/tiny"), fixture.image());
    // `/small` uses only the first block of its cluster.
    point(&mut image, tiny, 0, first_block(&fixture, "/small") + 2);
    let found: Vec<_> = Check::new(&Filesystem::open(&image.bytes).unwrap()).collect();
    let [misaligned, finding] = &found[..] else { panic!("{found:#?}") };
    assert!(
        matches!(misaligned.problem(), Problem::Misaligned(claim) if claim.inode() == Some(tiny))
    );
    let Problem::SharedCluster { claim, other, .. } = finding.problem() else {
        panic!("{finding}")
    };
    assert_eq!([claim.inode(), other.inode()], [Some(tiny), Some(fixture.number("/small"))]);
}

#[test]
fn check_reports_every_owned_block_that_is_marked_free() {
    // `1k` has extents and checksums. The files of `converted` have neither.
    for fixture in ["1k", "converted"].map(Fixture::load) {
        let (long, mut image) = (fixture.number("/long"), fixture.image());
        let (data, node) = (first_block(&fixture, "/long"), fixture.file("/deep").nodes[0]);
        for block in [2, data + 1, data + 2, data + 4, node] {
            image.mark_block(block, false);
        }
        // A block that is marked in use but has no owner only wastes space, so it is not reported.
        image.mark_block(6000, true);
        let line = |inode: Option<u32>, blocks: String, owner: &str| {
            let [start, name] = [": ", ", "]
                .map(|mark| inode.map(|inode| format!("inode {inode}{mark}")).unwrap_or_default());
            format!(
                "{start}error: the block bitmap marks {blocks} as free, though in use by {name}{owner}"
            )
        };
        let expected = [
            line(None, "block 2".into(), "group descriptors in group 0"),
            line(
                Some(long),
                format!("block {} to block {}", data + 1, data + 2),
                "logical blocks 1 to 2",
            ),
            line(Some(long), format!("block {}", data + 4), "logical block 4"),
            line(Some(fixture.number("/deep")), format!("block {node}"), "tree node"),
        ];
        let found = check(&image);
        assert_eq!(found.len(), expected.len(), "{found:#?}");
        for start in expected {
            assert!(found.iter().any(|line| line.starts_with(&start)), "{start} in {found:#?}");
        }
    }
}

#[test]
fn file_in_a_block_uninit_group_is_reported_as_marked_free() {
    let fixture = Fixture::load("1k");
    let (long, mut image) = (fixture.number("/long"), fixture.image());
    let group = (first_block(&fixture, "/long") as usize - 1) / 1024;
    image.edit_descriptor(group, |descriptor| descriptor[0x12] |= 2);
    let found = check(&image);
    assert!(found.iter().all(|line| line.starts_with("inode ") && line.contains("as free")));
    assert!(found.iter().any(|line| line.starts_with(&format!("inode {long}: "))));
}

#[test]
fn listed_bad_block_may_overlap_backup_metadata_but_not_a_file() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    for (block, count) in [(1025, 0), (1026, 0), (1027, 0), (first_block(&fixture, "/tiny"), 1)] {
        image.edit_inode(1, |inode| put::<4>(inode, I_BLOCK, block));
        assert_eq!(check(&image).len(), count, "block {block}");
    }
}

#[test]
fn progress_callback_is_called_for_every_inode() {
    let fixture = Fixture::load("1k");
    let (bytes, mut checked, mut mapped) = (fixture.bytes(), Vec::new(), Vec::new());
    let fs = Filesystem::open(&bytes).unwrap();
    assert_eq!(Check::new(&fs).with_progress(|inode| checked.push(inode)).count(), 0);
    OwnerMap::with_progress(&fs, |inode| mapped.push(inode));
    assert_eq!([&checked, &mapped], [&fixture.in_use; 2]);
}
