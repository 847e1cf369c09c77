//! Reads the contents of a remote file.

use alloc::sync::Arc;
use core::ops::Range;

use super::cache::Miss;
use super::operations::{Operation, ROUND_LEN};
use super::{AsyncSource, RemoteFilesystem};
use crate::debug::debug_fields;
use crate::error::Error;
use crate::file::{MappedFile, within_size};
use crate::inode::Inode;
use crate::source::Source;

/// The async version of [`SharedReader`](crate::SharedReader), for a [`RemoteFilesystem`]. The reader
/// keeps the file's extent map, so each read takes one round trip.
pub struct RemoteReader<'a, A> {
    fs: &'a RemoteFilesystem<A>,
    file: MappedFile,
}

debug_fields!(RemoteReader<'a, A>, |reader| { size: reader.file.size });

/// A [`RemoteReader`] that borrows nothing, so that it can be stored or sent to a task.
pub struct OwnedRemoteReader<A> {
    fs: Arc<RemoteFilesystem<A>>,
    file: MappedFile,
}

debug_fields!(OwnedRemoteReader<A>, |reader| { size: reader.file.size });

#[expect(clippy::missing_errors_doc, reason = "the type's documentation covers every method")]
impl<A: AsyncSource> RemoteFilesystem<A> {
    /// Reads a file's bytes at `offset`, like [`Reader::read_at`](crate::Reader::read_at). Only the
    /// extent tree nodes that map those bytes are needed, but they are looked up on every call. For many
    /// reads, use a [`shared_reader`](Self::shared_reader).
    pub async fn read_at(
        &self,
        inode: &Inode<()>,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<usize, Error<A::Error>> {
        // Reject an inode whose contents cannot be read, even if the buffer is empty.
        self.run(&mut self.downloader(), |op| op.attach(inode).reader().map(drop)).await?;
        self.read_in_rounds(
            offset,
            within_size(buffer, offset, inode.size()),
            |op, bytes| op.want_contents(inode, bytes),
            |op, offset, part| op.attach(inode).reader()?.read_at(offset, part),
        )
        .await
    }

    /// Reads the filesystem's bytes at a physical offset, as they are after journal replay. The async
    /// version of [`Source::fetch_into`].
    pub async fn fetch_into(
        &self,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<usize, Error<A::Error>> {
        self.read_in_rounds(
            offset,
            buffer,
            |op, bytes| op.want(bytes.start, (bytes.end - bytes.start) as usize),
            |op, offset, part| {
                let length = part.len();
                let read = op.fs.source.fetch_into(offset, part);
                read.map_err(|source| Error::Source { offset, length, source })
            },
        )
        .await
    }

    /// Downloads a file's extent map and returns a reader for the file, like [`Inode::shared_reader`].
    pub async fn shared_reader(
        &self,
        inode: &Inode<()>,
    ) -> Result<RemoteReader<'_, A>, Error<A::Error>> {
        let mut downloader = self.downloader();
        let file = self.run(&mut downloader, |op| {
            op.with_tree(inode, |inode| Ok(inode.shared_reader()?.file))
        });
        Ok(RemoteReader { fs: self, file: file.await? })
    }

    /// Like [`shared_reader`](Self::shared_reader), but the reader holds an `Arc` of the filesystem
    /// instead of borrowing it.
    pub async fn owned_reader(
        self: &Arc<Self>,
        inode: &Inode<()>,
    ) -> Result<OwnedRemoteReader<A>, Error<A::Error>> {
        let file = self.shared_reader(inode).await?.file;
        Ok(OwnedRemoteReader { fs: Arc::clone(self), file })
    }

    async fn read_mapped(
        &self,
        file: &MappedFile,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<usize, Error<A::Error>> {
        self.read_in_rounds(
            offset,
            within_size(buffer, offset, file.size),
            |op, bytes| op.want_runs(file.runs_in(bytes.clone()), bytes),
            |op, offset, part| file.read_at(&op.fs.source, offset, part),
        )
        .await
    }

    /// Fills `buffer` from `offset`, up to `ROUND_LEN` bytes at a time. `want` marks everything that a
    /// byte range needs for download, and `read` is called once all of it has arrived.
    async fn read_in_rounds(
        &self,
        offset: u64,
        buffer: &mut [u8],
        want: impl Fn(&Operation<'_>, Range<u64>),
        read: impl Fn(&Operation<'_>, u64, &mut [u8]) -> Result<usize, Error<Miss>>,
    ) -> Result<usize, Error<A::Error>> {
        let mut filled = 0;
        for part in buffer.chunks_mut(ROUND_LEN as usize) {
            let (start, mut downloader) = (offset.saturating_add(filled as u64), self.downloader());
            let read = self.run(&mut downloader, |op| {
                want(op, start..start.saturating_add(part.len() as u64));
                if op.is_complete() { read(op, start, part) } else { Ok(0) }
            });
            filled += read.await?;
        }
        Ok(filled)
    }
}

impl<A: AsyncSource> RemoteReader<'_, A> {
    /// Fills `buffer` from byte `offset` of the file. Returns the number of bytes read, which is less
    /// than the buffer's length only at the end of the file.
    ///
    /// # Errors
    ///
    /// If the source fails or ends early. The contents of `buffer` are then unspecified.
    pub async fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Error<A::Error>> {
        self.fs.read_mapped(&self.file, offset, buffer).await
    }
}

impl<A: AsyncSource> OwnedRemoteReader<A> {
    /// Fills `buffer` from byte `offset` of the file, like [`RemoteReader::read_at`].
    ///
    /// # Errors
    ///
    /// The same as for [`RemoteReader::read_at`].
    pub async fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Error<A::Error>> {
        self.fs.read_mapped(&self.file, offset, buffer).await
    }
}
