//! Async backup: lists a directory of an image in a remote store, and maps each file's blocks.

use std::task::{Context, Poll, Waker};

use ext4_extents::remote::RemoteFilesystem;
use ext4_extents::{FileKind, RunKind};

/// Stands in for a ranged request to a remote store.
async fn download(offset: u64, length: usize) -> std::io::Result<Vec<u8>> {
    Ok(include_bytes!("demo.img").iter().skip(offset as usize).take(length).copied().collect())
}

async fn back_up() -> std::io::Result<()> {
    let fs = RemoteFilesystem::open(download).await?;
    for entry in fs.entries(&fs.file("/").await?).await? {
        let entry = entry?;
        let inode = fs.inode_of(&entry).await?;
        if inode.kind() == FileKind::Regular && inode.storage().has_tree() {
            let runs = fs.runs(&inode).await?.into_iter();
            let written = runs.filter(|run| matches!(run.kind(), RunKind::Written { .. }));
            let blocks: u64 = written.map(|run| run.length()).sum();
            println!("/{}: {blocks} blocks to back up", entry.name().escape_ascii());
        }
    }
    Ok(())
}

/// Stands in for an async runtime.
fn main() -> std::io::Result<()> {
    let mut future = std::pin::pin!(back_up());
    loop {
        if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return result;
        }
    }
}
