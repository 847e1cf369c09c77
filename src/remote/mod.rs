//! Reads a filesystem from async code, such as a snapshot in an object store.
//!
//! Supply one async read, as a closure or an [`AsyncSource`], and await the rest. Any runtime will
//! do.
//!
//! ```
//! use ext4_extents::remote::RemoteFilesystem;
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
//! # Ok::<(), ext4_extents::Error<std::io::Error>>(()) };
//! # let mut context = std::task::Context::from_waker(std::task::Waker::noop());
//! # assert!(matches!(std::pin::pin!(example).poll(&mut context), std::task::Poll::Ready(Ok(()))));
//! ```
//!
//! # Round trips
//!
//! A call asks for all that it knows it needs at once, and joins ranges that lie close together.
//!
//! | call | rounds of requests |
//! |---|---|
//! | opening a clean image | 1 |
//! | replaying a journal | a few to find it, then one for each stretch of the log, from 1 MiB up to 16 MiB |
//! | a path | about 2 for each name, and one more for each level of a hash index |
//! | a file's map or runs | the depth of its tree |
//! | a read or a listing | one more than that; a [`RemoteReader`] takes 1 |
//!
//! # Memory
//!
//! Between calls, only the image's first 64 KiB and the journal's table of copies are kept. So
//! calls share no lock, and their futures can be dropped at any point. They are `Send` if the
//! source is `Sync` and its futures and errors are `Send`.
//!
//! While it runs, a call keeps what it has downloaded: the tree nodes or the directory that it
//! needs, and file data or log up to 64 MiB at a time. The gaps between joined ranges can make that
//! up to four times as much.

mod cache;
mod download;
mod filesystem;
mod join;
mod open;
mod operations;
mod options;
mod reader;

pub use filesystem::RemoteFilesystem;
pub use options::Options;
pub use reader::RemoteReader;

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
    /// Return fewer only if the source ends there, and none if it ends before `offset`. Many reads
    /// may be in flight together, and any may be dropped before it completes.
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
