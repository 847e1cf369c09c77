//! Replaying the journal.

mod damaged;
mod differential;
mod fast_commit_area;
pub mod fast_commits;
mod random_logs;
mod snapshots;

use ext4_extents::journal::{Replay, Replayed};
use ext4_extents::{Filesystem, Source};

use crate::model::journal::{Blocks, Entry, Journal};
use crate::model::sources::Sparse;

/// A journal from the model, with a filesystem that is no more than a superblock.
struct Devices {
    journal: Journal,
    fs: Blocks,
}

impl Devices {
    fn new(layout: crate::model::journal::Layout) -> Self {
        Self { journal: Journal::new(layout), fs: layout.filesystem(layout.fs_block_count()) }
    }

    fn replay(&self) -> Replay<Sparse<'_>> {
        let fs = Filesystem::open(self.journal.layout.source(&self.fs)).unwrap();
        Replay::new(fs).with_external_journal(self.journal.source())
    }

    fn replay_ignoring_checksums(&self) -> Replay<Sparse<'_>> {
        let fs = Filesystem::open_ignoring_checksums(self.journal.layout.source(&self.fs)).unwrap();
        Replay::new(fs).with_external_journal(self.journal.source())
    }
}

/// Copies of 1 KiB blocks, each filled with one byte.
fn copies(blocks: &[(u64, u8)]) -> Entry {
    Entry::Copies(blocks.iter().map(|&(home, byte)| (home, vec![byte; 1024])).collect())
}

/// The blocks that the view calls superseded, as it reads them.
fn superseded<S: Source<Error: std::fmt::Debug>>(fs: &Filesystem<Replayed<S>>) -> Blocks {
    let size = fs.geometry().block_size();
    let read = |block| {
        let bytes = fs.source().fetch(block * u64::from(size), size as usize).unwrap();
        (block, bytes.as_ref().to_vec())
    };
    fs.source().superseded(..).flatten().map(read).collect()
}

/// The same for blocks from [`copies`].
fn fills<S: Source<Error: std::fmt::Debug>>(fs: &Filesystem<Replayed<S>>) -> Vec<(u64, u8)> {
    superseded(fs).into_iter().map(|(home, bytes)| (home, bytes[0])).collect()
}
