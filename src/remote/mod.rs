//! Reads a filesystem from async code, such as a snapshot in an object store.
//!
//! Supply one async read, as a closure or an [`AsyncSource`], and await the rest. Any runtime will
//! do.
//!
//! ```
//! use ext4_extents::{RunKind, remote::RemoteFilesystem};
//!
//! # async fn download(offset: u64, length: usize) -> std::io::Result<Vec<u8>> {
//! #     Ok(std::fs::read("examples/demo.img")?.into_iter().skip(offset as usize).take(length).collect())
//! # }
//! # let example = async {
//! let fs = RemoteFilesystem::open(|offset, length| download(offset, length)).await?;
//! let file = fs.file("/sparse").await?;
//! let mut text = [0; 9];
//! fs.read_at(&file, 100_000, &mut text).await?;
//! assert_eq!(&text, b"Bye world");
//! assert_eq!(fs.lookup(&file, 97).await?.kind(), RunKind::Written { physical: 20 });
//! assert_eq!(fs.superblock().await?.inode_size(), 256);
//! # Ok::<(), ext4_extents::Error<std::io::Error>>(()) };
//! # let mut context = std::task::Context::from_waker(std::task::Waker::noop());
//! # assert!(matches!(std::pin::pin!(example).poll(&mut context), std::task::Poll::Ready(Ok(()))));
//! ```
//!
//! Most methods of [`Filesystem`](crate::Filesystem) have async versions with the same names:
//!
//! ```
//! # async fn download(offset: u64, length: usize) -> std::io::Result<Vec<u8>> {
//! #     Ok(std::fs::read("examples/demo.img")?.into_iter().skip(offset as usize).take(length).collect())
//! # }
//! # let example = async {
//! # let fs = ext4_extents::remote::RemoteFilesystem::open(download).await?;
//! let root = fs.file("/").await?;
//! for entry in fs.entries(&root).await? {
//!     assert_eq!(fs.role_of(&fs.inode_of(&entry?).await?), None);
//! }
//! assert_eq!(fs.canonicalize("link").await?, b"/sparse");
//! assert_eq!(fs.file_in(&root, "../link").await?.size(), 100_009);
//! assert_eq!(fs.file_in_no_follow(&root, "../link").await?.size(), 6);
//! # Ok::<(), ext4_extents::Error<std::io::Error>>(()) };
//! # let mut context = std::task::Context::from_waker(std::task::Waker::noop());
//! # assert!(matches!(std::pin::pin!(example).poll(&mut context), std::task::Poll::Ready(Ok(()))));
//! ```
//!
//! # Round trips
//!
//! Each call requests everything that it knows it needs in one *round* of concurrent requests, and
//! merges nearby ranges. [Up to 64](Options::with_max_in_flight) requests are in flight at once, so a
//! round with more requests takes longer than one round trip.
//!
//! | call | rounds of requests |
//! |---|---|
//! | opening a clean image | 1 |
//! | replaying a journal | a few to find it, then 1 for each chunk of it; chunks grow from 1 to 16 MiB |
//! | resolving a path | about 2 for each component, and 1 more for each level of an htree index |
//! | a block lookup, or a file's map or runs | the depth of its extent tree |
//! | reading a file or directory | the depth of its extent tree plus 1; a [`RemoteReader`] takes 1 |
//! | a walk | about 2 for each directory, and in a large one, 1 for each 16 MiB of its inodes |
//! | a [`RemoteBulkReader`] | 1 per half its memory limit or 64 MiB, gaps included, plus tree depth |
//!
//! Rounds that the cache can satisfy cost nothing.
//!
//! # Failures
//!
//! A failed request is retried once. If it fails again, the call requests only the sectors of that range
//! that it needs, so an unneeded bad sector costs only time. Each call tries a needed sector four times
//! before it returns the error. To limit retries across calls, wrap the source in [`BadSectors`].
//!
//! # Memory
//!
//! Between calls, the filesystem keeps the first 64 KiB of the image, the table of journalled blocks and
//! a [cache](Options::with_cache_limit). Futures can be dropped at any point. They are `Send` if the
//! source is `Sync` and its futures and errors are `Send`.
//!
//! A running call holds up to 64 MiB of file data, 16 MiB of the journal, 8 MiB of a directory, or the
//! nodes of one extent tree. The gaps in merged ranges can multiply that by up to four. The call's
//! result is extra, and a walk also keeps the same state as a [`DirWalk`](crate::DirWalk). A call that
//! would hold over 512 MiB of downloads fails with
//! [`TooMuchMetadata`](crate::Unsupported::TooMuchMetadata).

mod bulk;
mod cache;
mod devices;
mod directories;
mod download;
mod filesystem;
mod open;
mod operations;
mod prefetch;
mod reader;
mod walk;

pub use bulk::RemoteBulkReader;
pub use filesystem::RemoteFilesystem;
pub use open::Options;
pub use reader::{OwnedRemoteReader, RemoteReader};
pub use walk::RemoteWalk;

use crate::source::{BadSectorError, BadSectors};

/// Read-only async access to the bytes of a filesystem, by offset from its start.
///
/// The trait is implemented for closures that take an offset and a length and return a future.
pub trait AsyncSource {
    /// The bytes that a read returns.
    type Bytes: AsRef<[u8]>;

    /// The error of a failed read, which reaches the caller unchanged in
    /// [`Error::Source`](crate::Error::Source).
    type Error;

    /// Reads `length` bytes at `offset`. At most 8 MiB are requested at once.
    ///
    /// After a short read, the rest is requested again. Return no bytes only if `offset` is at or past
    /// the end of the source. Many reads may be in flight together, and any may be dropped before it
    /// completes.
    ///
    /// # Over HTTP
    ///
    /// - **Check for status 206.** A server may ignore `Range`, and send the whole object with status
    ///   200. Because this method may return extra bytes, the start of the image would be mistaken for
    ///   the bytes at `offset`, and file data has no checksum to reveal that. `object_store` makes this
    ///   check.
    /// - Return no bytes for status 416, which a server sends for a range that starts at or after the
    ///   end of the object. If you return an error instead, a complete image is still read correctly.
    ///   But a truncated image is then reported as [`Truncated`](crate::Error::Truncated) only by a call
    ///   that has received a short read at the end, and only after a few more requests to rule out a bad
    ///   sector. Other calls return your error.
    fn fetch(
        &self,
        offset: u64,
        length: usize,
    ) -> impl Future<Output = Result<Self::Bytes, Self::Error>>;
}

impl<F, R, B, E> AsyncSource for F
where
    F: Fn(u64, usize) -> R,
    R: Future<Output = Result<B, E>>,
    B: AsRef<[u8]>,
{
    type Bytes = B;
    type Error = E;

    fn fetch(&self, offset: u64, length: usize) -> impl Future<Output = Result<B, E>> {
        self(offset, length)
    }
}

impl<A: AsyncSource> AsyncSource for BadSectors<A> {
    type Bytes = A::Bytes;
    type Error = BadSectorError<A::Error>;

    async fn fetch(&self, offset: u64, length: usize) -> Result<A::Bytes, Self::Error> {
        self.allow(offset, length)?;
        self.learn(offset, length, self.source.fetch(offset, length).await)
    }
}
