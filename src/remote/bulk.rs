//! Reading many remote files in disk order.

use alloc::vec::Vec;
use core::ops::Range;

use super::download::Downloader;
use super::operations::ROUND_LEN;
use super::{AsyncSource, RemoteFilesystem};
use crate::debug::debug_fields;
use crate::error::Error;
use crate::fs::{Batch, FilePiece, FileQueue, Part};
use crate::inode::Inode;

/// A [`BulkReader`](crate::BulkReader) for a [`RemoteFilesystem`], from
/// [`RemoteFilesystem::bulk_reader`]. It has the merged reads of half its memory limit in flight at once.
/// If a future is dropped, no piece is left out.
#[must_use = "nothing is read until `next_piece` is awaited"]
pub struct RemoteBulkReader<'a, A: AsyncSource, K> {
    fs: &'a RemoteFilesystem<A>,
    downloader: Downloader<'a, A>,
    queue: FileQueue<K, A::Error>,
    batch: Batch<A::Error>,
}

debug_fields!(RemoteBulkReader<'a, A: AsyncSource, K>, |reader| { files: reader.queue.len() });

impl<A: AsyncSource> RemoteFilesystem<A> {
    /// As [`Filesystem::bulk_reader`](crate::Filesystem::bulk_reader). Half of the memory is for the
    /// answers to requests, until they have been copied.
    ///
    /// ```
    /// # use ext4_extents::{PieceData, remote::RemoteFilesystem};
    /// # async fn download(offset: u64, length: usize) -> std::io::Result<Vec<u8>> {
    /// #     Ok(std::fs::read("examples/demo.img")?.into_iter().skip(offset as usize).take(length).collect())
    /// # }
    /// # let example = async {
    /// # let fs = RemoteFilesystem::open(|offset, length| download(offset, length)).await?;
    /// let (mut reader, mut stored) = (fs.bulk_reader(64 << 20), 0);
    /// reader.add(&fs.file("/sparse").await?, "sparse")?;
    /// while let Some(piece) = reader.next_piece().await {
    ///     if let PieceData::Bytes(bytes) = piece.data? {
    ///         stored += bytes.len();
    ///     }
    /// }
    /// assert_eq!(stored, 1024 + 681);
    /// # Ok::<(), ext4_extents::Error<std::io::Error>>(()) };
    /// # let mut context = std::task::Context::from_waker(std::task::Waker::noop());
    /// # assert!(matches!(std::pin::pin!(example).poll(&mut context), std::task::Poll::Ready(Ok(()))));
    /// ```
    pub fn bulk_reader<K>(&self, memory_limit: usize) -> RemoteBulkReader<'_, A, K> {
        let batch = Batch::new(self.geometry(), memory_limit / 2);
        let queue = FileQueue::new(&batch);
        RemoteBulkReader { fs: self, downloader: self.downloader(), queue, batch }
    }
}

impl<A: AsyncSource, K> RemoteBulkReader<'_, A, K> {
    /// As [`BulkReader::keeping_order`](crate::BulkReader::keeping_order).
    pub fn keeping_order(mut self) -> Self {
        self.queue.keeps_order = true;
        self
    }

    /// As [`BulkReader::add`](crate::BulkReader::add).
    ///
    /// # Errors
    ///
    /// As there.
    pub fn add(&mut self, inode: &Inode<()>, key: K) -> Result<(), Error<A::Error>> {
        self.queue.add(inode.parsed, key)
    }

    /// As [`BulkReader::next_piece`](crate::BulkReader::next_piece).
    pub async fn next_piece(&mut self) -> Option<FilePiece<'_, K, A::Error>> {
        if self.batch.is_empty() {
            self.start_batch().await;
        }
        let round_len = self.batch.memory_limit().min(ROUND_LEN);
        self.fs.prefetch(&mut self.downloader, &mut self.batch.buffer, round_len).await;
        while let Some((offset, length)) = self.batch.next_direct_read() {
            let mut bytes = alloc::vec![0; length];
            let count = self.fs.fetch_into(offset, &mut bytes).await;
            bytes.truncate(*count.as_ref().unwrap_or(&0));
            self.batch.accept(count.map(|_| bytes));
        }
        self.queue.take_piece(&mut self.batch)
    }

    /// As [`BulkReader::next_data_ranges`](crate::BulkReader::next_data_ranges).
    pub async fn next_data_ranges(&mut self) -> Vec<Range<u64>> {
        while let Some(room) = self.queue.room_for_next_file() {
            self.map(room).await;
        }
        self.queue.next_data_ranges(&self.batch)
    }

    /// As [`BulkReader::into_device_ranges`](crate::BulkReader::into_device_ranges).
    pub async fn into_device_ranges(mut self) -> Vec<Result<Range<u64>, Error<A::Error>>> {
        let mut ranges = Vec::new();
        while self.queue.skip_batch(&mut self.batch, &mut ranges) {
            self.start_batch().await;
        }
        ranges
    }

    async fn start_batch(&mut self) {
        while let Some(room) = self.queue.room_in_next_batch() {
            self.map(room).await;
        }
        self.batch.start(&mut self.queue.parts);
        // A new downloader has no nodes in memory, and has forgotten which requests failed.
        self.downloader = self.fs.downloader();
    }

    /// Maps the parts before the first node that cannot be downloaded, or else that node's part as lost.
    async fn map(&mut self, room: u64) {
        let (queue, mut first) = (&mut self.queue, (0..0, false));
        self.downloader.cache.clear_above(self.batch.memory_limit());
        let mapped = self.fs.run(&mut self.downloader, |op| {
            let parts = queue.map(&op.fs.source, &mut None, room);
            parts.first().inspect(|part| first = (part.range.clone(), part.is_last));
            let mut parts = parts.into_iter().map(Part::without_source);
            let first = parts.next().transpose()?;
            Ok(Vec::from_iter(first.into_iter().chain(parts.map_while(Result::ok))))
        });
        let mapped = mapped.await;
        self.queue
            .commit(mapped.unwrap_or_else(|cause| [Part::lost(first.0, cause, first.1)].into()));
    }
}
