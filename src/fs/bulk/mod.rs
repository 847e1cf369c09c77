//! Reads the contents of many files in disk order.
//!
//! The `queue` orders the files and maps them to *parts*: file ranges with a known location. A `batch`
//! takes as many parts as the memory limit allows, and its `buffer` reads their data in disk order. None
//! of these types holds a source, so the blocking and async readers share them.

mod batch;
mod buffer;
mod part;
mod queue;

use alloc::vec::Vec;
use core::ops::Range;

pub(crate) use self::batch::Batch;
pub(crate) use self::part::Part;
pub(crate) use self::queue::FileQueue;
use super::Filesystem;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::inode::Inode;
use crate::source::{Source, fetch_new};
use crate::tree::Salvage;

/// Reads many files with few seeks, from [`Filesystem::bulk_reader`]. Use it to copy, archive or hash a
/// tree on a hard disk or over a network.
///
/// [`add`](Self::add) the files, each with a key of your choice, and then take their
/// [pieces](Self::next_piece). Files are returned one after another, ordered by where they start on the
/// disk. A file's pieces are in order and cover it exactly, so they can be streamed.
///
/// ```
/// use ext4_extents::{FileKind, PieceData};
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
///
/// let mut reader = fs.bulk_reader(64 << 20);
/// for entry in fs.walk(&fs.file("/")?)?.in_inode_order() {
///     let entry = entry?;
///     if entry.inode().kind() == FileKind::Regular {
///         reader.add(entry.inode(), entry.path().to_vec())?;
///     }
/// }
/// let crc = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
/// let mut digest = crc.digest();
/// while let Some(piece) = reader.next_piece() {
///     match piece.data? {
///         PieceData::Bytes(bytes) => digest.update(bytes),
///         PieceData::Zeros => piece.range.clone().step_by(4096).for_each(|start| {
///             digest.update(&[0; 4096][..(piece.range.end - start).min(4096) as usize])
///         }),
///     }
///     if piece.is_last {
///         let checksum = std::mem::replace(&mut digest, crc.digest()).finalize();
///         println!("{checksum:08x} {}", piece.key.escape_ascii());
///     }
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Reads and memory
///
/// The reader takes as much data as fits its memory limit, and sorts it by physical block. It merges
/// ranges that are [close together](Self::with_widest_gap) into reads of up to 1 MiB. Holes and
/// unwritten extents are not read. Extent tree nodes and inline data are read one by one, so give the
/// filesystem a [`Cached`](crate::Cached) source.
///
/// In addition to the limit, each file takes about 200 bytes plus its key until its last piece is
/// returned. You may add files between pieces; the more files are queued, the better they can be
/// ordered. Other reads of the same disk between pieces cost seeks, so read anything else that you need
/// about a file when you add it.
///
/// # Damage
///
/// As with a [`SalvageReader`](crate::SalvageReader), a range that is corrupt, truncated or unreadable
/// becomes a piece with an error, and reading continues. If a merged read fails, each range in it is
/// read separately, and then block by block. A bad sector therefore loses only its own block.
#[must_use = "nothing is read until `next_piece` is called"]
pub struct BulkReader<'a, S: Source, K> {
    source: &'a S,
    queue: FileQueue<K, S::Error>,
    batch: Batch<S::Error>,
    /// The extent iterator of the file whose extents have been queued only in part, kept so that the
    /// next batch can continue from the same position.
    runs: Option<Salvage<&'a S>>,
}

debug_fields!(BulkReader<'a, S: Source, K>, |reader| { files: reader.queue.len() });

/// A range of one file's bytes, from a [`BulkReader`].
#[derive(Debug)]
#[non_exhaustive]
pub struct FilePiece<'a, K, E> {
    /// The key that the file was added with.
    pub key: &'a K,
    /// The piece's byte range in the file. The first piece starts at 0, and each later piece starts
    /// where the previous one ends. The range is empty only for the single piece of an empty file.
    pub range: Range<u64>,
    /// The piece's contents, or the error that prevented reading them.
    pub data: Result<PieceData<'a>, Error<E>>,
    /// Whether this piece ends at the file's size. The next piece then starts another file.
    pub is_last: bool,
}

/// The contents of a [`FilePiece`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum PieceData<'a> {
    /// The file's data, exactly as long as the piece's range.
    Bytes(&'a [u8]),
    /// A hole or an unwritten extent, which reads as zeros. It can be terabytes long.
    Zeros,
}

impl core::fmt::Debug for PieceData<'_> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        match self {
            Self::Bytes(bytes) => write!(f, "Bytes({} bytes)", bytes.len()),
            Self::Zeros => f.write_str("Zeros"),
        }
    }
}

impl<S: Source> Filesystem<S> {
    /// Creates a reader of many files in disk order. See [`BulkReader`] for an example.
    ///
    /// The reader holds up to `memory_limit` bytes of data at a time, but at least two blocks and at
    /// most 1 GiB. 64 MiB suits a hard disk.
    pub fn bulk_reader<K>(&self, memory_limit: usize) -> BulkReader<'_, S, K> {
        let batch = Batch::new(self.geometry(), memory_limit);
        BulkReader { source: &self.source, queue: FileQueue::new(&batch), batch, runs: None }
    }
}

impl<S: Source, K> BulkReader<'_, S, K> {
    /// Returns the files that are added from now on in the order in which they are added, as an archive
    /// needs. Reads are then in disk order only within each batch of data that fits the memory limit.
    pub fn keeping_order(mut self) -> Self {
        self.queue.keeps_order = true;
        self
    }

    /// Sets the widest gap, in bytes, across which two ranges are merged into one read. The default is
    /// 256 KiB, which a hard disk reads through in a fifth of the time of a seek. Choose less if you pay
    /// by the byte.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let mut reader = fs.bulk_reader(1 << 20).with_widest_gap(0);
    /// reader.add(&fs.file("/sparse")?, ())?;
    /// assert_eq!(reader.into_device_ranges(), [Ok(20 * 1024..21 * 1024), Ok(39 * 1024..40 * 1024)]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn with_widest_gap(mut self, bytes: u64) -> Self {
        self.batch.widest_gap = bytes;
        self
    }

    /// Queues a file of this filesystem, without doing any I/O. The data of a symbolic link is its
    /// target.
    ///
    /// # Errors
    ///
    /// [`Unsupported::Encrypted`](crate::Unsupported::Encrypted),
    /// [`RequestError::IsADirectory`](crate::RequestError::IsADirectory) or
    /// [`RequestError::NoContents`](crate::RequestError::NoContents). The file is then not added.
    pub fn add<T>(&mut self, inode: &Inode<T>, key: K) -> Result<(), Error<S::Error>> {
        self.queue.add(inode.parsed, key)
    }

    /// The next piece, or `None` once all files that have been added are complete.
    pub fn next_piece(&mut self) -> Option<FilePiece<'_, K, S::Error>> {
        if self.batch.is_empty() {
            self.start_batch();
        }
        self.batch.load_for_next_piece(self.source);
        while let Some((offset, length)) = self.batch.next_direct_read() {
            let read = fetch_new(self.source, offset, length);
            self.batch.accept(read.map_err(|source| Error::Source { offset, length, source }));
            self.batch.load_for_next_piece(self.source);
        }
        self.queue.take_piece(&mut self.batch)
    }

    /// Returns the sorted, disjoint ranges that hold data in the rest of the file that the next piece
    /// belongs to. An archive format needs them before a sparse file's data. With
    /// [`keeping_order`](Self::keeping_order), you know which file is next.
    ///
    /// No piece outside these ranges has [`Bytes`](PieceData::Bytes), and no piece inside them has
    /// [`Zeros`](PieceData::Zeros). The guarantee holds on a failing disk too, because the extent tree
    /// is not read again. Instead the file's map stays in memory, at about 50 bytes for each run, in
    /// addition to the memory limit.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let mut reader = fs.bulk_reader(1 << 20);
    /// reader.add(&fs.file("/sparse")?, ())?;
    /// assert_eq!(reader.next_data_ranges(), [0..1024, 99_328..100_009]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn next_data_ranges(&mut self) -> Vec<Range<u64>> {
        while let Some(room) = self.queue.room_for_next_file() {
            self.map(room);
        }
        self.queue.next_data_ranges(&self.batch)
    }

    /// Lists the byte ranges of the source that the reader would read, merged and in reading order, for
    /// prefetching. Reads the files' extent trees, but no data. Each file range that cannot be mapped
    /// appears as an error in the list; to learn which file it belongs to, read the pieces instead.
    ///
    /// The ranges are sorted within each batch that fits the memory limit, so blocks that files share
    /// may appear again in a later batch. The ranges include the [gaps](Self::with_widest_gap) that
    /// merged reads span. Inodes, inline data and tree nodes are not listed.
    ///
    /// After a replay, the [superseded](crate::journal::Replayed::superseded) blocks in these ranges are
    /// read from the journal.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let mut reader = fs.bulk_reader(1 << 20);
    /// reader.add(&fs.file("/sparse")?, ())?;
    /// // The file's data is in blocks 39 and 20.
    /// assert_eq!(reader.into_device_ranges(), [Ok(20 * 1024..40 * 1024)]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(alias = "prefetch")]
    pub fn into_device_ranges(mut self) -> Vec<Result<Range<u64>, Error<S::Error>>> {
        let mut ranges = Vec::new();
        while self.queue.skip_batch(&mut self.batch, &mut ranges) {
            self.start_batch();
        }
        ranges
    }

    fn start_batch(&mut self) {
        while let Some(room) = self.queue.room_in_next_batch() {
            self.map(room);
        }
        self.queue.start_batch(&mut self.batch);
    }

    fn map(&mut self, room: u64) {
        let parts = self.queue.map(self.source, &mut self.runs, room);
        self.queue.commit(parts);
    }
}
