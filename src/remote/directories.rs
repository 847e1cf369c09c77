//! Searches and lists remote directories, downloading them one chunk at a time.

use alloc::vec::Vec;

use super::cache::Miss;
use super::download::Downloader;
use super::operations::Operation;
use super::{AsyncSource, RemoteFilesystem};
use crate::dir::{DirEntry, DirPosition, Link, NameSearch, StoredEntry};
use crate::error::Error;
use crate::fs::{CanonicalPath, Resolver};
use crate::inode::Inode;
use crate::journal::ReplayedBytes;
use crate::repeat_guard::RepeatGuard;
use crate::volume::ROOT_INODE;

/// The length of the first chunk that a linear directory search downloads. Each later chunk is eight
/// times the length searched so far, up to `LONGEST_CHUNK`.
const FIRST_CHUNK: u64 = 32 << 10;
pub(super) const LONGEST_CHUNK: u64 = 8 << 20;

pub(super) type RemotePosition = DirPosition<ReplayedBytes<Vec<u8>>>;

#[expect(clippy::missing_errors_doc, reason = "the type's documentation covers every method")]
impl<A: AsyncSource> RemoteFilesystem<A> {
    /// Returns the inode at `path`, following symbolic links, like
    /// [`Filesystem::file`](crate::Filesystem::file).
    pub async fn file(&self, path: impl AsRef<[u8]>) -> Result<Inode<()>, Error<A::Error>> {
        self.resolve(&mut Resolver::new(ROOT_INODE, path.as_ref(), true), |_| ()).await
    }

    /// Returns the inode at `path` without following a final symbolic link, like
    /// [`Filesystem::file_no_follow`](crate::Filesystem::file_no_follow).
    pub async fn file_no_follow(
        &self,
        path: impl AsRef<[u8]>,
    ) -> Result<Inode<()>, Error<A::Error>> {
        self.resolve(&mut Resolver::new(ROOT_INODE, path.as_ref(), false), |_| ()).await
    }

    /// Resolves `path` with `root` as the root directory, like
    /// [`Filesystem::file_in`](crate::Filesystem::file_in).
    pub async fn file_in(
        &self,
        root: &Inode<()>,
        path: impl AsRef<[u8]>,
    ) -> Result<Inode<()>, Error<A::Error>> {
        self.resolve(&mut Resolver::new(root.number(), path.as_ref(), true), |_| ()).await
    }

    /// Resolves `path` with `root` as the root directory, without following a final symbolic link, like
    /// [`Filesystem::file_in_no_follow`](crate::Filesystem::file_in_no_follow).
    pub async fn file_in_no_follow(
        &self,
        root: &Inode<()>,
        path: impl AsRef<[u8]>,
    ) -> Result<Inode<()>, Error<A::Error>> {
        self.resolve(&mut Resolver::new(root.number(), path.as_ref(), false), |_| ()).await
    }

    /// Returns the absolute path without symbolic links, `.` or `..`, like
    /// [`Filesystem::canonicalize`](crate::Filesystem::canonicalize).
    pub async fn canonicalize(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>, Error<A::Error>> {
        let mut resolver = Resolver::new(ROOT_INODE, path.as_ref(), true);
        let mut canonical = CanonicalPath::default();
        let kind = self.resolve(&mut resolver, |resolver| canonical.push(resolver)).await?.kind();
        Ok(canonical.finish(&resolver, kind))
    }

    /// Reads the inode that a directory entry refers to, like
    /// [`Filesystem::inode_of`](crate::Filesystem::inode_of).
    pub async fn inode_of(&self, entry: &DirEntry) -> Result<Inode<()>, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| Ok(op.fs.inode_of(entry)?.with_source(()))).await
    }

    /// Looks up `name` in `directory`, like [`Filesystem::child`](crate::Filesystem::child).
    pub async fn child(
        &self,
        directory: &Inode<()>,
        name: impl AsRef<[u8]>,
    ) -> Result<Inode<()>, Error<A::Error>> {
        let (name, mut downloader) = (name.as_ref(), self.downloader());
        let link = self.find_entry(&mut downloader, directory, name).await?;
        self.run(&mut downloader, |op| {
            Ok(op.fs.child_at(link, directory.number(), name)?.with_source(()))
        })
        .await
    }

    /// Lists a directory, like [`Inode::entries`], but into a `Vec`.
    ///
    /// Corruption appears as `Err` items among the intact entries. An error from the source fails the
    /// whole call, whereas a [`walk`](Self::walk) continues after it. If a corrupt directory maps the
    /// same blocks repeatedly, this method and the blocking one may detect that at different points.
    pub async fn entries(
        &self,
        directory: &Inode<()>,
    ) -> Result<Vec<Result<DirEntry, Error<A::Error>>>, Error<A::Error>> {
        // The source's error type may not be `Send`, so this list, held across an `await`, must not
        // contain it.
        let mut entries = Vec::new();
        // The guard detects a corrupt directory that maps the same blocks repeatedly. Use the stricter
        // kind: `for_one_walk` allows more repeats, with which a crafted directory could produce a huge
        // list.
        let (mut guard, mut downloader) =
            (RepeatGuard::for_many_files(self.geometry()), self.downloader());
        let mut position = self.start_of(&mut downloader, directory).await?;
        self.list(&mut downloader, &mut position, &mut guard, |entry| {
            entries
                .push(entry.map(|(entry, block)| DirEntry::new(entry, directory.number(), block)));
        })
        .await?;
        Ok(entries.into_iter().map(|entry| entry.map_err(Error::widen)).collect())
    }

    pub(super) async fn start_of(
        &self,
        downloader: &mut Downloader<'_, A>,
        directory: &Inode<()>,
    ) -> Result<RemotePosition, Error<A::Error>> {
        self.run(downloader, |op| DirPosition::new(&op.attach(directory))).await
    }

    /// Calls `visit` with each directory entry from `position` on and its block number, and with each
    /// corruption error. If the source fails, the next call resumes after the unreadable block.
    pub(super) async fn list(
        &self,
        downloader: &mut Downloader<'_, A>,
        position: &mut RemotePosition,
        guard: &mut RepeatGuard,
        mut visit: impl FnMut(Result<(&StoredEntry<'_>, u64), Error>),
    ) -> Result<(), Error<A::Error>> {
        self.in_chunks(downloader, position, LONGEST_CHUNK, |position, op| {
            while let Some(error) =
                position.visit(&op.fs.source, guard, |entry, block| visit(Ok((entry, block))))
            {
                visit(Err(error.without_source()?));
            }
            Ok(())
        })
        .await
    }

    /// Resolves a whole path; the async version of [`Resolver::run`]. Each step is retried separately,
    /// so a cache miss repeats the work for only one path component.
    async fn resolve(
        &self,
        resolver: &mut Resolver<'_>,
        mut before_search: impl FnMut(&Resolver<'_>),
    ) -> Result<Inode<()>, Error<A::Error>> {
        let mut downloader = self.downloader();
        let mut current =
            self.run(&mut downloader, |op| Ok(resolver.start(&op.fs)?.with_source(()))).await?;
        loop {
            let advance = self.run(&mut downloader, |op| {
                let (mut resolver, mut next) = (resolver.clone(), op.attach(&current));
                Ok((resolver.find_next_name(&op.fs, &mut next)?, resolver, next.with_source(())))
            });
            let has_name;
            (has_name, *resolver, current) = advance.await?;
            if !has_name {
                return Ok(current);
            }
            before_search(resolver);
            let link = self.find_entry(&mut downloader, &current, resolver.name()).await?;
            let follow = self.run(&mut downloader, |op| {
                let mut next = op.attach(&current);
                resolver.follow(&op.fs, &mut next, link).map(|()| next.with_source(()))
            });
            current = follow.await?;
            downloader.cache.clear_above(LONGEST_CHUNK);
        }
    }

    async fn find_entry(
        &self,
        downloader: &mut Downloader<'_, A>,
        directory: &Inode<()>,
        name: &[u8],
    ) -> Result<Link, Error<A::Error>> {
        let superblock = &self.opened.superblock;
        let mut search = NameSearch::new(directory, name, superblock)?;
        let indexed =
            self.run(downloader, |op| search.through_htree(&op.attach(directory), superblock));
        if let Some(link) = indexed.await? {
            return Ok(link);
        }
        // The name may be stored after an unreadable block, so the search skips such blocks. The
        // source's error may not be `Send` and cannot be kept, so if the name is then not found, a
        // second search stops at the first failure and returns its error.
        let (mut skips_failures, mut has_skipped) = (true, false);
        let (mut position, mut guard) =
            (self.start_of(downloader, directory).await?, RepeatGuard::for_one_walk());
        loop {
            let searched =
                self.in_chunks(downloader, &mut position, FIRST_CHUNK, |position, op| {
                    search.onward_from(position, &op.fs.source, &mut guard)
                });
            match searched.await {
                Err(error) if skips_failures && error.is_from_source() => has_skipped = true,
                Err(_) if skips_failures && has_skipped => skips_failures = false,
                outcome => return outcome,
            }
            if !skips_failures {
                (position, guard) =
                    (self.start_of(downloader, directory).await?, RepeatGuard::for_one_walk());
            }
        }
    }

    /// Runs `work` over a directory, downloading its blocks in chunks. `work` advances `position` until
    /// it reaches an uncached block. The position is then reset to that block, a chunk that starts there
    /// is downloaded, and `work` runs again. If the block is unreadable, the position is left after it.
    async fn in_chunks<T>(
        &self,
        downloader: &mut Downloader<'_, A>,
        position: &mut RemotePosition,
        first_chunk_len: u64,
        mut work: impl FnMut(&mut RemotePosition, &Operation<'_>) -> Result<T, Error<Miss>>,
    ) -> Result<T, Error<A::Error>> {
        let (directory, mut reached) = (Inode::new((), position.directory), None);
        loop {
            let (before, mut after_block) = (reached, 0);
            let missing = match self.attempt(downloader, |op| {
                let outcome = work(position, op);
                let is_stopped = outcome.as_ref().is_err_and(Error::is_from_source);
                if let Some(blocks) = position.blocks.as_mut().filter(|_| is_stopped) {
                    after_block = core::mem::replace(&mut blocks.rest.start, blocks.last.into());
                    reached = Some(blocks.last);
                    let start = op.fs.geometry().offset_of(blocks.rest.start);
                    let length = (8 * start).clamp(first_chunk_len, LONGEST_CHUNK);
                    op.want_contents(&directory, start..directory.size().min(start + length));
                }
                outcome
            }) {
                Ok(outcome) => return outcome,
                Err(missing) => missing,
            };
            // If `work` has advanced, the directory blocks before its position are not needed again, so
            // the cache can be cleared once it is large.
            if reached > before {
                downloader.cache.clear_above(LONGEST_CHUNK / 2);
            }
            downloader.download(missing).await.inspect_err(|_| {
                position.blocks.iter_mut().for_each(|blocks| blocks.rest.start = after_block);
            })?;
        }
    }
}
