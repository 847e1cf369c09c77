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
/// Each method has the same results and errors as the blocking method that it links to. Inodes hold no
/// source here, so their type is `Inode<()>`: to use one, pass it back to the filesystem that it came
/// from.
pub struct RemoteFilesystem<A> {
    devices: Devices<A>,
    pub(super) opened: Box<Opened>,
}

debug_fields!(RemoteFilesystem<A>, |fs| { geometry: fs.opened.superblock.geometry });

#[expect(clippy::missing_errors_doc, reason = "the type's documentation covers every method")]
impl<A: AsyncSource> RemoteFilesystem<A> {
    /// Opens the filesystem and replays its journal in memory, like
    /// [`journal::open`](crate::journal::open).
    pub async fn open(source: A) -> Result<Self, Error<A::Error>> {
        Self::open_with(source, Options::new()).await
    }

    /// Like [`open`](Self::open), with [`Options`] for the limits and for journal replay.
    pub async fn open_with(source: A, options: Options) -> Result<Self, Error<A::Error>> {
        Self::open_devices(source, None, options).await
    }

    /// Like [`open_with`](Self::open_with), for a filesystem with an external journal device. Both
    /// sources must have the same type, so if they are closures, create both with the same function.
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

    /// Whether the journal may hold changes that have not been replayed. See
    /// [`Filesystem::needs_recovery`].
    #[must_use]
    pub fn needs_recovery(&self) -> bool {
        self.without_source().needs_recovery()
    }

    /// Whether the superblock is marked clean. See [`Filesystem::is_marked_clean`].
    #[must_use]
    pub fn is_marked_clean(&self) -> bool {
        self.without_source().is_marked_clean()
    }

    /// Whether Linux has flagged errors in the superblock. See [`Filesystem::has_recorded_errors`].
    #[must_use]
    pub fn has_recorded_errors(&self) -> bool {
        self.without_source().has_recorded_errors()
    }

    fn without_source(&self) -> Filesystem<&[u8]> {
        Filesystem { source: &[], superblock: self.opened.superblock }
    }

    /// The block size and block count. See [`Filesystem::geometry`].
    #[must_use]
    pub fn geometry(&self) -> Geometry {
        self.opened.superblock.geometry
    }

    /// The filesystem's UUID. See [`Filesystem::uuid`].
    #[must_use]
    pub fn uuid(&self) -> [u8; 16] {
        self.opened.superblock.uuid
    }

    /// Reads the superblock's fields, like [`Filesystem::superblock`].
    pub async fn superblock(&self) -> Result<SuperblockInfo, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| op.fs.superblock()).await
    }

    /// The special purpose of `inode`, if any, such as the journal. See [`Filesystem::role_of`].
    #[must_use]
    pub fn role_of(&self, inode: &Inode<()>) -> Option<InodeRole> {
        self.without_source().role_of(inode)
    }

    /// The report of the journal replay. See [`Replayed::report`](crate::journal::Replayed::report).
    #[must_use]
    pub fn report(&self) -> &Report {
        &self.opened.overlay.report
    }

    /// The ranges within `blocks` that are stale in the image because journal replay replaced them, like
    /// [`Replayed::superseded`](crate::journal::Replayed::superseded). A tool that downloads file data
    /// by physical block must read these blocks with [`fetch_into`](Self::fetch_into).
    pub fn superseded(&self, blocks: impl RangeBounds<u64>) -> impl Iterator<Item = Range<u64>> {
        self.opened.overlay.superseded(half_open(&blocks, u64::MAX))
    }

    /// Reads an inode by number, like [`Filesystem::inode`].
    pub async fn inode(&self, number: u32) -> Result<Inode<()>, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| Ok(op.fs.inode(number)?.with_source(()))).await
    }

    /// Returns an inode's `stat` fields, like [`Inode::metadata`].
    pub async fn metadata(&self, inode: &Inode<()>) -> Result<Metadata, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| op.attach(inode).metadata()).await
    }

    /// Reads the target of a symbolic link, like [`Inode::read_link`].
    pub async fn read_link(&self, inode: &Inode<()>) -> Result<Vec<u8>, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| op.attach(inode).read_link()).await
    }

    /// Lists an inode's extended attributes, like [`Filesystem::attributes`], but into a `Vec`.
    ///
    /// Corruption appears as `Err` items among the intact attributes. An error from the source fails the
    /// whole call, but [`attribute`](Self::attribute) can still find the attributes that are readable.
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

    /// Looks up an extended attribute by name, like [`Filesystem::attribute`].
    pub async fn attribute(
        &self,
        inode: &Inode<()>,
        name: impl AsRef<[u8]>,
    ) -> Result<Option<Attribute>, Error<A::Error>> {
        let name = name.as_ref();
        self.run(&mut self.downloader(), |op| op.fs.attribute(inode, name)).await
    }

    /// Reads the value of an extended attribute, like [`Filesystem::read_attribute`].
    pub async fn read_attribute<'b>(
        &self,
        attribute: &Attribute,
        buffer: &'b mut [u8],
    ) -> Result<&'b [u8], Error<A::Error>> {
        let mut downloader = self.downloader();
        let read = self.run(&mut downloader, |op| {
            if let Some(value) = attribute.ea_inode(&op.fs.source, &op.fs.superblock)? {
                op.want_contents(&value.inode.with_source(()), 0..value.inode.size());
            }
            op.fs.read_attribute(attribute, buffer).map(<[u8]>::len)
        });
        let length = read.await?;
        Ok(&buffer[..length])
    }

    /// Returns the total and free counts of blocks and inodes, like [`Filesystem::usage`].
    pub async fn usage(&self) -> Result<Usage, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| {
            op.want_descriptors();
            op.fs.usage()
        })
        .await
    }

    /// Maps a logical block of a file, like [`Tree::lookup`](crate::Tree::lookup). Only the tree nodes
    /// on the path to `block` are downloaded.
    pub async fn lookup(&self, inode: &Inode<()>, block: u32) -> Result<Run, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| op.attach(inode).tree()?.lookup(block)).await
    }

    /// Lists a file's runs of blocks, like [`Inode::runs`], but into a `Vec`.
    pub async fn runs(&self, inode: &Inode<()>) -> Result<Vec<Run>, Error<A::Error>> {
        self.run(&mut self.downloader(), |op| op.with_tree(inode, |inode| inode.runs()?.collect()))
            .await
    }

    /// Loads a file's whole extent tree into memory, like [`ExtentMap::new`].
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

    /// Calls [`Downloader::attempt`], giving `work` a view of the filesystem after journal replay.
    pub(super) fn attempt<T>(
        &self,
        downloader: &Downloader<'_, A>,
        work: impl FnOnce(&Operation<'_>) -> Result<T, Error<Miss>>,
    ) -> Result<Result<T, Error<A::Error>>, Missing> {
        downloader.attempt(|&attempt| work(&Operation::new(attempt, &self.opened)))
    }

    /// Calls [`Downloader::run`], giving `work` a view of the filesystem after journal replay.
    pub(super) async fn run<T>(
        &self,
        downloader: &mut Downloader<'_, A>,
        mut work: impl FnMut(&Operation<'_>) -> Result<T, Error<Miss>>,
    ) -> Result<T, Error<A::Error>> {
        downloader.run(|&attempt| work(&Operation::new(attempt, &self.opened))).await
    }
}
