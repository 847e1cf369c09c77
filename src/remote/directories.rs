//! Searching and listing directories, a stretch at a time.

use alloc::vec::Vec;

use super::cache::Miss;
use super::download::Downloader;
use super::operations::Operation;
use super::{AsyncSource, RemoteFilesystem};
use crate::dir::{Bookmark, DirEntry, Searched, StoredEntry};
use crate::error::Error;
use crate::fs::{Resolver, Way};
use crate::inode::Inode;
use crate::repeat_guard::RepeatGuard;
use crate::volume::ROOT_INODE;

/// A linear search first asks for this much, and then for eight times what it has seen.
const FIRST_STRETCH: u64 = 32 << 10;
pub(super) const LONGEST_STRETCH: u64 = 8 << 20;

#[expect(clippy::missing_errors_doc, reason = "the type's documentation covers every method")]
impl<A: AsyncSource> RemoteFilesystem<A> {
    /// As [`Filesystem::file`](crate::Filesystem::file).
    pub async fn file(&self, path: impl AsRef<[u8]>) -> Result<Inode<()>, Error<A::Error>> {
        self.resolve(path.as_ref(), true).await
    }

    /// As [`Filesystem::file_no_follow`](crate::Filesystem::file_no_follow).
    pub async fn file_no_follow(
        &self,
        path: impl AsRef<[u8]>,
    ) -> Result<Inode<()>, Error<A::Error>> {
        self.resolve(path.as_ref(), false).await
    }

    /// As [`Filesystem::child`](crate::Filesystem::child).
    pub async fn child(
        &self,
        directory: &Inode<()>,
        name: impl AsRef<[u8]>,
    ) -> Result<Inode<()>, Error<A::Error>> {
        let (name, mut searched) = (name.as_ref(), Searched::default());
        self.in_stretches(&mut self.downloader(), directory, FIRST_STRETCH, |op| {
            let found = op.fs.find_child(
                &op.attach(directory),
                name,
                &mut Way::default(),
                Some(&mut searched),
            );
            (found.map(|child| child.with_source(())), searched.bookmark.block)
        })
        .await
    }

    /// As [`Inode::entries`], collected. Damage is an item among the entries that it spares; a
    /// failure of the source fails the whole call. If the directory's blocks repeat, the two may
    /// notice that at different points.
    pub async fn entries(
        &self,
        directory: &Inode<()>,
    ) -> Result<Vec<Result<DirEntry, Error<A::Error>>>, Error<A::Error>> {
        // An error of the caller's type is not held across an `await`, since it may not be `Send`.
        let mut entries = Vec::new();
        // The default guard allows more repeats, which a forged directory could turn into a vast list.
        let repeats = RepeatGuard::for_many_files(self.geometry());
        self.list(
            &mut self.downloader(),
            directory,
            &mut Bookmark { block: None, repeats },
            |entry| {
                entries.push(entry.map(|(entry, _)| DirEntry::new(entry)));
            },
        )
        .await?;
        Ok(entries.into_iter().map(|entry| entry.map_err(Error::widen)).collect())
    }

    /// Shows `visit` each entry with its block, and each damage.
    pub(super) async fn list(
        &self,
        downloader: &mut Downloader<'_, A>,
        directory: &Inode<()>,
        bookmark: &mut Bookmark,
        mut visit: impl FnMut(Result<(&StoredEntry<'_>, u64), Error>),
    ) -> Result<(), Error<A::Error>> {
        self.in_stretches(downloader, directory, LONGEST_STRETCH, |op| {
            let outcome = op.attach(directory).entries().and_then(|mut entries| {
                entries.resume(bookmark);
                let outcome = loop {
                    match entries
                        .visit(|entry, block| visit(Ok((entry, block))))
                        .map(Error::without_source)
                    {
                        Some(Ok(damage)) => visit(Err(damage)),
                        Some(Err(miss)) => break Err(miss),
                        None => break Ok(()),
                    }
                };
                entries.suspend(bookmark);
                outcome
            });
            (outcome, bookmark.block)
        })
        .await
    }

    /// Resolves a name at a time, so that a miss repeats the work for one name only.
    async fn resolve(&self, path: &[u8], follows_last: bool) -> Result<Inode<()>, Error<A::Error>> {
        let (mut resolver, mut downloader) =
            (Resolver::new(path, follows_last)?, self.downloader());
        let mut current =
            self.run(&mut downloader, |op| Ok(op.fs.inode(ROOT_INODE)?.with_source(()))).await?;
        loop {
            let mut searched = Searched::default();
            let step = self.in_stretches(&mut downloader, &current, FIRST_STRETCH, |op| {
                let (mut resolver, mut next) = (resolver.clone(), op.attach(&current));
                let goes_on = resolver.step(&op.fs, &mut next, Some(&mut searched));
                (
                    goes_on.map(|goes_on| goes_on.then(|| (resolver, next.with_source(())))),
                    searched.bookmark.block,
                )
            });
            let Some(next) = step.await? else { return Ok(current) };
            (resolver, current) = next;
            downloader.cache.clear_above(LONGEST_STRETCH);
        }
    }

    /// Repeats `work`, which goes on each time from the block of `directory` that it last missed,
    /// and gives that block with its outcome. What lies before that block need not be held.
    async fn in_stretches<T>(
        &self,
        downloader: &mut Downloader<'_, A>,
        directory: &Inode<()>,
        first_stretch: u64,
        mut work: impl FnMut(&Operation<'_>) -> (Result<T, Error<Miss>>, Option<u32>),
    ) -> Result<T, Error<A::Error>> {
        let mut reached = None;
        loop {
            let before = reached;
            let missing = match self.attempt(downloader, |op| {
                let outcome;
                (outcome, reached) = work(op);
                if let Some(block) = reached.filter(|_| !op.is_complete()) {
                    let start = op.fs.geometry().offset_of(block.into());
                    let length = (8 * start).clamp(first_stretch, LONGEST_STRETCH);
                    op.want_contents(directory, start..directory.size().min(start + length));
                }
                outcome
            }) {
                Ok(outcome) => return outcome,
                Err(missing) => missing,
            };
            if reached > before {
                downloader.cache.clear_above(LONGEST_STRETCH / 2);
            }
            downloader.download(missing).await?;
        }
    }
}
