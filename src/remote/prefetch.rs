//! Performs the merged reads of a [`Prefetch`] as concurrent requests.

use alloc::vec::Vec;

use super::download::Downloader;
use super::{AsyncSource, RemoteFilesystem};
use crate::ranges::chunks;
use crate::source::{Prefetch, Source};

/// The length of the chunks in which a failed prefetch request is retried.
const CHUNK_LEN: u64 = 64 << 10;

impl<A: AsyncSource> RemoteFilesystem<A> {
    /// Downloads all the reads that the prefetch buffer `store` has planned, up to `round_len` bytes at
    /// a time, and loads them into it. If the future is dropped, incomplete reads stay pending.
    pub(super) async fn prefetch(
        &self,
        downloader: &mut Downloader<'_, A>,
        store: &mut impl Prefetch,
        round_len: u64,
    ) {
        while !store.pending_reads().is_empty() {
            let mut total = 0;
            let fitting = store.pending_reads().iter().take_while(|read| {
                let is_first = total == 0;
                total += read.end - read.start;
                is_first || total <= round_len
            });
            let reads = Vec::from_iter(fitting.cloned());
            let in_chunks = || reads.iter().flat_map(|read| chunks(read.clone(), CHUNK_LEN));
            let download = self.run(downloader, |op| {
                for read in &reads {
                    op.want(read.start, (read.end - read.start) as usize);
                }
                // `want` is only a hint, and skips the ranges of failed requests. Once all else has
                // arrived, `fetch` each chunk, which marks its missing bytes as required. They are then
                // requested again a chunk at a time, so a bad sector fails only one chunk.
                if op.is_complete() && op.has_failed_requests() {
                    for chunk in in_chunks() {
                        _ = op.fs.source.fetch(chunk.start, (chunk.end - chunk.start) as usize);
                    }
                }
                Ok(())
            });
            _ = download.await;
            _ = self.attempt(downloader, |op| {
                in_chunks().for_each(|chunk| store.load(&op.fs.source, chunk));
                Ok(())
            });
            store.pending_reads().drain(..reads.len());
            downloader.cache.clear_above(0);
        }
    }
}
