//! Replaying the journal.

mod damaged;
mod differential;
pub mod fast_commits;
mod random_logs;
mod snapshots;

use ext4_extents::journal::{Replay, Replayed};
use ext4_extents::{Filesystem, Source};

use crate::model::journal::{Blocks, Entry, Journal};
use crate::model::sources::Sparse;

const LARGE_READ: usize = 60 << 10;

/// An external journal built by the test model, and a filesystem that consists of only a superblock.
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

    /// Regroups both devices into large chunks, so that [`replay_chunks`] gets many blocks per read.
    fn in_large_reads(&self) -> [Blocks; 2] {
        let size = self.journal.layout.block_size;
        let per_chunk = (LARGE_READ / size) as u64;
        [&self.fs, &self.journal.blocks].map(|blocks| {
            let mut chunks = Blocks::new();
            for (block, bytes) in blocks {
                let chunk = chunks.entry(block / per_chunk).or_insert_with(|| vec![0; LARGE_READ]);
                chunk[(block % per_chunk) as usize * size..][..size].copy_from_slice(bytes);
            }
            chunks
        })
    }

    fn replay_ignoring_checksums(&self) -> Replay<Sparse<'_>> {
        let fs = Filesystem::open_ignoring_checksums(self.journal.layout.source(&self.fs)).unwrap();
        Replay::new(fs).with_external_journal(self.journal.source())
    }
}

fn replay_chunks(devices: &[Blocks; 2]) -> Replay<Sparse<'_>> {
    let [fs, log] =
        devices.each_ref().map(|chunks| Sparse { chunks, chunk_size: LARGE_READ as u64 });
    Replay::new(Filesystem::open(fs).unwrap()).with_external_journal(log)
}

/// Returns a journal entry that writes 1 KiB blocks, given as (block number, byte to fill it with).
fn copies(blocks: &[(u64, u8)]) -> Entry {
    Entry::Copies(blocks.iter().map(|&(home, byte)| (home, vec![byte; 1024])).collect())
}

/// Returns the number and the replayed contents of each block that the journal supersedes.
fn superseded<S: Source<Error: std::fmt::Debug>>(fs: &Filesystem<Replayed<S>>) -> Blocks {
    let size = fs.geometry().block_size();
    let read = |block| {
        let bytes = fs.source().fetch(block * u64::from(size), size as usize).unwrap();
        (block, bytes.as_ref().to_vec())
    };
    fs.source().superseded(..).flatten().map(read).collect()
}

/// Returns the number and first byte of each superseded block, in the form that [`copies`] takes.
fn fills<S: Source<Error: std::fmt::Debug>>(fs: &Filesystem<Replayed<S>>) -> Vec<(u64, u8)> {
    superseded(fs).into_iter().map(|(home, bytes)| (home, bytes[0])).collect()
}
