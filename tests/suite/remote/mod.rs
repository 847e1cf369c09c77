//! The async API returns the same results as Linux, and the same errors as the blocking API.

mod round_trips;
pub mod store;
mod walks;

use ext4_extents::remote::{AsyncSource, Options, RemoteFilesystem};
use ext4_extents::{Error, FileKind, Filesystem, Source, journal};

use self::store::Store;
use crate::model::sources::Injected;
use crate::model::{Random, Span, joined, with_holes};
use crate::support::fixture::Fixture;
use crate::support::{contents, crc32};

async fn assert_answers(
    fixture: &Fixture,
    fs: RemoteFilesystem<impl AsyncSource<Error = Injected>>,
) {
    let mut checked = std::collections::BTreeSet::new();
    for (path, &number) in fixture.paths.iter().filter(|(path, _)| !path.starts_with(b"/crowd/1")) {
        let (inode, answer) = (fs.file_no_follow(path).await.unwrap(), &fixture.files[&number]);
        assert_eq!((inode.number(), inode.size()), (number, answer.size));
        if !checked.insert(number) {
            continue;
        }
        if inode.storage().has_tree() && answer.kind != 'l' {
            let end = answer.size.div_ceil(fs.geometry().block_size().into());
            let runs = fs.runs(&inode).await.unwrap().into_iter().map(Span::from);
            assert_eq!(joined(runs), joined(with_holes(&answer.extents, end)));
            for extent in answer.extents.iter().step_by(50) {
                let run = fs.lookup(&inode, extent.logical as u32).await.unwrap();
                assert_eq!(Span::from(run).state, extent.state);
            }
            let map = fs.extent_map(&inode).await.unwrap();
            assert_eq!(joined(map.extents().map(Span::from)), joined(answer.extents.clone()));
        }
        if let Some(expected) = answer.crc32.filter(|_| answer.size < 1 << 20) {
            let (size, reader) = (answer.size as usize, fs.shared_reader(&inode).await.unwrap());
            let mut bytes = vec![0x55; size + 1];
            let (front, back) = bytes.split_at_mut(size / 3);
            assert_eq!(fs.read_at(&inode, 0, front).await, Ok(size / 3));
            assert_eq!(reader.read_at(size as u64 / 3, back).await, Ok(size - size / 3));
            assert_eq!(crc32(&bytes[..size]), expected, "inode {number}");
        }
        if answer.kind == 'l' && answer.crc32.is_some() {
            assert_eq!(fs.read_link(&inode).await.ok().map(|target| crc32(&target)), answer.crc32);
        }
        if inode.kind() == FileKind::Directory && !inode.is_encrypted() {
            let prefix = [path.strip_suffix(b"/").unwrap_or(path), b"/"].concat();
            let names = fixture.paths.keys().filter_map(|other| other.strip_prefix(&prefix[..]));
            let listed = fs.entries(&inode).await.unwrap();
            let listed: Vec<_> =
                listed.iter().map(|entry| entry.as_ref().unwrap().name()).collect();
            for name in names.filter(|name| !name.is_empty() && !name.contains(&b'/')) {
                assert!(listed.contains(&name), "{}", name.escape_ascii());
            }
        }
    }
}

#[test]
fn remote_reads_of_clean_and_dirty_images_match_linux() {
    for name in [
        "1k",
        "converted",
        "64k",
        "inline-encrypted",
        "dirty/data-journal",
        "dirty/ext3",
        "dirty/fast-commit",
    ] {
        let fixture = Fixture::load(name);
        let bytes = fixture.bytes();
        let store = Store::new(&bytes);
        store.run(assert_answers(&fixture, store.run(RemoteFilesystem::open(&store)).0.unwrap()));
    }
}

const PATHS: [&str; 7] =
    ["/deep", "/triple", "/a/nested", "/a/long", "/a/loop", "/crowd/none", "/"];

type Summary = Vec<String>;

fn describe<T: std::fmt::Debug, E>(result: Result<T, Error<E>>) -> String {
    format!("{:?}", result.map_err(|error| error.map_source(drop)))
}

async fn remote_summary(store: &Store<'_>) -> Result<Summary, Error<Injected>> {
    let (fs, mut summary) = (RemoteFilesystem::open(store).await?, Vec::new());
    for path in PATHS {
        let found = fs.file(path).await;
        summary.push(describe(found.clone()));
        let Ok(inode) = found else { continue };
        summary.push(describe(fs.runs(&inode).await));
        summary.push(describe(fs.metadata(&inode).await));
        let entries = fs.entries(&inode).await;
        summary.push(describe(entries.map(|all| Vec::from_iter(all.into_iter().map(describe)))));
        let mut bytes = vec![0; 300_000];
        summary.push(describe(
            fs.read_at(&inode, 5, &mut bytes).await.map(|end| crc32(&bytes[..end])),
        ));
    }
    Ok(summary)
}

fn blocking_summary(image: &[u8]) -> Result<Summary, Error> {
    let (fs, mut summary) = (journal::open(image)?, Vec::new());
    for path in PATHS {
        summary.push(describe(fs.file(path)));
        let Ok(inode) = fs.file(path) else { continue };
        summary.push(describe(inode.runs().and_then(Iterator::collect::<Result<Vec<_>, _>>)));
        summary.push(describe(inode.metadata()));
        summary.push(describe(inode.entries().map(|all| Vec::from_iter(all.map(describe)))));
        let mut bytes = vec![0; 300_000];
        let read = inode.reader().and_then(|mut reader| reader.read_at(5, &mut bytes));
        summary.push(describe(read.map(|end| crc32(&bytes[..end]))));
    }
    Ok(summary)
}

#[test]
fn damaged_truncated_and_foreign_images_give_the_same_errors_as_the_blocking_api() {
    let mut random = Random(7);
    for fixture in ["1k", "converted"].map(Fixture::load) {
        let valid = fixture.bytes();
        let files = ["/deep", "/triple", "/crowd", "/a", "/"].map(|path| fixture.file(path));
        let starts =
            files.iter().flat_map(|file| &file.extents[..1]).map(|extent| match extent.state {
                crate::model::State::Written(block) => block,
                _ => 1,
            });
        let blocks: Vec<_> =
            files.iter().flat_map(|file| file.nodes.clone()).chain(starts).collect();
        for round in 0..24 {
            let (mut image, start) = (valid.clone(), random.pick(&blocks) * 1024);
            match round {
                0 => image.clear(),
                1 => image[..2048].fill(0),
                2..10 => image.truncate((start + random.below(3) * 300) as usize),
                _ => image[(start + random.below(48)) as usize] ^= 0x81,
            }
            let store = Store::new(&image);
            let (remote, _) = store.run(remote_summary(&store));
            assert_eq!(describe(remote), describe(blocking_summary(&image)), "round {round}");
        }
    }
}

async fn load(store: &Store<'_>) -> Result<Vec<u8>, Error<Injected>> {
    let fs = RemoteFilesystem::open(store).await?;
    let inode = fs.file("/deep").await?;
    let mut bytes = vec![0; inode.size() as usize];
    fs.read_at(&inode, 0, &mut bytes).await?;
    Ok(bytes)
}

#[test]
fn request_that_fails_once_does_not_change_the_result() {
    let bytes = Fixture::load("dirty/ordered").bytes();
    let mut store = Store::new(&bytes);
    let (expected, traffic) = store.run(load(&store));
    assert!(expected.is_ok());
    for request in 0..traffic.requests {
        store.failing = Some(request);
        let (outcome, _) = store.run(load(&store));
        assert!(outcome == expected, "request {request}");
    }
}

#[test]
fn future_can_be_dropped_at_any_round_trip() {
    let bytes = Fixture::load("1k").bytes();
    let expected = contents(&journal::open(&bytes).unwrap().file("/deep").unwrap()).unwrap();
    let store = Store::new(&bytes);
    let opening = RemoteFilesystem::open_with(&store, Options::new().with_cache_limit(0));
    let fs = store.run(opening).0.unwrap();
    let read = || async {
        let mut bytes = vec![0; expected.len()];
        fs.read_at(&fs.file("/deep").await?, 0, &mut bytes).await.map(|_| bytes)
    };
    for rounds in 0..store.run(read()).1.rounds {
        assert!(store.run_for(rounds, read()).0.is_none());
        assert!(store.run(read()).0.unwrap() == expected);
    }
}

#[test]
fn remote_replay_matches_blocking_replay_under_each_option() {
    let valid = Fixture::load("dirty/data-journal").bytes();
    // Corrupt a commit block that replay reaches, rather than a stale one from before the log's start.
    let is_commit = |&at: &usize| valid[at..].starts_with(b"\xC0\x3B\x39\x98\0\0\0\x02");
    let mut corrupted = (0..valid.len()).step_by(1024).filter(is_commit).map(|at| {
        let mut image = valid.clone();
        image[at + 16] ^= 1;
        image
    });
    let damaged = corrupted.find(|image| journal::open(image).is_err()).unwrap();

    let replay = |image| journal::Replay::new(Filesystem::open(image).unwrap());
    for (image, options, expected) in [
        (&valid, Options::new(), replay(&valid).run().unwrap()),
        (&valid, Options::new().skipping_replay(), replay(&valid).skip()),
        (
            &damaged,
            Options::new().stopping_at_damage(),
            replay(&damaged).stopping_at_damage().run().unwrap(),
        ),
    ] {
        let store = Store::new(image);
        let fs = store.run(RemoteFilesystem::open_with(&store, options)).0.unwrap();
        assert_eq!(
            (fs.report(), fs.needs_recovery()),
            (expected.source().report(), expected.needs_recovery())
        );
        assert!(fs.is_marked_clean() && !fs.has_recorded_errors());
        let mut bytes = vec![0; image.len() + 9];
        assert_eq!(store.run(fs.fetch_into(0, &mut bytes)).0, Ok(image.len()));
        assert!(bytes[..image.len()] == *expected.source().fetch(0, image.len()).unwrap().as_ref());
    }
}
