//! A backup tool's use: maps files from an async remote store, on several threads.
//!
//! A tree is walked by hand, awaiting each node. The few reads that lead to a tree go through a
//! cache whose error says what is missing, and are tried again once that has been fetched.

use std::collections::HashMap;
use std::sync::{Arc, RwLock};
use std::task::{Context, Poll, Waker};

use ext4_extents::{CursorWalker, Error, Filesystem, Root, Run, RunKind, Source, Step};

type Outcome<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Stands in for a ranged request to a remote store.
async fn download(offset: u64, length: usize) -> std::io::Result<Arc<[u8]>> {
    let image = include_bytes!("demo.img");
    Ok(image.iter().skip(offset as usize).take(length).copied().collect())
}

/// Bytes by offset and length.
type Ranges = HashMap<(u64, usize), Arc<[u8]>>;

#[derive(Default)]
struct Cache(RwLock<Ranges>);

#[derive(Debug, thiserror::Error)]
#[error("not in the cache")]
struct Miss;

impl Source for Cache {
    type Bytes = Arc<[u8]>;
    type Error = Miss;

    fn fetch(&self, offset: u64, length: usize) -> Result<Arc<[u8]>, Miss> {
        self.0.read().unwrap().get(&(offset, length)).cloned().ok_or(Miss)
    }
}

async fn find(cache: &Cache, path: &str) -> Outcome<Root> {
    loop {
        match Filesystem::open(cache).and_then(|fs| Ok(fs.file(path)?.tree()?.root())) {
            Err(Error::Source { offset, length, .. }) => {
                let bytes = download(offset, length).await?;
                cache.0.write().unwrap().insert((offset, length), bytes);
            }
            outcome => return Ok(outcome?),
        }
    }
}

async fn runs_to_back_up(cache: &Cache, path: &str) -> Outcome<Vec<Run>> {
    let root = find(cache, path).await?;
    let block_size = root.geometry().block_size();
    let (mut walker, mut runs) = (CursorWalker::new(root, 0)?, Vec::new());
    loop {
        match walker.step() {
            Step::Need(block) => walker
                .supply(download(block * u64::from(block_size), block_size as usize).await?)?,
            Step::Done(run) => {
                runs.extend(matches!(run.kind(), RunKind::Written { .. }).then_some(run));
                let Some(next) = run.next_logical() else { return Ok(runs) };
                walker.seek(next);
            }
        }
    }
}

fn main() -> Outcome<()> {
    let cache = Cache::default();
    std::thread::scope(|scope| {
        let tasks = ["/sparse", "/preallocated", "/deep"].map(|path| {
            let future = runs_to_back_up(&cache, path);
            (path, scope.spawn(|| block_on(future)))
        });
        for (path, task) in tasks {
            let runs = task.join().expect("a task does not panic")?;
            println!("{path}: {} blocks to back up", runs.iter().map(Run::length).sum::<u64>());
        }
        Ok(())
    })
}

/// Stands in for an async runtime.
fn block_on<T>(future: impl Future<Output = T> + Send) -> T {
    let mut future = std::pin::pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return output;
        }
    }
}
