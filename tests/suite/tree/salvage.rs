//! `Runs::salvage`: which runs survive a corrupt or unreadable node.
//!
//! The tests edit `/deep`, whose tree is described in `corrupt_nodes`.

use std::cell::Cell;
use std::convert::Infallible;

use ext4_extents::{Error, Filesystem, Source, Tree};

use super::layout::{EE_BLOCK, EE_LEN, EE_START_LO, EI_BLOCK, at};
use crate::model::agreement::spans;
use crate::model::sources::Watched;
use crate::model::{LOGICAL_END, Span, joined, put, with_holes, within};
use crate::support::fixture::Fixture;

#[test]
fn salvage_of_a_range_clips_the_loss_and_continues_past_unreadable_nodes() {
    let fixture = Fixture::load("1k");
    let (answer, bytes) = (fixture.file("/deep"), fixture.bytes());
    let root = Filesystem::open(&bytes).unwrap().file("/deep").unwrap().tree().unwrap().root();
    // The reads are the index node, the first leaf and the second leaf. Fail the third.
    let source = Watched::failing_at(&bytes, 2);
    let mut items = Tree::new(root, &source).runs_in(167..200).salvage();
    assert_eq!(spans(items.by_ref().take(1)), [Span::hole(167, 168)]);
    let loss = items.next().unwrap().unwrap_err();
    assert_eq!(
        (loss.logical_range(), loss.block(), loss.depth()),
        (168..200, Some(answer.nodes[2]), Some(0))
    );
    assert!(matches!(loss.into_cause(), Error::Source { .. }) && items.next().is_none());

    let source = Watched::failing_at(&bytes, 1);
    let mut items = Tree::new(root, &source).runs_in(100..169).salvage();
    assert_eq!(items.next().unwrap().unwrap_err().logical_range(), 100..168);
    assert_eq!(spans(items), within(&answer.extents, 168, 169));
}

#[test]
fn salvage_reports_a_loss_wherever_a_wrong_key_cuts_a_leaf() {
    let fixture = Fixture::load("1k");
    for key in (160..176).filter(|key| !(167..=168).contains(key)) {
        let mut image = fixture.image();
        let index = Some(fixture.file("/deep").nodes[0]);
        image
            .edit_node(fixture.number("/deep"), index, |node| put::<4>(node, at(1, EI_BLOCK), key));
        let fs = Filesystem::open(&image.bytes).unwrap();
        let tree = fs.file("/deep").unwrap().tree().unwrap();
        assert!(tree.runs().salvage().any(|run| run.is_err()), "key {key}");
    }
}

/// The holes next to a dropped extent are lost too, since the extent may belong anywhere between its
/// neighbours.
#[test]
fn salvage_keeps_the_extents_of_a_leaf_that_conflict_with_no_other() {
    let fixture = Fixture::load("1k");
    let (number, leaf) = (fixture.number("/deep"), fixture.file("/deep").nodes[2]);
    let runs = with_holes(&fixture.file("/deep").extents, LOGICAL_END);
    for (entry, field, value, is_resealed, lost) in [
        (83, EE_LEN, 3, true, 333..336), // The extent runs past the next leaf's key.
        (40, EE_LEN, 0, true, 247..250), // The extent is empty.
        (40, EE_LEN, 5, true, 247..254), // The extent overlaps the next two.
        (40, EE_BLOCK, 301, true, 247..252), // The extent and the next one are out of order.
        (83, EE_LEN, 3, false, 168..336), // The leaf's checksum is wrong too.
    ] {
        let mut image = fixture.image();
        let edit = |bytes: &mut [u8]| put::<2>(bytes, at(entry, field), value);
        let block = image.block(leaf);
        if is_resealed {
            image.edit_node(number, Some(leaf), edit)
        } else {
            edit(&mut image.bytes[block])
        }
        let fs = Filesystem::open(&image.bytes).unwrap();
        let tree = fs.inode(number).unwrap().tree().unwrap();
        let (kept, losses): (Vec<_>, Vec<_>) = tree.runs().salvage().partition(Result::is_ok);
        let losses =
            losses.into_iter().filter_map(Result::err).map(|it| (it.block(), it.logical_range()));
        assert_eq!(Vec::from_iter(losses), [(Some(leaf), lost.clone())]);
        let expected =
            [within(&runs, 0, lost.start), within(&runs, lost.end, LOGICAL_END)].concat();
        assert_eq!(joined(spans(kept.into_iter())), joined(expected));
        let part = tree.runs_in(201..210).salvage().flatten().map(Span::from);
        assert!(!is_resealed || part.eq(within(&runs, 201, 210)));
        assert!(tree.lookup(168).is_err());
    }
}

#[test]
fn salvage_keeps_a_last_extent_that_ends_exactly_at_the_next_key() {
    let fixture = Fixture::load("1k");
    let (answer, mut image) = (fixture.file("/deep"), fixture.image());
    // Empty one extent so that the leaf needs salvage, and extend the last one to the next key, 336.
    image.edit_node(fixture.number("/deep"), Some(answer.nodes[2]), |leaf| {
        put::<2>(leaf, at(40, EE_LEN), 0);
        put::<2>(leaf, at(83, EE_LEN), 2);
    });
    let fs = Filesystem::open(&image.bytes).unwrap();
    let tree = fs.file("/deep").unwrap().tree().unwrap();
    let last = Span { length: 2, ..within(&answer.extents, 334, 335)[0] };
    assert_eq!(spans(tree.runs_in(334..336).salvage()), [last]);
}

/// Salvage reads a corrupt leaf a second time, and a failing disk may then return other bytes.
#[test]
fn salvage_verifies_the_checksum_of_a_leaf_that_it_reads_again() {
    /// Serves the first read at `leaf_offset` from the image `first`, and the rest from the image `later`.
    struct Unstable<'a> {
        leaf_offset: u64,
        first: Cell<Option<&'a [u8]>>,
        later: &'a [u8],
    }
    impl<'a> Source for Unstable<'a> {
        type Bytes = &'a [u8];
        type Error = Infallible;

        fn fetch(&self, offset: u64, length: usize) -> Result<&'a [u8], Infallible> {
            let first = if offset == self.leaf_offset { self.first.take() } else { None };
            Ok(&first.unwrap_or(self.later)[offset as usize..][..length])
        }
    }

    let fixture = Fixture::load("1k");
    let (leaf, mut image) = (fixture.file("/deep").nodes[2], fixture.image());
    image.edit_node(fixture.number("/deep"), Some(leaf), |leaf| put::<2>(leaf, at(40, EE_LEN), 0));
    let mut later = image.bytes.clone();
    later[image.block(leaf)][at(0, EE_START_LO)] ^= 1;
    let root = Filesystem::open(&later).unwrap().file("/deep").unwrap().tree().unwrap().root();
    let source =
        Unstable { leaf_offset: leaf * 1024, first: Cell::new(Some(&image.bytes)), later: &later };
    let items = Tree::new(root, &source).runs_in(168..336).salvage();
    let items = Vec::from_iter(items.map(|item| item.map_err(|lost| lost.logical_range())));
    assert_eq!(items, [Err(168..336)]);
}
