//! Reads many remote files in disk order.

use alloc::vec::Vec;
use core::ops::Range;

use super::cache::Miss;
use super::download::Downloader;
use super::operations::ROUND_LEN;
use super::{AsyncSource, RemoteFilesystem};
use crate::debug::debug_fields;
use crate::error::Error;
use crate::fs::{Batch, FilePiece, FileQueue, Part};
use crate::inode::Inode;
use crate::journal::ReplayedBytes;
use crate::source::{Source, fetch_some};
use crate::tree::Salvage;

/// The async version of [`BulkReader`](crate::BulkReader), from [`RemoteFilesystem::bulk_reader`]. Each
/// round of requests downloads up to half of the memory limit, and at most 64 MiB. The reader is
/// cancel-safe: dropping a future loses no piece.
#[must_use = "nothing is read until `next_piece` is awaited"]
pub struct RemoteBulkReader<'a, A: AsyncSource, K> {
    fs: &'a RemoteFilesystem<A>,
    downloader: Downloader<'a, A>,
    queue: FileQueue<K, A::Error>,
    batch: Batch<A::Error>,
    /// The extent iterator of the file whose extents have been listed only in part, if any. It is
    /// resumed, not recreated, because it holds the state that detects a corrupt tree with repeated
    /// blocks.
    runs: Option<Salvage<Detached>>,
}

debug_fields!(RemoteBulkReader<'a, A: AsyncSource, K>, |reader| { files: reader.queue.len() });

impl<A: AsyncSource> RemoteFilesystem<A> {
    /// Creates a reader of many files in disk order, like
    /// [`Filesystem::bulk_reader`](crate::Filesystem::bulk_reader). Half of `memory_limit` is set aside
    /// for responses that have not been copied into the reader's buffer yet.
    ///
    /// ```
    /// # use ext4_extents::{PieceData, remote::RemoteFilesystem};
    /// # async fn download(offset: u64, length: usize) -> std::io::Result<Vec<u8>> {
    /// #     Ok(std::fs::read("examples/demo.img")?.into_iter().skip(offset as usize).take(length).collect())
    /// # }
    /// # let example = async {
    /// # let fs = RemoteFilesystem::open(|offset, length| download(offset, length)).await?;
    /// let (mut reader, mut stored) = (fs.bulk_reader(64 << 20).with_widest_gap(1 << 20), 0);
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
        RemoteBulkReader { fs: self, downloader: self.downloader(), queue, batch, runs: None }
    }
}

impl<A: AsyncSource, K> RemoteBulkReader<'_, A, K> {
    /// Returns files in the order in which they are added. See
    /// [`BulkReader::keeping_order`](crate::BulkReader::keeping_order).
    pub fn keeping_order(mut self) -> Self {
        self.queue.keeps_order = true;
        self
    }

    /// Sets the widest gap that a merged read may span, like
    /// [`BulkReader::with_widest_gap`](crate::BulkReader::with_widest_gap). Ranges up to three blocks
    /// apart share a request regardless.
    pub fn with_widest_gap(mut self, bytes: u64) -> Self {
        self.batch.widest_gap = bytes;
        self
    }

    /// Queues a file for reading, like [`BulkReader::add`](crate::BulkReader::add).
    ///
    /// # Errors
    ///
    /// If the inode is encrypted, or is a directory or a special file.
    pub fn add(&mut self, inode: &Inode<()>, key: K) -> Result<(), Error<A::Error>> {
        self.queue.add(inode.parsed, key)
    }

    /// Returns the next piece of file data, like
    /// [`BulkReader::next_piece`](crate::BulkReader::next_piece).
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

    /// Returns the ranges that hold data in the rest of the next piece's file, like
    /// [`BulkReader::next_data_ranges`](crate::BulkReader::next_data_ranges).
    pub async fn next_data_ranges(&mut self) -> Vec<Range<u64>> {
        while let Some(room) = self.queue.room_for_next_file() {
            self.map(room).await;
        }
        self.queue.next_data_ranges(&self.batch)
    }

    /// Lists the byte ranges of the source that the reader would read, like
    /// [`BulkReader::into_device_ranges`](crate::BulkReader::into_device_ranges).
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
        self.queue.start_batch(&mut self.batch);
        // Replace the downloader, to free the cached tree nodes and forget which requests failed.
        self.downloader = self.fs.downloader();
    }

    /// Looks up where the next ranges of the queued files are stored on disk, and commits each range to
    /// the queue as a [`Part`]. Stops when the parts' memory cost reaches `room` bytes.
    ///
    /// If the extent tree node for a part could not be downloaded, the node is requested once more to
    /// get the source's own error. If that request succeeds, the mapping restarts. Each file's parts are
    /// committed in the same step as `self.runs`, the extent iterator's position after them, so the two
    /// stay consistent even if this future is dropped.
    async fn map(&mut self, room: u64) {
        let Self { fs, downloader, queue, batch, runs } = self;
        downloader.cache.clear_above(batch.memory_limit() / 2);
        let mut has_committed = false;
        'again: while !has_committed {
            let mut first = (0..0, false);
            let mapped = fs.run(downloader, |op| {
                let mut runs = runs.clone().map(|runs| runs.with_source(&op.fs.source));
                let parts = queue.map(&op.fs.source, &mut runs, room);
                parts.first().inspect(|part| first = (part.range.clone(), part.is_last));
                Ok((parts, runs.map(|runs| runs.with_source(Detached))))
            });
            let (parts, end) = match mapped.await {
                Ok(mapped) => mapped,
                Err(cause) => {
                    *runs = None;
                    return queue.commit([Part::lost(first.0, cause, first.1)]);
                }
            };
            let mut of_one_file = Vec::new();
            for part in parts {
                let (range, is_last) = (part.range.clone(), part.is_last);
                let converted = part.without_source().map(|part| of_one_file.push(part));
                if let Err(Error::Source { offset, length, .. }) = converted {
                    let retry = fs
                        .run(downloader, |op| fetch_some(&op.fs.source, offset, length).map(drop));
                    let Err(cause) = retry.await else {
                        // The retry succeeded, so this failure was transient. The other recorded
                        // failures may have been too, so forget them all.
                        (downloader.cache.failed, downloader.cache.suspect) = Default::default();
                        continue 'again;
                    };
                    of_one_file.push(Part::lost(range, cause, is_last));
                }
                if is_last {
                    queue.commit(of_one_file.drain(..));
                    (*runs, has_committed) = (None, true);
                }
            }
            *runs = end;
            return queue.commit(of_one_file);
        }
    }
}

/// A placeholder source that always fails. The real source borrows the download cache, and so cannot be
/// kept across an `await`. A stored extent iterator holds this one instead, until it is resumed.
#[derive(Clone)]
struct Detached;

impl Source for Detached {
    type Bytes = ReplayedBytes<Vec<u8>>;
    type Error = Miss;

    fn fetch(&self, _: u64, _: usize) -> Result<Self::Bytes, Miss> {
        Err(Miss)
    }
}
