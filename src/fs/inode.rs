//! A verified inode: the step from a filesystem to a tree.

use super::fields::u32_at;
use super::kind::{FileKind, Storage};
use super::record::Record;

use crate::checksum::{Checksums, InodeSeed};
use crate::debug::debug_fields;
use crate::error::{Damage, Error, Fault, RequestError, Structure};
use crate::geometry::Geometry;
use crate::raw::ROOT_LEN;
use crate::run::LOGICAL_END;
use crate::source::Source;
use crate::tree::{Root, Runs, Tree};

/// A file, directory or other inode that is in use, with its checksum verified.
///
/// A [`Filesystem`](crate::Filesystem) lends its source to the inodes that it hands out. For one
/// that borrows nothing, see [`cloned`](Self::cloned).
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
    pub(super) source: S,
    pub(super) facts: Facts,
}

debug_fields!(Inode<S>, |inode| {
    number: inode.facts.number, kind: inode.facts.kind, storage: inode.facts.storage, size: inode.facts.size
});

/// All that is kept of an inode, and of its filesystem.
///
/// The order is fixed to keep `i_block` last. At the front, a scan's copies of it stall.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Facts {
    pub size: u64,
    pub attribute_block: u64,
    /// Where the inode lies in the source.
    pub offset: u64,
    pub geometry: Geometry,
    pub checksums: Checksums,
    pub number: u32,
    pub inode_count: u32,
    /// The inode's size in the table.
    pub length: u32,
    pub kind: FileKind,
    pub storage: Storage,
    pub is_encrypted: bool,
    pub is_hashed: bool,
    /// Side by side as on disk. These 64 bytes copy faster than 60.
    i_block_and_generation: [u8; ROOT_LEN + 4],
}

impl Facts {
    /// Verifies and parses the inode that lies at `offset`.
    pub fn verify(record: Record<'_>, offset: u64) -> Result<Self, Damage> {
        let sums = Record::sum_all(&[record], record.superblock);
        (record
            .verify_checksum(sums.as_ref(), 0)
            .and_then(|checksums| Self::parse(&record, offset, checksums)))
        .map_err(|fault| damaged_inode(record.number, offset, record.superblock.geometry, fault))
    }

    /// Parses an inode whose checksum has been verified.
    #[inline]
    pub fn parse(record: &Record<'_>, offset: u64, checksums: Checksums) -> Result<Self, Fault> {
        let superblock = record.superblock;
        record.check_layout()?;
        let kind = record.kind()?;
        let size = record.size(kind)?;
        let storage = record.storage(kind, size)?;
        Ok(Self {
            number: record.number,
            kind,
            storage,
            size,
            i_block_and_generation: record.i_block_and_generation(),
            is_encrypted: record.is_encrypted(),
            is_hashed: record.is_hashed(),
            attribute_block: record.attribute_block(),
            offset,
            length: record.bytes.len() as u32,
            geometry: superblock.geometry,
            checksums,
            inode_count: superblock.inode_count,
        })
    }

    #[inline]
    pub fn i_block(&self) -> &[u8; ROOT_LEN] {
        self.i_block_and_generation.first_chunk().unwrap_or(&[0; ROOT_LEN])
    }

    /// The block that holds the inode.
    #[inline]
    pub fn block(&self) -> u64 {
        self.geometry.block_at(self.offset)
    }

    /// The seed for the inode's blocks, if they are to be verified.
    pub fn seed(&self) -> Option<InodeSeed> {
        if let Checksums::Verify(seed) = self.checksums { Some(seed) } else { None }
    }

    /// Damage in a structure of this inode that lies in `block`.
    pub fn damage(&self, structure: Structure, block: u64, fault: Fault) -> Damage {
        Damage::new(structure, block, fault).in_inode(self.number)
    }
}

#[cold]
pub(super) fn damaged_inode(number: u32, offset: u64, geometry: Geometry, fault: Fault) -> Damage {
    Damage::new(Structure::Inode, geometry.block_at(offset), fault).in_inode(number)
}

impl<S> Inode<S> {
    /// The inode's number.
    #[must_use]
    pub const fn number(&self) -> u32 {
        self.facts.number
    }

    /// `i_generation`, which tells apart the files that have had this number.
    #[must_use]
    pub fn generation(&self) -> u32 {
        u32_at(&self.facts.i_block_and_generation, ROOT_LEN)
    }

    /// The kind of file.
    #[must_use]
    pub const fn kind(&self) -> FileKind {
        self.facts.kind
    }

    /// How its data is stored.
    #[must_use]
    pub const fn storage(&self) -> Storage {
        self.facts.storage
    }

    /// The size in bytes. Extents may lie beyond it.
    #[must_use]
    pub const fn size(&self) -> u64 {
        self.facts.size
    }

    /// Whether its contents, or for a directory its names, are encrypted.
    #[must_use]
    pub const fn is_encrypted(&self) -> bool {
        self.facts.is_encrypted
    }

    /// The block of its extended attributes: the one block that an inode can own outside its
    /// tree, and may share with others.
    #[must_use]
    pub fn attribute_block(&self) -> Option<u64> {
        Some(self.facts.attribute_block).filter(|&block| block != 0)
    }

    /// The same inode, but accepting nodes and directory blocks whose only fault is their
    /// checksum. This is for recovery tools.
    #[must_use]
    pub fn ignoring_checksums(mut self) -> Self {
        self.facts.checksums = self.facts.checksums.ignored();
        self
    }
}

impl<S: Clone> Inode<&S> {
    /// The same inode with its own clone of the source, so that it and its readers no longer
    /// borrow the filesystem and can be stored or sent to a thread.
    ///
    /// ```
    /// # #[cfg(feature = "std")] {
    /// use ext4_extents::{Filesystem, Reader};
    /// use std::{fs::File, sync::Arc};
    ///
    /// struct Download(Reader<Arc<File>>);
    ///
    /// let fs = Filesystem::open(Arc::new(File::open("examples/demo.img")?))?;
    /// let Download(reader) = Download(fs.file("/sparse")?.cloned().reader()?);
    /// drop(fs);
    /// let text = std::thread::spawn(|| std::io::read_to_string(reader)).join().unwrap()?;
    /// assert!(text.ends_with("Bye world"));
    /// # }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn cloned(&self) -> Inode<S> {
        Inode { source: self.source.clone(), facts: self.facts }
    }
}

impl<S: Source + Clone> Inode<S> {
    /// The extent tree or indirect map. Reads nothing.
    ///
    /// # Errors
    ///
    /// [`RequestError::NoTree`] unless the [storage](Storage::has_tree) is one of those two.
    #[inline(always)]
    pub fn tree(&self) -> Result<Tree<S>, Error<S::Error>> {
        let facts = &self.facts;
        let root = match facts.storage {
            Storage::Extents => Root::new(facts.i_block(), facts.geometry, facts.checksums),
            Storage::Indirect => Root::indirect(facts.i_block(), facts.geometry),
            Storage::Inline | Storage::ShortSymlink | Storage::Special => {
                return Err(RequestError::NoTree { inode: facts.number }.into());
            }
        };
        Ok(Tree::new(root.in_inode(facts.number, facts.block()), self.source.clone()))
    }

    /// Every run from block 0 to the file's end or its last extent, whichever is later.
    ///
    /// # Errors
    ///
    /// [`RequestError::NoTree`], as for [`tree`](Self::tree). Inline data is never passed off as a
    /// hole; get it from the [`reader`](Self::reader).
    #[inline]
    pub fn runs(&self) -> Result<Runs<S>, Error<S::Error>> {
        Ok(self.tree()?.walk(0..LOGICAL_END, self.facts.geometry.blocks_for(self.facts.size)))
    }
}
