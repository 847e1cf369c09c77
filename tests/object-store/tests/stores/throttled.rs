//! Reads clean and dirty images from an `object_store` that takes 10 ms for each request.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use ext4_extents::remote::{AsyncSource, Options, RemoteFilesystem};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use crate::support::fixture::Fixture;

const LATENCY: Duration = Duration::from_millis(10);

/// An async source that reads one object of known size from a store.
struct Object {
    store: Arc<dyn ObjectStore>,
    path: Path,
    size: u64,
}

impl AsyncSource for Object {
    type Bytes = Vec<u8>;
    type Error = object_store::Error;

    async fn fetch(&self, offset: u64, length: usize) -> object_store::Result<Vec<u8>> {
        // A store refuses a range that starts past the object's end.
        let range = offset..self.size.min(offset.saturating_add(length as u64));
        if range.is_empty() {
            return Ok(Vec::new());
        }
        Ok(self.store.get_range(&self.path, range).await?.into())
    }
}

async fn upload(fixture: &Fixture) -> Object {
    let config = ThrottleConfig { wait_get_per_call: LATENCY, ..ThrottleConfig::default() };
    let (store, path) = (ThrottledStore::new(InMemory::new(), config), Path::from("image"));
    let bytes = fixture.bytes();
    let size = bytes.len() as u64;
    store.put(&path, bytes.into()).await.unwrap();
    Object { store: Arc::new(store), path, size }
}

#[tokio::test(flavor = "multi_thread")]
async fn tasks_on_many_threads_read_the_bytes_that_linux_read() {
    for name in ["1k", "converted", "dirty/ordered", "dirty/data-journal", "dirty/ext3"] {
        let fixture = Fixture::load(name);
        let opening = RemoteFilesystem::open_with(
            upload(&fixture).await,
            Options::new().with_max_in_flight(NonZeroUsize::new(8).unwrap()),
        );
        let fs = Arc::new(tokio::spawn(opening).await.unwrap().unwrap());
        assert_eq!(fs.report().transactions() > 0, name.starts_with("dirty"));
        let mut tasks = JoinSet::new();
        for (path, number) in fixture.paths {
            let (fs, answer) = (Arc::clone(&fs), &fixture.files[&number]);
            let Some(expected) = answer.crc32.filter(|_| answer.size < 8 << 20) else { continue };
            tasks.spawn(async move {
                let inode = fs.file_no_follow(&path).await.unwrap();
                let mut bytes = vec![0x55; inode.size() as usize];
                fs.shared_reader(&inode).await.unwrap().read_at(0, &mut bytes).await.unwrap();
                assert_eq!(crate::support::crc32(&bytes), expected, "{}", path.escape_ascii());
            });
        }
        assert!(tasks.join_all().await.len() > 3);
    }
}

/// Tokio's clock is paused, so only the store's latency advances it.
#[tokio::test(start_paused = true)]
async fn a_fragmented_read_waits_once_for_each_level_and_survives_a_timeout() {
    let fixture = Fixture::load("1k");
    let fs = RemoteFilesystem::open(upload(&fixture).await).await.unwrap();
    let inode = fs.file("/deep").await.unwrap();
    let mut bytes = vec![0; inode.size() as usize];
    assert!(timeout(LATENCY * 3 / 2, fs.read_at(&inode, 0, &mut bytes)).await.is_err());

    let start = Instant::now();
    fs.read_at(&inode, 0, &mut bytes).await.unwrap();
    // The read takes three round trips, but the first finished before the timeout and was cached.
    assert_eq!(start.elapsed(), 2 * LATENCY);
    assert_eq!(Some(crate::support::crc32(&bytes)), fixture.file("/deep").crc32);
}
