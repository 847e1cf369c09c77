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
//! Most calls of a [`Filesystem`](crate::Filesystem) are here under the same names:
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
//! A call asks for all that it knows it needs at once, and joins ranges that lie close together. It has
//! [up to 64](Options::with_max_in_flight) requests in flight, so a round of more takes longer than one trip.
//!
//! | call | rounds of requests |
//! |---|---|
//! | opening a clean image | 1 |
//! | replaying a journal | a few to find it, then one for each stretch of the log, from 1 MiB up to 16 MiB |
//! | a path | about 2 for each name, and one more for each level of a hash index |
//! | a lookup, or a file's map or runs | the depth of its tree |
//! | a read or a listing | one more than that; a [`RemoteReader`] takes 1 |
//! | a walk | about 2 for each directory, and in a large one, 1 for each 16 MiB of its inodes |
//! | many files, with a [`RemoteBulkReader`] | 1 for each half of its memory limit or 64 MiB, gaps included, and the depth of their trees |
//!
//! Those that the cache can answer cost nothing.
//!
//! # Failures
//!
//! A request that fails is made once more. If it fails again, the call asks for exactly the sectors that it
//! needs of that range, so a bad sector that it does not need costs only time. A needed sector is tried four
//! times in each call before its error is returned. To limit the tries across calls, wrap the source in
//! [`BadSectors`].
//!
//! # Memory
//!
//! Between calls, the image's first 64 KiB, the journal's table of copies and a
//! [cache](Options::with_cache_limit) are kept. Futures can be dropped at any point. They are `Send`
//! if the source is `Sync` and its futures and errors are `Send`.
//!
//! While it runs, a call holds up to 64 MiB of file data, 16 MiB of the log or 8 MiB of a directory,
//! or the nodes of one tree. The gaps between joined ranges can make that up to four times as much.
//! Its result comes on top, and a walk keeps what a [`DirWalk`](crate::DirWalk) does. A call that would hold over 512 MiB of downloads fails with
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
/// A closure from an offset and a length to a future is one too.
pub trait AsyncSource {
    /// What a read returns.
    type Bytes: AsRef<[u8]>;

    /// Why a read failed. It reaches the caller whole, in [`Error::Source`](crate::Error::Source).
    type Error;

    /// Returns `length` bytes from `offset`; at most 8 MiB are asked for at once.
    ///
    /// If it returns fewer, it is asked again for the rest. Return none only if the source has no
    /// byte at `offset`. Many reads may be in flight together, and any may be dropped before it completes.
    ///
    /// # Over HTTP
    ///
    /// - **Check for status 206.** A server may ignore `Range`, and send the whole object with status 200.
    ///   Extra bytes are allowed here, so the start of the image would be taken for the bytes at `offset`,
    ///   and file data has no checksum to show that. `object_store` makes this check.
    /// - Return no bytes for status 416, which answers a range that starts at or after the object's end. If
    ///   you return an error instead, a whole image still reads right. But a truncated one gives
    ///   [`Truncated`](crate::Error::Truncated) only in a call that has had a short answer at the end, and
    ///   after a few more requests to rule out a bad sector. Other calls give your error.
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
