//! The async filesystem.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::{Range, RangeBounds};

use super::cache::Miss;
use super::download::Downloader;
use super::open::Opened;
use super::operations::{Operation, ROUND_LEN};
use super::{AsyncSource, Options};
use crate::debug::debug_fields;
use crate::dir::DirEntry;
use crate::error::Error;
use crate::fs::{Filesystem, Resolver};
use crate::geometry::Geometry;
use crate::inode::{Inode, Metadata};
use crate::journal::Report;
use crate::run::{Run, half_open};
use crate::tree::ExtentMap;
use crate::volume::ROOT_INODE;

/// A [`Filesystem`] over an [`AsyncSource`], with its journal replayed.
///
/// Each method answers, and fails, as the blocking one that it names. An inode has no source of its
/// own here, so it is an `Inode<()>`: pass it back to the filesystem that it came from.
pub struct RemoteFilesystem<A> {
    source: A,
    max_in_flight: usize,
    opened: Box<Opened>,
}

debug_fields!(RemoteFilesystem<A>, |fs| { geometry: fs.opened.superblock.geometry });

#[expect(clippy::missing_errors_doc, reason = "the type's documentation covers every method")]
impl<A: AsyncSource> RemoteFilesystem<A> {
    /// As [`journal::open`](crate::journal::open). An external journal is not supported.
    pub async fn open(source: A) -> Result<Self, Error<A::Error>> {
        Self::open_with(source, Options::new()).await
    }

    /// As [`open`](Self::open), with a limit on requests or another way to treat the journal.
    pub async fn open_with(source: A, options: Options) -> Result<Self, Error<A::Error>> {
        let opened = Box::new(Opened::new(&source, &options).await?);
        Ok(Self { source, max_in_flight: options.max_in_flight(), opened })
    }

    /// As [`Filesystem::needs_recovery`].
    #[must_use]
    pub fn needs_recovery(&self) -> bool {
        self.without_source().needs_recovery()
    }

    /// As [`Filesystem::is_marked_clean`].
    #[must_use]
    pub fn is_marked_clean(&self) -> bool {
        self.without_source().is_marked_clean()
    }

    /// As [`Filesystem::has_recorded_errors`].
    #[must_use]
    pub fn has_recorded_errors(&self) -> bool {
        self.without_source().has_recorded_errors()
    }

    fn without_source(&self) -> Filesystem<&[u8]> {
        Filesystem { source: &[], superblock: self.opened.superblock }
    }

    /// As [`Filesystem::geometry`].
    #[must_use]
    pub fn geometry(&self) -> Geometry {
        self.opened.superblock.geometry
    }

    /// As [`Replayed::report`](crate::journal::Replayed::report).
    #[must_use]
    pub fn report(&self) -> &Report {
        &self.opened.overlay.report
    }

    /// As [`Replayed::superseded`](crate::journal::Replayed::superseded): the blocks that are stale
    /// in the image. A tool that downloads runs by their physical blocks must read these with
    /// [`fetch_into`](Self::fetch_into).
    pub fn superseded(&self, blocks: impl RangeBounds<u64>) -> impl Iterator<Item = Range<u64>> {
        self.opened.overlay.superseded(half_open(&blocks, u64::MAX))
    }

    /// As [`Filesystem::inode`].
    pub async fn inode(&self, number: u32) -> Result<Inode<()>, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| Ok(op.fs.inode(number)?.with_source(()))).await
    }

    /// As [`Filesystem::file`].
    pub async fn file(&self, path: impl AsRef<[u8]>) -> Result<Inode<()>, Error<A::Error>> {
        self.resolve(path.as_ref(), true).await
    }

    /// As [`Filesystem::file_no_follow`].
    pub async fn file_no_follow(
        &self,
        path: impl AsRef<[u8]>,
    ) -> Result<Inode<()>, Error<A::Error>> {
        self.resolve(path.as_ref(), false).await
    }

    /// As [`Inode::metadata`].
    pub async fn metadata(&self, inode: &Inode<()>) -> Result<Metadata, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| op.attach(inode).metadata()).await
    }

    /// As [`Inode::entries`], collected. Damage is an item among the entries that it spares; a
    /// failure of the source fails the whole call.
    pub async fn entries(
        &self,
        directory: &Inode<()>,
    ) -> Result<Vec<Result<DirEntry, Error<A::Error>>>, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| op.entries(directory)).await
    }

    /// As [`Inode::runs`], collected.
    pub async fn runs(&self, inode: &Inode<()>) -> Result<Vec<Run>, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| op.with_tree(inode, |inode| inode.runs()?.collect()))
            .await
    }

    /// As [`ExtentMap::new`] of the inode's tree.
    pub async fn extent_map(&self, inode: &Inode<()>) -> Result<ExtentMap, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| {
            op.with_tree(inode, |inode| ExtentMap::new(&inode.tree()?))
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
            let mut round = 0;
            let step = self.run(&mut downloader, |op| {
                let (mut resolver, mut next) = (resolver.clone(), op.attach(&current));
                round += 1;
                let goes_on = op.searching(&current, round, || resolver.step(&op.fs, &mut next))?;
                Ok(goes_on.then(|| (resolver, next.with_source(()))))
            });
            let Some(next) = step.await? else { return Ok(current) };
            (resolver, current) = next;
            if downloader.cache.held() > ROUND_LEN {
                downloader.cache.clear();
            }
        }
    }

    pub(super) fn downloader(&self) -> Downloader<'_, A> {
        Downloader {
            source: &self.source,
            max_in_flight: self.max_in_flight,
            block_size: self.geometry().block_size().into(),
            cache: self.opened.head.cache(),
        }
    }

    pub(super) async fn run<T>(
        &self,
        downloader: &mut Downloader<'_, A>,
        mut work: impl FnMut(&Operation<'_>) -> Result<T, Error<Miss>>,
    ) -> Result<T, Error<A::Error>> {
        let Opened { overlay, superblock, .. } = &*self.opened;
        downloader.run(|attempt| work(&Operation::new(attempt, overlay, *superblock))).await
    }
}
