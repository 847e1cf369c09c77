//! The ways in which bytes can break the format.

/// The rule that is broken, with the values found and expected. [`Damage`](crate::Damage) adds the
/// place.
///
/// The numbers refer to the [rules for a node](crate::Node#rules).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// Rule 1: the bytes are not an extent node.
    #[error("its magic number is {found:#06x}, not 0xf30a")]
    Magic {
        /// The first two bytes.
        found: u16,
    },
    /// Rule 1: the node claims no slots, or more than fit.
    #[error("it claims a maximum of {found} entries, but its capacity must be 1 to {limit}")]
    Capacity {
        /// The capacity in the header.
        found: u16,
        /// How many entries fit.
        limit: u16,
    },
    /// Rule 1: the node claims more entries than it has slots.
    #[error("it claims {found} entries, more than its maximum of {capacity}")]
    TooManyEntries {
        /// The number of entries in the header.
        found: u16,
        /// The capacity in the header.
        capacity: u16,
    },
    /// Rule 2: the depth is above 5.
    #[error("its depth is {found}, and the most allowed is 5")]
    TooDeep {
        /// The depth in the header.
        found: u16,
    },
    /// Rule 2: the depth is not the parent's minus one.
    #[error("its depth is {found}, but its parent calls for depth {expected}")]
    WrongDepth {
        /// The depth in the header.
        found: u16,
        /// The parent's depth minus one.
        expected: u16,
    },
    /// Rule 3: an index node has no entries.
    #[error("it is an empty index node, and an index needs at least one entry")]
    EmptyIndex,
    /// Rules 3 and 4: a key or an extent does not start after the one before it.
    #[error("it is out of order: logical block {found} follows logical block {previous}")]
    OutOfOrder {
        /// The entry's first logical block.
        found: u32,
        /// That of the entry before.
        previous: u32,
    },
    /// Rule 4: an extent has no blocks.
    #[error("the extent at logical block {logical} has zero length")]
    ZeroLength {
        /// The extent's first logical block.
        logical: u32,
    },
    /// Rule 4: an extent starts inside the one before it.
    #[error(
        "the extent at logical block {found} overlaps the one before, \
         which leaves only blocks from {previous_end} on"
    )]
    Overlap {
        /// The extent's first logical block.
        found: u32,
        /// The end of the extent before.
        previous_end: u64,
    },
    /// Rule 4: an extent runs past logical block 2<sup>32</sup> − 2.
    #[error(
        "the extent of length {length} at logical block {logical} overflows \
         the last logical block, 4294967294"
    )]
    LogicalOverflow {
        /// The extent's first logical block.
        logical: u32,
        /// Its length in blocks.
        length: u16,
    },
    /// Rule 5: blocks lie at or below the superblock, or beyond the filesystem's end.
    #[error(
        "it points at physical block {physical} (length {length}), outside the filesystem's \
         usable range, which lies above the superblock and below block {block_count}"
    )]
    OutsideFilesystem {
        /// The first block pointed at.
        physical: u64,
        /// How many blocks are pointed at.
        length: u32,
        /// The filesystem's block count.
        block_count: u64,
    },
    /// Rule 6: an entry reaches outside the range that the node's ancestors give it, which is
    /// the damage's [lost range](crate::Damage::lost_range).
    #[error("it covers logical block {found}, outside the range that its parent's keys give it")]
    OutsideParent {
        /// A logical block of the entry that lies outside.
        found: u32,
    },
    /// Rule 7, or the checksum of another structure.
    #[error("its stored checksum is {stored:#010x}, but its contents give {computed:#010x}")]
    Checksum {
        /// The checksum on disk.
        stored: u32,
        /// The checksum of the bytes on disk.
        computed: u32,
    },
    /// Structures that each need a block of their own point at themselves or at one another.
    #[error(
        "it leads back to blocks that are already in use, such as block {block} or its neighbours"
    )]
    CrossLinked {
        /// The block at which the repetition was proven.
        block: u64,
    },
    /// A field holds a value that Linux never writes.
    #[error("{field} is {found}, but must be {expected}")]
    Field {
        /// The field, by its name in Linux where it has one.
        field: &'static str,
        /// Its value.
        found: u64,
        /// What is allowed, in words that may change.
        expected: &'static str,
    },
    /// Something that must be there is not.
    #[error("it lacks {what}")]
    Missing {
        /// What is missing, in words that may change.
        what: &'static str,
    },
    /// A job over many files has been led to the same blocks too often, and does not read this one
    /// again. Otherwise a small image could cause any amount of work.
    #[error("block {block} is shared by too many files to be read for each")]
    SharedTooOften {
        /// The block that was not read again.
        block: u64,
    },
    /// The source failed to read the block. Only a journal's [report](crate::journal::Report) holds
    /// this, since it cannot hold the source's own error.
    #[error("the block could not be read")]
    Unreadable,
    /// A directory has the same name more than once. A walk reports each entry but the first this way.
    #[error(
        "it has a duplicate entry for this name, with inode {inode}; the first entry is used, \
         and other names may be lost"
    )]
    DuplicateName {
        /// The inode of the later entry.
        inode: u32,
    },
}

impl Fault {
    /// `Ok` if `holds`, else a [`Fault::Field`].
    #[inline]
    pub(crate) fn require(
        holds: bool,
        field: &'static str,
        found: impl Into<u64>,
        expected: &'static str,
    ) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::Field { field, found: found.into(), expected }) }
    }

    /// `Ok` if the sums are equal, else a [`Fault::Checksum`].
    #[inline]
    pub(crate) fn compare_sums(stored: u32, computed: u32) -> Result<(), Self> {
        if stored == computed { Ok(()) } else { Err(Self::Checksum { stored, computed }) }
    }
}
