//! Recursively walks a remote directory tree.

use core::convert::Infallible;

use super::cache::Miss;
use super::directories::{LONGEST_CHUNK, RemotePosition};
use super::download::Downloader;
use super::operations::Operation;
use super::{AsyncSource, RemoteFilesystem};
use crate::debug::debug_fields;
use crate::error::{Error, RequestError};
use crate::fs::{DirWalkEntry, DirWalkError, Listing, Trail};
use crate::inode::{FileKind, Inode, ParsedInode};

/// How far a directory walk reads ahead. One round of requests downloads the inodes of up to
/// `INODES_AHEAD` upcoming entries, and the next round downloads the first `DIRECTORY_AHEAD` bytes of
/// each directory among them.
const INODES_AHEAD: usize = 256;
const DIRECTORY_AHEAD: u64 = 8 << 10;

/// The async version of [`DirWalk`](crate::DirWalk), from [`RemoteFilesystem::walk`].
#[must_use = "nothing is read until `next` is awaited"]
pub struct RemoteWalk<'a, A> {
    fs: &'a RemoteFilesystem<A>,
    downloader: Downloader<'a, A>,
    trail: Trail<Infallible>,
    /// The entries and position of the directory that is being listed, stored here so that they survive
    /// a dropped future.
    entering: Option<(Listing<Infallible>, RemotePosition)>,
}

debug_fields!(RemoteWalk<'a, A>, |_| {});

impl<A: AsyncSource> RemoteFilesystem<A> {
    /// Walks everything below `directory`, like [`Filesystem::walk`](crate::Filesystem::walk).
    ///
    /// ```
    /// # use ext4_extents::remote::RemoteFilesystem;
    /// # async fn download(offset: u64, length: usize) -> std::io::Result<Vec<u8>> {
    /// #     Ok(std::fs::read("examples/demo.img")?.into_iter().skip(offset as usize).take(length).collect())
    /// # }
    /// # let example = async {
    /// # let fs = RemoteFilesystem::open(|offset, length| download(offset, length)).await?;
    /// let (mut walk, mut count) = (fs.walk(&fs.file("/").await?)?, 0);
    /// while let Some(entry) = walk.next().await {
    ///     count += usize::from(entry?.inode().size() > 0);
    /// }
    /// assert_eq!(count, 5);
    /// # Ok::<(), ext4_extents::Error<std::io::Error>>(()) };
    /// # let mut context = std::task::Context::from_waker(std::task::Waker::noop());
    /// # assert!(matches!(std::pin::pin!(example).poll(&mut context), std::task::Poll::Ready(Ok(()))));
    /// ```
    ///
    /// # Errors
    ///
    /// [`RequestError::NotADirectory`].
    pub fn walk(&self, directory: &Inode<()>) -> Result<RemoteWalk<'_, A>, Error<A::Error>> {
        let (trail, downloader) = (Trail::new(directory.parsed)?, self.downloader());
        Ok(RemoteWalk { fs: self, downloader, trail, entering: None })
    }
}

impl<A: AsyncSource> RemoteWalk<'_, A> {
    /// Returns the next path and its inode. Anything that the source cannot read yields an error, and
    /// the walk continues; an unreadable directory block is reported before that directory's entries.
    /// The method is cancel-safe: dropping the future loses no entry.
    pub async fn next(&mut self) -> Option<Result<DirWalkEntry<()>, DirWalkError<A::Error>>> {
        let outcome = self.step().await?;
        Some(self.trail.item(outcome, ()))
    }

    /// Skips the contents of the directory that was just returned, like
    /// [`DirWalk::skip_subtree`](crate::DirWalk::skip_subtree).
    pub fn skip_subtree(&mut self) {
        self.trail.skip_subtree();
        self.entering.take_if(|_| self.trail.unlisted.is_none());
    }

    async fn step(&mut self) -> Option<Result<Inode<()>, Error<A::Error>>> {
        if let Some(directory) = self.trail.unlisted
            && let Err(error) = self.enter(directory).await
        {
            // After an unreadable directory block, keep the partial listing, so that the next call
            // resumes after that block. After any other error, skip the directory.
            if !error.is_from_source() || self.entering.is_none() {
                (self.trail.unlisted, self.entering) = (None, None);
            }
            return Some(Err(error));
        }
        let next = self.trail.next_number()?;
        let plan = self.fs.run(&mut self.downloader, |op| Ok(self.trail.plan_prefetch(&op.fs)));
        let plan = plan.await.ok().flatten();
        if let Some(inodes) = self.trail.prefetch(plan) {
            self.fs.prefetch(&mut self.downloader, inodes, 2 * LONGEST_CHUNK).await;
        }
        let is_cached =
            self.fs.attempt(&self.downloader, |op| want_ahead(&self.trail, op, 1)).is_ok();
        let failure = if is_cached { None } else { self.fetch().await.err() };
        let mut outcome = None;
        _ = self.fs.attempt(&self.downloader, |op| {
            outcome = self.trail.visit_next(&op.fs, Error::widen);
            Ok(())
        });
        Some(outcome?.map_err(|error| match (error.without_source(), failure) {
            (Ok(error), _) | (Err(_), Some(error)) => error,
            // Should not happen: after a successful fetch, the inode is in the cache.
            (Err(_), None) => RequestError::InodeNotInUse { inode: next }.into(),
        }))
    }

    async fn enter(&mut self, parsed: ParsedInode) -> Result<(), Error<A::Error>> {
        let Self { fs, downloader, trail, entering, .. } = self;
        let (listing, position) = match entering {
            Some(entering) => entering,
            None => {
                let listing = Listing::new(parsed)?;
                entering.insert((listing, fs.start_of(downloader, &Inode::new((), parsed)).await?))
            }
        };
        fs.list(downloader, position, &mut trail.repeats, |entry| {
            listing.add(entry.map(|(entry, block)| (entry.name, entry.link(block))));
        })
        .await?;
        entering.take().into_iter().for_each(|(listing, _)| trail.enter(listing));
        Ok(())
    }

    /// Downloads the next entry's inode, and reads ahead for the entries after it.
    async fn fetch(&mut self) -> Result<(), Error<A::Error>> {
        let Self { fs, downloader, trail, .. } = self;
        downloader.cache.clear_above(2 * LONGEST_CHUNK);
        fs.run(downloader, |op| want_ahead(trail, op, INODES_AHEAD)).await
    }
}

/// Reads the inodes of the next `count` entries, and marks the start of each directory among them for
/// download. Returns an error only if the first inode cannot be read.
fn want_ahead(
    trail: &Trail<Infallible>,
    op: &Operation<'_>,
    count: usize,
) -> Result<(), Error<Miss>> {
    let mut outcome = Ok(());
    for (index, inode) in trail.peek(&op.fs).take(count).enumerate() {
        match inode {
            Ok(inode) if inode.kind() == FileKind::Directory => {
                op.want_contents(&inode.with_source(()), 0..inode.size().min(DIRECTORY_AHEAD));
            }
            Err(error) if index == 0 => outcome = Err(error),
            _ => {}
        }
    }
    outcome
}
