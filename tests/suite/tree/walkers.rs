//! `Walker` and `CursorWalker`, with the caller supplying each block.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use ext4_extents::{
    Checksums, CursorWalker, Error, Filesystem, FsSeed, Geometry, RequestError, Root, Step, Tree,
    Walker,
};

use crate::model::agreement::spans;
use crate::model::image::{I_BLOCK, SUPERBLOCK};
use crate::model::{LOGICAL_END, Span, get, with_holes};
use crate::support::damage;
use crate::support::fixture::Fixture;

/// Reads a block asynchronously, returning `Pending` once first, as a remote store would.
async fn read_block(image: &[u8], block: u64) -> Vec<u8> {
    let mut has_waited = false;
    std::future::poll_fn(|_| {
        if std::mem::replace(&mut has_waited, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
    image[block as usize * 1024..][..1024].to_vec()
}

async fn all_runs(root: Root, image: &[u8]) -> Result<Vec<Span>, Error> {
    let (mut walker, mut runs) = (CursorWalker::new(root, 0)?, Vec::new());
    loop {
        match walker.step() {
            Step::Need(block) => walker.supply(read_block(image, block).await)?,
            Step::Done(run) => {
                runs.push(run.into());
                let Some(next) = run.next_logical() else { return Ok(runs) };
                walker.seek(next);
            }
        }
    }
}

fn deep_root(bytes: &[u8]) -> Root {
    Filesystem::open(bytes).unwrap().file("/deep").unwrap().tree().unwrap().root()
}

#[test]
fn a_future_iterates_a_deep_tree_and_moves_between_threads() {
    let fixture = Fixture::load("1k");
    let (bytes, answer) = (fixture.bytes(), fixture.file("/deep"));
    let (mut future, mut waits) = (pin!(all_runs(deep_root(&bytes), &bytes)), 0);
    let runs = loop {
        let poll = || future.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        match std::thread::scope(|scope| scope.spawn(poll).join().unwrap()) {
            Poll::Ready(runs) => break runs.unwrap(),
            Poll::Pending => waits += 1,
        }
    };
    assert_eq!((runs, waits), (with_holes(&answer.extents, LOGICAL_END), answer.nodes.len()));
}

#[test]
fn supplying_a_wrong_or_short_block_leaves_the_walker_unchanged() {
    let fixture = Fixture::load("1k");
    let (image, answer) = (fixture.image(), fixture.file("/deep"));
    let root = deep_root(&image.bytes);
    let (mut walker, mut cursor) =
        (Walker::new(root, 168).unwrap(), CursorWalker::new(root, 168).unwrap());
    for block in [answer.nodes[0], answer.nodes[2]] {
        let (right, wrong) =
            (&image.bytes[image.block(block).start..], &image.bytes[image.block(answer.nodes[3])]);
        for result in [walker.supply(&right[..1023]), cursor.supply(&right[..1023])] {
            assert!(matches!(result, Err(Error::Truncated { length: 1024, available: 1023, .. })));
        }
        assert_eq!(
            [walker.supply(wrong), cursor.supply(wrong)].map(|result| damage(result).block()),
            [Some(block); 2]
        );
        assert_eq!([walker.step(), cursor.step()], [Step::Need(block); 2]);
        assert_eq!([walker.supply(right), cursor.supply(right)], [Ok(()), Ok(())]);
    }
    for (result, step) in [(walker.supply(&[]), walker.step()), (cursor.supply(&[]), cursor.step())]
    {
        assert_eq!(result, Err(RequestError::NothingNeeded.into()));
        assert!(matches!(step, Step::Done(run) if Span::from(run) == answer.extents[84]));
    }
}

#[test]
fn while_finding_a_holes_end_a_short_block_is_an_error_and_a_corrupt_one_ends_the_hole() {
    let fixture = Fixture::load("1k");
    let (image, nodes) = (fixture.image(), &fixture.file("/deep").nodes);
    let root = deep_root(&image.bytes);
    let (mut walker, mut cursor) =
        (Walker::new(root, 167).unwrap(), CursorWalker::new(root, 167).unwrap());
    for node in [0, 1, 0] {
        walker.supply(&image.bytes[image.block(nodes[node])]).unwrap();
    }
    for node in [0, 1] {
        cursor.supply(&image.bytes[image.block(nodes[node])]).unwrap();
    }
    assert!(
        [walker.supply(&[]), cursor.supply(&[])]
            .iter()
            .all(|result| matches!(result, Err(Error::Truncated { .. })))
    );
    assert_eq!([walker.step(), cursor.step()], [Step::Need(nodes[2]); 2]);
    assert_eq!([walker.supply(&[0; 1024]), cursor.supply(&[0; 1024])], [Ok(()), Ok(())]);
    assert!(
        [walker.step(), cursor.step()].iter().all(
            |step| matches!(*step, Step::Done(run) if Span::from(run) == Span::hole(167, 168))
        )
    );
}

#[test]
fn tree_can_be_built_from_raw_inode_and_superblock_fields() {
    for (name, path) in [("1k", "/deep"), ("4k-seed", "/five")] {
        let fixture = Fixture::load(name);
        let (number, image) = (fixture.number(path), fixture.image());
        let (superblock, inode) = (&image.bytes[SUPERBLOCK..], &image.bytes[image.inode(number)]);
        let from_uuid = FsSeed::from_uuid(superblock[0x68..0x78].try_into().unwrap());
        let geometry = Geometry::new(image.block_size as u32, get::<4>(superblock, 4)).unwrap();
        let tree = |seed: FsSeed| {
            let checksums = Checksums::Verify(seed.for_inode(number, get::<4>(inode, 0x64) as u32));
            Tree::new(
                Root::new(inode[I_BLOCK..].first_chunk().unwrap(), geometry, checksums),
                &image.bytes[..],
            )
        };
        let seed = if name == "1k" {
            from_uuid
        } else {
            FsSeed::from_stored(get::<4>(superblock, 0x270) as u32)
        };
        assert_eq!(spans(tree(seed).extents()), fixture.file(path).extents);
        assert_eq!(
            tree(from_uuid).lookup(0).is_ok(),
            name == "1k",
            "the UUID changed after the seed was stored"
        );
    }
}
