//! The async filesystem.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::{Range, RangeBounds};

use super::cache::{Cache, Miss, Missing};
use super::devices::Devices;
use super::download::Downloader;
use super::open::Opened;
use super::operations::Operation;
use super::{AsyncSource, Options};
use crate::attribute::Attribute;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::fs::{Filesystem, InodeRole, SuperblockInfo, Usage};
use crate::geometry::Geometry;
use crate::inode::{Inode, Metadata};
use crate::journal::Report;
use crate::ranges::half_open;
use crate::run::Run;
use crate::tree::ExtentMap;

/// A [`Filesystem`] over an [`AsyncSource`], with its journal replayed.
///
/// Each method answers, and fails, as the blocking one that it names. An inode has no source of its
/// own here, so it is an `Inode<()>`: pass it back to the filesystem that it came from.
pub struct RemoteFilesystem<A> {
    devices: Devices<A>,
    pub(super) opened: Box<Opened>,
}

debug_fields!(RemoteFilesystem<A>, |fs| { geometry: fs.opened.superblock.geometry });

#[expect(clippy::missing_errors_doc, reason = "the type's documentation covers every method")]
impl<A: AsyncSource> RemoteFilesystem<A> {
    /// As [`journal::open`](crate::journal::open).
    pub async fn open(source: A) -> Result<Self, Error<A::Error>> {
        Self::open_with(source, Options::new()).await
    }

    /// As [`open`](Self::open), with other limits or another way to treat the journal.
    pub async fn open_with(source: A, options: Options) -> Result<Self, Error<A::Error>> {
        Self::open_devices(source, None, options).await
    }

    /// As [`open_with`](Self::open_with), for a filesystem whose journal lies on another device.
    /// The two sources have one type, so make two closures with the same function.
    pub async fn open_with_external_journal(
        source: A,
        journal: A,
        options: Options,
    ) -> Result<Self, Error<A::Error>> {
        Self::open_devices(source, Some(journal), options).await
    }

    async fn open_devices(
        image: A,
        journal: Option<A>,
        options: Options,
    ) -> Result<Self, Error<A::Error>> {
        let max_in_flight = options.max_in_flight.map_or(64, usize::from);
        let devices = Devices { image, journal, max_in_flight };
        Ok(Self { opened: Box::new(Opened::new(&devices, &options).await?), devices })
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

    /// As [`Filesystem::uuid`].
    #[must_use]
    pub fn uuid(&self) -> [u8; 16] {
        self.opened.superblock.uuid
    }

    /// As [`Filesystem::superblock`].
    pub async fn superblock(&self) -> Result<SuperblockInfo, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| op.fs.superblock()).await
    }

    /// As [`Filesystem::role_of`].
    #[must_use]
    pub fn role_of(&self, inode: &Inode<()>) -> Option<InodeRole> {
        self.without_source().role_of(inode)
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

    /// As [`Inode::metadata`].
    pub async fn metadata(&self, inode: &Inode<()>) -> Result<Metadata, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| op.attach(inode).metadata()).await
    }

    /// As [`Inode::read_link`].
    pub async fn read_link(&self, inode: &Inode<()>) -> Result<Vec<u8>, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| op.attach(inode).read_link()).await
    }

    /// As [`Filesystem::attributes`], collected. Damage is an item among the attributes that it
    /// spares; a failure of the source fails the whole call. [`attribute`](Self::attribute) still finds those
    /// that can be read.
    pub async fn attributes(
        &self,
        inode: &Inode<()>,
    ) -> Result<Vec<Result<Attribute, Error<A::Error>>>, Error<A::Error>> {
        let mut downloader = self.downloader();
        let listed = self.run(&mut downloader, |op| {
            let items = op.fs.attributes(inode).map(|item| match item {
                Ok(attribute) => Ok(Ok(attribute)),
                Err(error) => error.without_source().map(Err),
            });
            items.collect::<Result<Vec<_>, _>>()
        });
        Ok(listed.await?.into_iter().map(|item| item.map_err(Error::widen)).collect())
    }

    /// As [`Filesystem::attribute`].
    pub async fn attribute(
        &self,
        inode: &Inode<()>,
        name: impl AsRef<[u8]>,
    ) -> Result<Option<Attribute>, Error<A::Error>> {
        let name = name.as_ref();
        self.run(&mut self.downloader(), |op| op.fs.attribute(inode, name)).await
    }

    /// As [`Filesystem::read_attribute`].
    pub async fn read_attribute<'b>(
        &self,
        attribute: &Attribute,
        buffer: &'b mut [u8],
    ) -> Result<&'b [u8], Error<A::Error>> {
        let mut downloader = self.downloader();
        let read = self.run(&mut downloader, |op| {
            if let Some(value) = attribute.value_inode(&op.fs.source, &op.fs.superblock)? {
                op.want_contents(&value.inode.with_source(()), 0..value.inode.size());
            }
            op.fs.read_attribute(attribute, buffer).map(<[u8]>::len)
        });
        let length = read.await?;
        Ok(&buffer[..length])
    }

    /// As [`Filesystem::usage`].
    pub async fn usage(&self) -> Result<Usage, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| {
            op.want_descriptors();
            op.fs.usage()
        })
        .await
    }

    /// As [`Tree::lookup`](crate::Tree::lookup) in the inode's tree. Only the nodes that lead to `block`
    /// are downloaded.
    pub async fn lookup(&self, inode: &Inode<()>, block: u32) -> Result<Run, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| op.attach(inode).tree()?.lookup(block)).await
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

    pub(super) fn downloader(&self) -> Downloader<'_, A> {
        Downloader {
            devices: &self.devices,
            block_size: self.geometry().block_size().into(),
            cache: Cache::new(self.opened.head.as_deref()),
            kept: Some(&self.opened.kept),
        }
    }

    /// As [`Downloader::attempt`], through the replay.
    pub(super) fn attempt<T>(
        &self,
        downloader: &Downloader<'_, A>,
        work: impl FnOnce(&Operation<'_>) -> Result<T, Error<Miss>>,
    ) -> Result<Result<T, Error<A::Error>>, Missing> {
        downloader.attempt(|&attempt| work(&Operation::new(attempt, &self.opened)))
    }

    /// As [`Downloader::run`], through the replay.
    pub(super) async fn run<T>(
        &self,
        downloader: &mut Downloader<'_, A>,
        mut work: impl FnMut(&Operation<'_>) -> Result<T, Error<Miss>>,
    ) -> Result<T, Error<A::Error>> {
        downloader.run(|&attempt| work(&Operation::new(attempt, &self.opened))).await
    }
}
