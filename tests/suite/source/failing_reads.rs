//! Makes a source fail at its n-th read, for every n. The caller must get that exact error, or else the
//! same result as without the failure.

use std::fmt::Debug;

use ext4_extents::{Error, ExtentMap, Filesystem, Finding, Geometry, Lost, Root, ScanError, Tree};

use crate::model::sources::{Injected, Watched};
use crate::model::{LOGICAL_END, Span, lookup, put, with_holes};
use crate::support::fixture::Fixture;
use crate::support::read;

type Flaky<'a> = Watched<&'a [u8]>;

fn assert_every_failure_surfaces<T: Debug>(
    bytes: &[u8],
    work: impl Fn(&Filesystem<&Flaky<'_>>) -> Result<T, Error<Injected>>,
) {
    let attempt = |source: &Flaky<'_>| work(&Filesystem::open(source)?);
    let reliable = Watched::new(bytes);
    let expected = format!("{:?}", attempt(&reliable));
    assert!(expected.starts_with("Ok"));
    for (n, read) in reliable.take_reads().into_iter().enumerate() {
        match attempt(&Watched::failing_at(bytes, n)) {
            Err(Error::Source { offset, length, source, .. }) => {
                assert_eq!(((offset, length), source), (read, Injected(n)))
            }
            other => assert_eq!(format!("{other:?}"), expected, "read {n} failed"),
        }
    }
}

#[test]
fn every_operation_propagates_a_source_error() {
    for name in ["1k", "converted", "inline-encrypted"] {
        let bytes = Fixture::load(name).bytes();
        assert_every_failure_surfaces(&bytes, |fs| fs.file("/deep")?.tree()?.lookup(335));
        assert_every_failure_surfaces(&bytes, |fs| {
            fs.file("/triple")?.runs()?.collect::<Result<Vec<_>, _>>()
        });
        assert_every_failure_surfaces(&bytes, |fs| {
            fs.file("/deep")?.tree()?.byte_runs(9..).collect::<Result<Vec<_>, _>>()
        });
        assert_every_failure_surfaces(&bytes, |fs| ExtentMap::new(&fs.file("/deep")?.tree()?));
        assert_every_failure_surfaces(&bytes, |fs| fs.file("/triple")?.next_data(1 << 20));
        assert_every_failure_surfaces(&bytes, |fs| {
            fs.file("/deep")?
                .runs()?
                .salvage()
                .collect::<Result<Vec<_>, _>>()
                .map_err(Lost::into_cause)
        });
        assert_every_failure_surfaces(&bytes, |fs| {
            fs.file("/deep")?
                .tree()?
                .nodes()
                .collect::<Result<Vec<_>, _>>()
                .map_err(Lost::into_cause)
        });
        assert_every_failure_surfaces(&bytes, |fs| {
            match fs.file("/deep")?.tree()?.check().next() {
                Some(Finding::Unreadable(lost)) => Err(lost.into_cause()),
                other => Ok(other),
            }
        });
        assert_every_failure_surfaces(&bytes, |fs| {
            fs.inodes().try_for_each(|inode| inode.map(drop)).map_err(ScanError::into_cause)
        });
        assert_every_failure_surfaces(&bytes, |fs| {
            fs.file("/a/b")?.entries()?.collect::<Result<Vec<_>, _>>()
        });
        assert_every_failure_surfaces(&bytes, |fs| {
            Ok([read(fs, "/a/nested")?, read(fs, "/a/60")?, read(fs, "/five")?])
        });
    }
}

#[test]
fn a_run_ends_at_an_unreadable_node() {
    // The twelve direct pointers, and the indirect block 5, make one run.
    let (mut root, mut device) = ([0; 60], vec![0; 6 << 10]);
    (0..12).for_each(|slot| put::<4>(&mut root, 4 * slot, 100 + slot as u64));
    put::<4>(&mut root, 4 * 12, 5);
    put::<4>(&mut device, 5 << 10, 112);
    let root = Root::indirect(&root, Geometry::new(1024, 400).unwrap());
    assert_eq!(Tree::new(root, &device).lookup(0).unwrap().length(), 13);

    let sources = [(); 2].map(|()| Watched::failing_at(&device, 0));
    let [runs, extents] = sources.each_ref().map(|source| Tree::new(root, source));
    for items in [Vec::from_iter(runs.runs()), Vec::from_iter(extents.extents())] {
        assert!(
            matches!(items[..], [Ok(run), Err(Error::Source { .. })] if run.length() == 12),
            "{items:?}"
        );
    }
}

#[test]
fn cursor_stays_correct_after_a_failed_read() {
    let fixture = Fixture::load("1k");
    let (bytes, runs) = (fixture.bytes(), with_holes(&fixture.file("/deep").extents, LOGICAL_END));
    let root = Filesystem::open(&bytes).unwrap().file("/deep").unwrap().tree().unwrap().root();
    let blocks = [0, 167, 168, 600, 335, 2, 698, 699, 400];
    let reliable = Watched::new(&bytes);
    let mut cursor = Tree::new(root, &reliable).cursor();
    assert!(blocks.iter().all(|&block| cursor.lookup(block).is_ok()));

    for n in 0..reliable.take_reads().len() {
        let source = Watched::failing_at(&bytes, n);
        let (mut cursor, mut errors) = (Tree::new(root, &source).cursor(), Vec::new());
        for block in blocks.into_iter().chain(blocks) {
            match cursor.lookup(block) {
                Ok(run) => assert_eq!(Span::from(run), lookup(&runs, block)),
                Err(error) => errors.push(error),
            }
        }
        assert!(
            // A read that only looks for the end of a hole may fail without an error.
            errors.is_empty()
                || matches!(errors[..], [Error::Source { source, .. }] if source == Injected(n)),
            "{errors:?}"
        );
    }
}

#[test]
fn inode_scan_continues_after_a_failed_read_and_reports_what_it_skipped() {
    let fixture = Fixture::load("1k");
    let bytes = fixture.bytes();
    for n in 1..8 {
        let fs = Filesystem::open(Watched::failing_at(&bytes, n)).unwrap();
        let (inodes, errors): (Vec<_>, Vec<_>) = fs.inodes().partition(Result::is_ok);
        let errors = Vec::from_iter(errors.into_iter().filter_map(Result::err));
        assert!(errors.len() <= 1, "{errors:?}");
        let is_lost = |number| {
            errors.iter().any(|error| !error.is_bitmap_only() && error.inodes().contains(number))
        };
        for number in fixture.in_use.iter().filter(|number| !is_lost(number)) {
            assert!(inodes.iter().flatten().any(|inode| inode.number() == *number));
        }
    }
}
