//! The ways in which an on-disk structure can be corrupt.

/// The rule of the format that a structure breaks, with the values found and expected.
/// [`Damage`](crate::Damage) adds the location.
///
/// The rule numbers refer to the [rules for a node](crate::Node#rules).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// Rule 1: `eh_magic` is wrong, so the bytes are not an extent tree node.
    #[error("the magic number eh_magic is {found:#06x}, but must be 0xf30a")]
    Magic {
        /// The value of `eh_magic`.
        found: u16,
    },
    /// Rule 1: `eh_max` is 0, or more than the number of entries that fit in the node.
    #[error("eh_max gives a maximum of {found} entries, but the capacity must be 1 to {limit}")]
    Capacity {
        /// The value of `eh_max`.
        found: u16,
        /// The number of entries that fit in the node.
        limit: u16,
    },
    /// Rule 1: `eh_entries` is greater than `eh_max`.
    #[error("eh_entries is {found}, but eh_max allows a maximum of {capacity} entries")]
    TooManyEntries {
        /// The value of `eh_entries`.
        found: u16,
        /// The value of `eh_max`.
        capacity: u16,
    },
    /// Rule 2: `eh_depth` is above 5.
    #[error("eh_depth is {found}, but the maximum depth is 5")]
    TooDeep {
        /// The value of `eh_depth`.
        found: u16,
    },
    /// Rule 2: `eh_depth` is not one less than the parent node's.
    #[error("eh_depth is {found}, but the parent node requires depth {expected}")]
    WrongDepth {
        /// The value of `eh_depth`.
        found: u16,
        /// The parent's depth minus one.
        expected: u16,
    },
    /// Rule 3: an index node has no entries.
    #[error("eh_entries is 0, but an empty index node is not allowed")]
    EmptyIndex,
    /// Rules 3 and 4: an entry's `ei_block` or `ee_block` is not greater than the previous entry's.
    #[error(
        "the entries are out of order: logical block {found} (ee_block or ei_block) \
         follows logical block {previous}"
    )]
    OutOfOrder {
        /// The entry's first logical block.
        found: u32,
        /// The previous entry's first logical block.
        previous: u32,
    },
    /// Rule 4: an extent's `ee_len` is 0.
    #[error("the extent at logical block {logical} has zero length (ee_len is 0)")]
    ZeroLength {
        /// The extent's first logical block.
        logical: u32,
    },
    /// Rule 4: an extent starts inside the previous extent.
    #[error(
        "the extent at logical block {found} overlaps the previous extent: \
         ee_block must be at least {previous_end}"
    )]
    Overlap {
        /// The extent's first logical block.
        found: u32,
        /// The first logical block after the previous extent.
        previous_end: u64,
    },
    /// Rule 4: an extent runs past logical block 2<sup>32</sup> − 2.
    #[error(
        "the extent of length {length} (ee_len) at logical block {logical} (ee_block) overflows \
         the last logical block, 4294967294"
    )]
    LogicalOverflow {
        /// The extent's first logical block.
        logical: u32,
        /// The extent's length in blocks.
        length: u16,
    },
    /// Rule 5: an entry points to blocks at or before the superblock, or beyond the filesystem's end.
    #[error(
        "it points to physical block {physical} (length {length}), outside the filesystem's \
         valid range, which is after the superblock and below block {block_count}"
    )]
    OutsideFilesystem {
        /// The first physical block that the entry points to.
        physical: u64,
        /// The number of blocks that the entry points to.
        length: u32,
        /// The filesystem's block count.
        block_count: u64,
    },
    /// Rule 6: an entry covers logical blocks outside the range that the keys of the node's ancestors
    /// allow. That range is the damage's [lost range](crate::Damage::lost_range), unless some of the
    /// node's extents are salvaged.
    #[error(
        "it covers logical block {found}, outside the range that its parent's keys (ei_block) allow"
    )]
    OutsideParent {
        /// A logical block that the entry covers outside the allowed range.
        found: u32,
    },
    /// A checksum mismatch, in an extent block (rule 7) or in any other structure.
    #[error("the stored checksum is {stored:#010x}, but the computed checksum is {computed:#010x}")]
    Checksum {
        /// The checksum stored on disk.
        stored: u32,
        /// The checksum computed from the structure's contents.
        computed: u32,
    },
    /// Blocks that must be distinct, such as the nodes of a tree, form a cycle or are referenced more
    /// than once.
    #[error(
        "it leads back to blocks that are already in use (a cycle or multiply-claimed blocks), \
         at or near block {block}"
    )]
    CrossLinked {
        /// The block being read when the repetition was detected.
        block: u64,
    },
    /// A field holds a value that Linux never writes.
    #[error("{field} is {found}, but must be {expected}")]
    Field {
        /// The field's name in Linux, or if it has none of its own, a description.
        field: &'static str,
        /// The field's value.
        found: u64,
        /// A description of the valid values. The wording may change.
        expected: &'static str,
    },
    /// A required part of a structure is missing.
    #[error("it lacks {what}")]
    Missing {
        /// A description of the missing part. The wording may change.
        what: &'static str,
    },
    /// An operation over many files has reached the same blocks too often, and refuses to read this
    /// block again. Without that limit, a small crafted image could cause any amount of work.
    #[error("block {block} is shared by too many files to be read for each")]
    SharedTooOften {
        /// The block that was not read again.
        block: u64,
    },
    /// The source failed to read the block. This fault appears only in a journal's
    /// [report](crate::journal::Report), which cannot hold the source's own error.
    #[error("the block could not be read")]
    Unreadable,
    /// A directory contains the same name more than once. A directory walk uses the first such entry,
    /// and reports each later one with this fault.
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
    /// Returns a [`Fault::Field`] unless `holds`. The message reads "`field` is `found`, but must be
    /// `expected`".
    #[inline]
    pub(crate) fn require(
        holds: bool,
        field: &'static str,
        found: impl Into<u64>,
        expected: &'static str,
    ) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::Field { field, found: found.into(), expected }) }
    }

    /// Returns a [`Fault::Checksum`] unless the two checksums are equal.
    #[inline]
    pub(crate) fn compare_checksums(stored: u32, computed: u32) -> Result<(), Self> {
        if stored == computed { Ok(()) } else { Err(Self::Checksum { stored, computed }) }
    }
}
