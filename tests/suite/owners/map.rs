//! Group metadata locations, block bitmaps and the block owner map agree with what Linux wrote.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::ops::Range;

use ext4_extents::owners::{Owner, OwnerMap};
use ext4_extents::{Error, Fault, Filesystem, RequestError, Source, Structure, TableKind};

use super::{FIXTURES, findings};
use crate::model::agreement::spans;
use crate::model::sources::Watched;
use crate::model::{State, get, joined, put};
use crate::support::damage;
use crate::support::fixture::Fixture;

#[test]
fn every_fixture_is_clean_and_has_an_owner_for_exactly_the_marked_blocks() {
    for fixture in FIXTURES.map(Fixture::load) {
        assert_accounted_for(&fixture, &fixture.bytes()[..]);
    }
    let fixture = Fixture::load("48bit");
    assert_accounted_for(&fixture, fixture.sparse());
}

fn assert_accounted_for(fixture: &Fixture, source: impl Source<Error = Infallible> + Copy) {
    let fs = Filesystem::open(source).unwrap();
    assert_eq!(findings(&fs), [""; 0]);
    let map = OwnerMap::new(&fs);
    assert_eq!(map.gaps(), []);

    let superblock = source.fetch(1024, 1024).unwrap();
    let cluster = 1 << (get::<4>(superblock.as_ref(), 0x1C) - get::<4>(superblock.as_ref(), 0x18));
    for bitmap in (0..fs.group_count()).map(|group| fs.block_bitmap(group).unwrap()) {
        let Range { start, end } = bitmap.blocks();
        let mut owned: Vec<_> = map.claims_in(start..end).map(|claim| claim.blocks()).collect();
        owned.sort_by_key(|blocks| blocks.start);
        let (mut unowned, mut next) = (Vec::new(), start);
        for blocks in owned {
            unowned.push(next..blocks.start / cluster * cluster);
            next = next.max(blocks.end.next_multiple_of(cluster));
        }
        unowned.push(next..end);
        unowned.retain(|blocks| !blocks.is_empty());
        assert_eq!(bitmap.free_ranges().collect::<Vec<_>>(), unowned, "{bitmap:?}");
    }

    for (&number, answer) in &fixture.files {
        let own = |blocks| map.claims_in(blocks).filter(|claim| claim.inode() == Some(number));
        for extent in &answer.extents {
            let (State::Written(first) | State::Unwritten(first)) = extent.state else { panic!() };
            let runs = own(first..first + extent.length).map(|claim| match claim.owner() {
                Owner::Data { run, .. } => Ok::<_, Error>(*run),
                other => panic!("{other:?} in place of {extent:?}"),
            });
            assert_eq!(joined(spans(runs)), [*extent]);
        }
        for &node in &answer.nodes {
            assert!(matches!(own(node..node + 1).next().unwrap().owner(), Owner::Node { .. }));
        }
    }

    let mapped = map.claims_in(..).filter_map(|claim| match claim.owner() {
        Owner::Table(table) => Some((table.blocks().start, table.to_string())),
        _ => None,
    });
    let listed = fs.tables().flatten().map(|table| (table.blocks().start, table.to_string()));
    assert_eq!(mapped.collect::<BTreeSet<_>>(), listed.collect());
}

#[test]
fn a_claim_is_clipped_to_the_blocks_asked_for() {
    let fixture = Fixture::load("1k");
    let map = OwnerMap::new(&Filesystem::open(&fixture.bytes()).unwrap());
    let State::Unwritten(first) = fixture.file("/preallocated").extents[0].state else { panic!() };
    let claims: Vec<_> = map.claims_in(first + 3..=first + 5).collect();
    let number = fixture.number("/preallocated");
    assert_eq!(claims.len(), 1);
    assert_eq!(claims[0].blocks(), first + 3..first + 6);
    assert_eq!(claims[0].to_string(), format!("inode {number}, logical blocks 3 to 5, unwritten"));
    assert_eq!(map.claims_in(first + 3..first + 3).count(), 0);
    assert_eq!(map.claims_at(u64::MAX).count(), 0);
}

#[test]
fn unreadable_metadata_is_a_gap_in_the_owner_map_and_the_rest_is_mapped() {
    let fixture = Fixture::load("1k");
    let (deep, five, mut image) =
        (fixture.number("/deep"), fixture.number("/five"), fixture.image());
    let answer = fixture.file("/deep");
    let (leaf, inode) = (image.block(answer.nodes[2]), image.inode(five));
    image.bytes[leaf.start + 50] ^= 1;
    image.bytes[inode.start + 8] ^= 1;

    let map = OwnerMap::new(&Filesystem::open(&image.bytes).unwrap());
    let gaps: Vec<_> = map.gaps().iter().map(|gap| gap.inodes().unwrap()).collect();
    assert_eq!(gaps, [five..=five, deep..=deep]);
    assert_eq!(map.gaps()[1].to_string(), format!("the blocks of inode {deep} are not all known"));
    let leaf = map.claims_at(answer.nodes[2]).next().unwrap();
    assert_eq!(leaf.to_string(), format!("inode {deep}, damaged tree node"));
    for (index, extent) in answer.extents.iter().enumerate() {
        let State::Written(block) = extent.state else { panic!() };
        assert_eq!(map.claims_at(block).count(), usize::from(!(84..168).contains(&index)));
    }
}

#[test]
fn failed_read_in_the_owner_map_or_check_is_reported_or_harmless() {
    let bytes = include_bytes!("../../../examples/demo.img");
    let source = Watched::new(&bytes[..]);
    let fs = Filesystem::open(&source).unwrap();
    let whole = OwnerMap::new(&fs);
    for read in 1..source.take_reads().len() {
        let map = OwnerMap::new(&Filesystem::open(Watched::failing_at(&bytes[..], read)).unwrap());
        match map.gaps() {
            [] => assert!(map.claims_in(..).eq(whole.claims_in(..)), "read {read}"),
            [gap, ..] => assert!(matches!(gap.cause(), Error::Source { .. }), "read {read}"),
        }
    }
    findings(&fs);
    for read in 1..=source.take_reads().len() {
        let found = findings(&Filesystem::open(Watched::failing_at(&bytes[..], read)).unwrap());
        assert!(
            found.is_empty() || found.iter().any(|line| line.contains("could not read")),
            "read {read}"
        );
    }
}

#[test]
fn block_bitmap_queries_verify_the_range_and_the_checksum() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    let fs = Filesystem::open(&image.bytes).unwrap();
    assert!(fixture.owners.keys().chain(&[0, 1]).all(|&block| fs.is_block_in_use(block).unwrap()));
    assert_eq!(fs.is_block_in_use(6000), Ok(false));
    assert!(matches!(
        fs.is_block_in_use(6144),
        Err(Error::Request(RequestError::NoSuchBlock { .. }))
    ));
    assert!(matches!(fs.block_bitmap(6), Err(Error::Request(RequestError::NoSuchGroup { .. }))));

    let block = get::<4>(&image.bytes[image.descriptor(5)], 0);
    let bitmap = image.block(block);
    image.bytes[bitmap.start + (6000 - 5121) / 8] = 0xFF;
    let found = damage(Filesystem::open(&image.bytes).unwrap().is_block_in_use(6143));
    assert_eq!(
        (found.structure(), found.block()),
        (Structure::BlockBitmap { group: 5 }, Some(block))
    );
    assert!(matches!(found.fault(), Fault::Checksum { .. }));
    let fs = Filesystem::open_ignoring_checksums(&image.bytes).unwrap();
    assert_eq!(fs.is_block_in_use(6000), Ok(true));
}

#[test]
fn table_listing_continues_past_a_corrupt_descriptor_and_ends_with_the_image() {
    let mut image = Fixture::load("1k").image();
    let count = Filesystem::open(&image.bytes).unwrap().tables().count();
    let descriptor = image.descriptor(2);
    image.bytes[descriptor.start] ^= 1;
    image.edit_descriptor(4, |descriptor| put::<4>(descriptor, 0, 6144));

    let fs = Filesystem::open(&image.bytes).unwrap();
    let errors = fs.tables().filter(Result::is_err).map(|error| damage(error).structure());
    assert!(errors.eq([2, 4].map(|group| Structure::Descriptor { group })));
    assert_eq!(fs.tables().flatten().count(), count - 4);
    let inode_tables = fs.tables().flatten().filter(|table| table.kind() == TableKind::InodeTable);
    assert!(inode_tables.map(|table| table.group()).eq([0, 1, 3, 4, 5]));
    assert_eq!(findings(&fs).len(), 2);

    let cut = Filesystem::open(&image.bytes[..image.descriptor(1).end - 1]).unwrap();
    assert_eq!(cut.tables().filter(Result::is_err).count(), 1);
    assert!(matches!(cut.tables().last(), Some(Err(Error::Truncated { .. }))));
}

#[test]
fn holes_between_corrupt_indirect_blocks_cause_no_extra_reads() {
    let fixture = Fixture::load("revision0");
    let (mut image, [double, damaged]) = (fixture.image(), [4000, 4001]);
    let blocks = [double, damaged].map(|block| image.block(block));
    image.bytes[blocks[0].clone()].fill(0);
    (0..100).for_each(|slot| put::<4>(&mut image.bytes[blocks[0].clone()], 8 * slot, damaged));
    image.bytes[blocks[1].clone()].fill(0xFF);
    image.edit_node(fixture.number("/tiny"), None, |root| put::<4>(root, 4 * 13, double));

    let fs = Filesystem::open(Watched::new(&image.bytes[..])).unwrap();
    assert!(!OwnerMap::new(&fs).gaps().is_empty());
    let reads = fs.source().take_reads();
    assert_eq!(reads.iter().filter(|(offset, _)| *offset == double << 10).count(), 1);
}
