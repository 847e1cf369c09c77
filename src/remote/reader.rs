//! Reading a remote file's contents.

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

/// A [`SharedReader`](crate::SharedReader) for a [`RemoteFilesystem`]. It keeps the file's map, so
/// each read takes one round trip.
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
    /// As [`Reader::read_at`](crate::Reader::read_at). It needs only the nodes that lead to
    /// these bytes, but looks for them on every call: for many reads, use a
    /// [`shared_reader`](Self::shared_reader).
    pub async fn read_at(
        &self,
        inode: &Inode<()>,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<usize, Error<A::Error>> {
        // What cannot be read is refused even if the buffer is empty.
        self.run(&mut self.downloader(), |op| op.attach(inode).reader().map(drop)).await?;
        self.read_in_rounds(
            offset,
            within_size(buffer, offset, inode.size()),
            |op, bytes| op.want_contents(inode, bytes),
            |op, offset, part| op.attach(inode).reader()?.read_at(offset, part),
        )
        .await
    }

    /// As [`Source::fetch_into`] of the replayed filesystem: its current bytes by physical offset.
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

    /// As [`Inode::shared_reader`].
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

    /// As [`shared_reader`](Self::shared_reader), but the reader shares the filesystem.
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

    /// Fills `buffer` from `offset`, a round's worth at a time. `want` notes all that a range of
    /// bytes needs, and `read` is called once that has been downloaded.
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
    /// Fills `buffer` from byte `offset` of the file, and returns the number of bytes: all, unless
    /// the file ends.
    ///
    /// # Errors
    ///
    /// If the source fails or ends early. What `buffer` then holds has no meaning.
    pub async fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Error<A::Error>> {
        self.fs.read_mapped(&self.file, offset, buffer).await
    }
}

impl<A: AsyncSource> OwnedRemoteReader<A> {
    /// As [`RemoteReader::read_at`].
    ///
    /// # Errors
    ///
    /// As there.
    pub async fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Error<A::Error>> {
        self.fs.read_mapped(&self.file, offset, buffer).await
    }
}
