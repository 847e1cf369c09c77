//! Remote directory walks, lookups and readers, and the cache that remote calls share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use ext4_extents::remote::{Options, RemoteFilesystem};
use ext4_extents::{Error, Filesystem, TableKind};

use super::store::Store;
use super::{assert_answers, describe};
use crate::model::sources::Injected;
use crate::model::{Random, State};
use crate::support::crc32;
use crate::support::fixture::Fixture;

type Item = (Vec<u8>, Result<u32, Error<Injected>>);

async fn walked(fs: &RemoteFilesystem<&Store<'_>>, skipped: &[u8]) -> Vec<Item> {
    let Ok(root) = fs.inode(2).await else { return Vec::new() };
    let (mut walk, mut items) = (fs.walk(&root).unwrap(), Vec::new());
    while let Some(item) = walk.next().await {
        items.push(match item {
            Ok(entry) => (entry.path().to_vec(), Ok(entry.inode().number())),
            Err(error) => (error.path().to_vec(), Err(error.into_cause())),
        });
        if items[items.len() - 1].0 == skipped {
            walk.skip_subtree();
        }
    }
    items
}

#[test]
fn remote_walk_matches_linux_in_few_round_trips() {
    for fixture in ["1k", "converted", "64k", "dirty/fast-commit"].map(Fixture::load) {
        let bytes = fixture.bytes();
        let store = Store::new(&bytes);
        let fs = store.run(RemoteFilesystem::open(&store)).0.unwrap();
        let (items, traffic) = store.run(walked(&fs, b"a/b"));
        let paths =
            items.into_iter().map(|(path, inode)| ([b"/", &*path].concat(), inode.unwrap()));
        let mut expected = fixture.paths;
        expected.retain(|path, _| path != b"/" && !path.starts_with(b"/a/b/"));
        assert_eq!(BTreeMap::from_iter(paths), expected);
        assert!(traffic.rounds <= 16, "{traffic:?}");
    }
}

#[test]
fn remote_walk_of_a_damaged_image_matches_the_blocking_walk() {
    let (fixture, mut random) = (Fixture::load("1k"), Random(5));
    let valid = fixture.image();
    let directories = Vec::from_iter(fixture.files.iter().filter(|(_, file)| file.kind == 'd'));
    for round in 0..24 {
        let (&number, directory) = random.pick(&directories);
        let State::Written(block) = directory.extents[0].state else { panic!() };
        let (mut image, at) = (valid.clone(), 24 + random.below(40) as usize);
        match round % 4 {
            0 => image.bytes.truncate(block as usize * 1024 + at),
            1 => image.bytes[valid.inode(number + 1).start + at] ^= 4,
            2 => image.bytes[block as usize * 1024 + at] ^= 4,
            _ => image.edit_directory(number, block, |bytes| bytes[at] ^= 4),
        }
        let store = Store::new(&image.bytes);
        let fs = store.run(RemoteFilesystem::open(&store)).0.unwrap();
        let remote = store.run(walked(&fs, b"/")).0.into_iter();
        let fs = Filesystem::open(&image.bytes).unwrap();
        let blocking = fs.inode(2).into_iter().flat_map(|root| fs.walk(&root).unwrap());
        let blocking = blocking.map(|item| match item {
            Ok(entry) => (entry.path().to_vec(), describe::<_, ()>(Ok(entry.inode().number()))),
            Err(error) => (error.path().to_vec(), describe::<u32, _>(Err(error.into_cause()))),
        });
        assert!(remote.map(|(path, inode)| (path, describe(inode))).eq(blocking), "round {round}");
    }
}

#[test]
fn remote_walk_reports_a_failed_request_and_continues() {
    let bytes = Fixture::load("1k").bytes();
    let walk = |failing| {
        let mut store = Store::new(&bytes);
        store.failing = failing;
        store.run(async { walked(&RemoteFilesystem::open(&store).await.unwrap(), b"/").await })
    };
    let (whole, traffic) = walk(None);
    for request in 2..traffic.requests {
        let (items, _) = walk(Some(request));
        let (found, failed): (Vec<_>, Vec<_>) = items.iter().partition(|item| item.1.is_ok());
        let is_excused = |path: &[u8]| failed.iter().any(|(lost, _)| path.starts_with(lost));
        assert!(whole.iter().all(|item| found.contains(&item) || is_excused(&item.0)));
        assert!(failed.iter().all(|item| matches!(item.1, Err(Error::Source { .. }))));
    }
}

#[test]
fn remote_walk_loses_nothing_when_its_futures_are_dropped() {
    let bytes = Fixture::load("converted").bytes();
    let store = Store::new(&bytes);
    let fs = RemoteFilesystem::open_with(&store, Options::new().with_cache_limit(0));
    let fs = store.run(fs).0.unwrap();
    let mut walk = fs.walk(&store.run(fs.inode(2)).0.unwrap()).unwrap();
    let mut items = Vec::new();
    loop {
        let dropped = (0..300).find_map(|_| store.run_for(0, walk.next()).0);
        let item = dropped.or_else(|| store.run_for(1, walk.next()).0);
        let Some(item) = item else { continue };
        let Some(entry) = item.map(Result::unwrap) else { break };
        items.push((entry.path().to_vec(), Ok(entry.inode().number())));
    }
    assert!(items == store.run(walked(&fs, b"/")).0);
}

#[test]
fn remote_walk_loses_only_the_inodes_in_an_unreadable_sector() {
    let fixture = Fixture::load("meta-bg");
    let image = fixture.bytes();
    let blocking = Filesystem::open(&image).unwrap();
    let mut tables = blocking.tables().map(Result::unwrap);
    let bad = tables.find(|table| table.kind() == TableKind::InodeTable && table.group() == 30);
    let bad = bad.unwrap().blocks().start * 1024;
    let fetch = |offset: u64, length: usize| {
        let is_bad = (offset..offset + length as u64).contains(&bad);
        std::future::ready(if is_bad { Err(()) } else { Ok(&image[offset as usize..][..length]) })
    };
    let (lost, _) = Store::default().run(async {
        let fs = RemoteFilesystem::open(fetch).await.unwrap();
        let (mut walk, mut lost) = (fs.walk(&fs.inode(2).await.unwrap()).unwrap(), Vec::new());
        while let Some(item) = walk.next().await {
            lost.extend(item.err().map(|error| fixture.paths[&[b"/", error.path()].concat()]));
        }
        lost
    });
    // A group has 8 inodes and a sector holds 2, so group 30's first sector holds inodes 241 and 242.
    assert_eq!(BTreeSet::from_iter(lost), BTreeSet::from([241, 242]));
}

#[test]
#[ignore = "needs e2fsprogs"]
fn large_indirect_mapped_directory_is_not_reported_as_corrupt() {
    let script = format!("mkdir d\n{}", "expand_dir d\n".repeat(6000));
    let scratch =
        crate::support::e2fsprogs::made_with("-t ext2 -N 16 -O ^resize_inode", "8M", &script);
    let bytes = std::fs::read(scratch.0.join("image")).unwrap();
    let store = Store::new(&bytes);
    store.run(async {
        let fs = RemoteFilesystem::open(&store).await.unwrap();
        let entries = fs.entries(&fs.file("/d").await.unwrap()).await.unwrap();
        assert!(entries.len() == 2 && entries.iter().all(Result::is_ok), "{entries:?}");
        assert!(matches!(fs.file("/d/absent").await, Err(Error::Request(_))));
    });
}

#[test]
fn remote_cache_avoids_requesting_a_block_again_across_calls() {
    let fixture = Fixture::load("1k");
    let (bytes, requests) = (fixture.bytes(), Mutex::new(Vec::new()));
    let fetch = |offset: u64, length: usize| {
        requests.lock().unwrap().push(offset / 1024..(offset + length as u64) / 1024);
        std::future::ready(Ok::<_, Injected>(&bytes[offset as usize..][..length]))
    };
    Store::default().run(async {
        let fs = RemoteFilesystem::open(fetch).await.unwrap();
        for (path, &number) in &fixture.paths {
            let inode = fs.file_no_follow(path).await.unwrap();
            assert!(inode.number() == number && fs.metadata(&inode).await.is_ok());
            _ = fs.read_at(&inode, 0, &mut [0; 100]).await;
        }
    });
    let requests = requests.into_inner().unwrap();
    let blocks = BTreeSet::from_iter(requests.iter().cloned().flatten());
    assert!(requests.len() <= blocks.len(), "{} for {} blocks", requests.len(), blocks.len());
}

#[test]
fn remote_child_lookup_and_owned_reader_match_linux() {
    fn storable<T: Send + Sync + 'static>(reader: T) -> T {
        reader
    }
    let fixture = Fixture::load("1k");
    let bytes: Arc<[u8]> = fixture.bytes().into();
    let fetch = move |offset: u64, length: usize| {
        std::future::ready(Ok::<_, Injected>(bytes[offset as usize..][..length].to_vec()))
    };
    Store::default().run(async {
        let fs = Arc::new(RemoteFilesystem::open(fetch).await.unwrap());
        let root = fs.file("/").await.unwrap();
        assert!(matches!(fs.child(&root, "none").await, Err(Error::Request(_))));
        let deep = fs.child(&root, "deep").await.unwrap();
        let reader = storable(fs.owned_reader(&deep).await.unwrap());
        drop(fs);
        let mut bytes = vec![0; deep.size() as usize];
        assert_eq!(reader.read_at(0, &mut bytes).await, Ok(bytes.len()));
        assert_eq!(Some(crc32(&bytes)), fixture.file("/deep").crc32);
    });
}

#[test]
fn a_store_that_answers_short_is_asked_for_the_rest() {
    let fixture = Fixture::load("dirty/data-journal");
    let bytes = fixture.bytes();
    let mut store = Store::new(&bytes);
    store.longest_answer = Some(1500);
    store.run(async {
        assert_answers(&fixture, RemoteFilesystem::open(&store).await.unwrap()).await
    });
}

/// In each case, the store returns a short read and then fails the request for the rest.
#[test]
fn end_of_a_remote_object_is_distinguished_from_a_bad_sector() {
    let fixture = Fixture::load("1k");
    let (bytes, file) = (fixture.bytes(), fixture.file("/small"));
    let crate::model::State::Written(block) = file.extents[0].state else { panic!() };
    let start = block * 1024 + 512;
    for (unreadable, is_end) in
        [(start..u64::MAX, true), (start..start + 4096, false), (start..1 << 40, false)]
    {
        let store = |offset: u64, length: usize| {
            let end =
                if offset < unreadable.start { unreadable.start as usize } else { bytes.len() };
            let rest = (!unreadable.contains(&offset))
                .then(|| &bytes[offset.min(end as u64) as usize..end]);
            std::future::ready(rest.map(|rest| &rest[..length.min(rest.len())]).ok_or(Injected(0)))
        };
        Store::default().run(async {
            let fs = RemoteFilesystem::open(store).await.unwrap();
            let filled = fs.fetch_into(start - 512, &mut [0; 1024]).await;
            assert_eq!(filled.ok(), is_end.then_some(512));
        });
    }
}

#[test]
fn external_journal_is_replayed_remotely() {
    let fixture = Fixture::load("dirty/external-v1");
    let (image, journal) = (fixture.bytes(), Fixture::load("dirty/external-v1.journal").bytes());
    let device = |bytes: Vec<u8>| {
        move |offset: u64, length: usize| {
            let rest = bytes.iter().skip(offset as usize);
            std::future::ready(Ok::<_, Injected>(Vec::from_iter(rest.take(length).copied())))
        }
    };
    Store::default().run(async {
        let (image, journal) = (device(image), device(journal));
        let fs = RemoteFilesystem::open_with_external_journal(image, journal, Options::new());
        assert_answers(&fixture, fs.await.unwrap()).await;
    });
}

#[test]
fn remote_xattrs_match_linux_and_usage_matches_the_blocking_api() {
    for fixture in ["attributes", "attributes-ext3", "meta-bg"].map(Fixture::load) {
        let bytes = fixture.bytes();
        let store = Store::new(&bytes);
        let fs = store.run(RemoteFilesystem::open(&store)).0.unwrap();
        let (usage, traffic) = store.run(fs.usage());
        assert!(
            usage.ok() == Filesystem::open(&bytes).unwrap().usage().ok() && traffic.rounds <= 2
        );
        for (&number, answer) in fixture.files.iter().filter(|(_, file)| file.statx.is_some()) {
            store.run(async {
                let (inode, mut buffer) = (fs.inode(number).await.unwrap(), vec![0; 1 << 16]);
                let listed = fs.attributes(&inode).await.unwrap();
                assert_eq!(listed.len(), answer.attributes.len());
                for (attribute, (name, value)) in
                    listed.into_iter().flatten().zip(&answer.attributes)
                {
                    assert!(fs.read_attribute(&attribute, &mut buffer).await.unwrap() == value);
                    assert_eq!(fs.attribute(&inode, name).await, Ok(Some(attribute)));
                }
            });
        }
    }
}
