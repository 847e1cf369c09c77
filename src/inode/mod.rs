//! Inodes: reading and verifying one, its metadata, and scanning all of them.

mod attribute_list;
mod checksum;
mod inline;
mod kind;
mod metadata;
mod parsed;
pub(crate) mod raw;
mod scan;
mod slot;
mod table_chunk;
mod unused_part;

pub use kind::{FileFlag, FileKind, Storage};
pub use metadata::{Metadata, Timestamp};
pub use scan::{Inodes, ScanError};

pub(crate) use attribute_list::{ATTRIBUTE_MAGIC, AttributeList, StoredAttribute};
pub(crate) use inline::InlineData;
pub(crate) use parsed::{Life, ParsedInode};
pub(crate) use slot::InodeSlot;
pub(crate) use table_chunk::TableChunk;

use core::ops::Range;

use self::raw::{InodeFlags, RawStat};
use crate::debug::debug_fields;
use crate::error::{Error, RequestError};
use crate::run::LOGICAL_END;
use crate::source::{FullRead, Source};
use crate::tree::{Root, Runs, Tree};
use crate::volume::{Group, Superblock};

/// A file, directory or other inode that is in use, with its checksum verified.
///
/// An inode borrows the source of the [`Filesystem`](crate::Filesystem) that returned it. To get one
/// that borrows nothing, use [`cloned`](Self::cloned). Pass an inode only to the filesystem that it
/// came from: with another, such as a later snapshot, the results are meaningless.
///
/// ```
/// use ext4_extents::{FileKind, Filesystem, Storage};
///
/// let image = std::fs::read("examples/demo.img")?;
/// let fs = Filesystem::open(&image[..])?;
/// let inode = fs.file("/sparse")?;
/// assert_eq!((inode.kind(), inode.storage(), inode.size()), (FileKind::Regular, Storage::Extents, 100_009));
/// assert_eq!(inode.runs()?.count(), 3);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy)]
pub struct Inode<S> {
    pub(crate) source: S,
    pub(crate) parsed: ParsedInode,
    /// Cached `stat` fields, which save `metadata` from rereading the inode. `None` for an inode from
    /// the [`Inodes`] scan, because copying them would slow the scan by 20%.
    pub(crate) stat: Option<RawStat>,
}

debug_fields!(Inode<S>, |inode| {
    number: inode.parsed.number, kind: inode.parsed.kind, storage: inode.parsed.storage, size: inode.parsed.size
});

impl<S> Inode<S> {
    #[inline]
    pub(crate) const fn new(source: S, parsed: ParsedInode) -> Self {
        Self { source, parsed, stat: None }
    }

    /// Returns a copy of this inode that reads from `source` instead.
    pub(crate) fn with_source<T>(&self, source: T) -> Inode<T> {
        Inode { source, parsed: self.parsed, stat: self.stat }
    }

    /// The inode's number.
    #[must_use]
    pub const fn number(&self) -> u32 {
        self.parsed.number
    }

    /// `i_generation`, which distinguishes successive files that reuse the same inode number.
    #[must_use]
    pub fn generation(&self) -> u32 {
        self.parsed.generation()
    }

    /// The kind of file.
    #[must_use]
    pub const fn kind(&self) -> FileKind {
        self.parsed.kind
    }

    /// How the inode's data is stored: in extents, through an indirect map, inline, and so on.
    #[must_use]
    pub const fn storage(&self) -> Storage {
        self.parsed.storage
    }

    /// The file's size in bytes (`i_size`). Extents may extend past it.
    #[must_use]
    pub const fn size(&self) -> u64 {
        self.parsed.size
    }

    /// Whether the file's contents, or a directory's entry names, are encrypted.
    #[must_use]
    pub const fn is_encrypted(&self) -> bool {
        self.parsed.flags.has(InodeFlags::ENCRYPTED)
    }

    /// The inode's extended attribute block (`i_file_acl`), if any. It is the only block that an
    /// inode can own outside its extent tree or indirect map, and other inodes may share it.
    #[doc(alias("i_file_acl", "xattr_block"))]
    #[must_use]
    pub fn attribute_block(&self) -> Option<u64> {
        Some(self.parsed.attribute_block).filter(|&block| block != 0)
    }

    /// The byte range of the on-disk inode in its inode table, as offsets from the start of the
    /// filesystem. [`Filesystem::inodes_in_block`](crate::Filesystem::inodes_in_block) is the reverse
    /// mapping.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let location = fs.file("/sparse")?.location();
    /// assert_eq!((location.start / 1024, location.end - location.start), (37, 256));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(alias("imap", "iloc"))]
    #[must_use]
    pub fn location(&self) -> Range<u64> {
        self.parsed.offset..self.parsed.offset.saturating_add(self.parsed.length() as u64)
    }

    /// Returns this inode set to accept tree nodes, directory blocks and xattrs whose only fault is a
    /// wrong checksum. Intended for recovery tools.
    #[must_use]
    pub fn ignoring_checksums(mut self) -> Self {
        self.parsed.checksums = self.parsed.checksums.ignored();
        self
    }
}

impl<S: Clone> Inode<&S> {
    /// Returns a copy of this inode that owns a clone of the source. The copy and its readers do not
    /// borrow the filesystem, so they can be stored or sent to another thread.
    ///
    /// A `File` or a [`Cached`](crate::Cached) source is not `Clone`, so put it in an `Arc`. All the
    /// clones then share one cache.
    ///
    /// ```
    /// # #[cfg(feature = "std")] {
    /// use ext4_extents::{Cached, Reader, journal};
    /// use std::{fs::File, sync::Arc};
    ///
    /// struct Download(Reader<journal::Replayed<Arc<Cached<File>>>>);
    ///
    /// let fs = journal::open(Arc::new(Cached::new(File::open("examples/demo.img")?, 8 << 20)))?;
    /// let Download(reader) = Download(fs.file("/sparse")?.cloned().reader()?);
    /// drop(fs);
    /// let text = std::thread::spawn(|| std::io::read_to_string(reader)).join().unwrap()?;
    /// assert!(text.ends_with("Bye world"));
    /// # }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn cloned(&self) -> Inode<S> {
        self.with_source(self.source.clone())
    }
}

impl<S: Source + Clone> Inode<S> {
    /// The inode's extent tree or indirect map. Does no I/O.
    ///
    /// # Errors
    ///
    /// [`RequestError::NoTree`] unless the inode [uses extents or an indirect
    /// map](Storage::has_tree).
    #[inline(always)]
    pub fn tree(&self) -> Result<Tree<S>, Error<S::Error>> {
        let parsed = &self.parsed;
        let root = match parsed.storage {
            Storage::Extents => Root::new(parsed.i_block(), parsed.geometry, parsed.checksums),
            Storage::Indirect => Root::indirect(parsed.i_block(), parsed.geometry),
            Storage::Inline | Storage::ShortSymlink | Storage::Special => {
                return Err(RequestError::NoTree { inode: parsed.number }.into());
            }
        };
        Ok(Tree::new(root.in_inode(parsed.number, parsed.block()), self.source.clone()))
    }

    /// Iterates over the file's runs (extents and holes), from logical block 0 to the end of the file
    /// or of its last extent, whichever is later.
    ///
    /// # Errors
    ///
    /// [`RequestError::NoTree`], as for [`tree`](Self::tree). Inline data gives this error rather
    /// than being reported as a hole; read it with [`reader`](Self::reader).
    #[doc(alias = "filefrag")]
    #[inline]
    pub fn runs(&self) -> Result<Runs<S>, Error<S::Error>> {
        Ok(self.tree()?.walk(0..LOGICAL_END, self.parsed.geometry.blocks_for(self.parsed.size)))
    }
}

impl<'a, S: Source> Inode<&'a S> {
    /// Reads and verifies inode `number`. `last_group` caches the group descriptor between calls.
    /// `prefetched` holds the inode's bytes, if the caller has already read them.
    pub(crate) fn read(
        source: &'a S,
        superblock: &Superblock,
        number: u32,
        last_group: &mut Option<Group>,
        prefetched: Option<&[u8]>,
    ) -> Result<Self, Error<S::Error>> {
        if !(1..=superblock.inode_count).contains(&number) {
            return Err(
                RequestError::NoSuchInode { inode: number, count: superblock.inode_count }.into()
            );
        }
        let not_in_use = || Err(RequestError::InodeNotInUse { inode: number }.into());
        let (group, index) = (
            (number - 1) / superblock.inodes_per_group,
            (number - 1) % superblock.inodes_per_group,
        );
        let group = match last_group {
            Some(last) if last.number == group => last,
            _ => last_group.insert(Group::read(source, superblock, group).map_err(|error| {
                match error {
                    Error::Damaged(damage) => damage.in_inode(number).into(),
                    other => other,
                }
            })?),
        };
        let is_in_unused_part = index >= group.initialised;
        if is_in_unused_part && !group.may_hide_inodes() {
            return not_in_use();
        }
        let offset = group.inode_offset(superblock, index);
        let fetched;
        let bytes = match prefetched {
            Some(bytes) => bytes,
            None => {
                fetched = FullRead::fetch(source, offset, superblock.inode_len)?;
                fetched.as_ref()
            }
        };
        let slot = InodeSlot::new(bytes, number, offset, superblock);
        let is_marked =
            || group.read_inode_bitmap(source, superblock).map(|bitmap| bitmap.has(index));
        let is_in_use = if is_in_unused_part {
            slot.is_in_use_in_unused_part(is_marked()?, group.is_outgrown(source, superblock)?)
        } else {
            slot.is_in_use(is_marked)?
        };
        if !is_in_use {
            return not_in_use();
        }
        Ok(Self { source, parsed: slot.verify()?, stat: Some(RawStat::of(bytes)) })
    }
}
