//! The four on-disk structures of an extent tree: header, index entry, extent and tail.
//!
//! The types are [`zerocopy`] views that work at any alignment and on any endianness. They validate
//! nothing; for validated records, see [`Node`](crate::Node).
//!
//! ```
//! use ext4_extents::{RunKind, raw::Leaf};
//! use zerocopy::FromBytes;
//!
//! let bytes = [7, 0, 0, 0, 0x03, 0x80, 1, 0, 0x10, 0, 0, 0];
//! let leaf = Leaf::ref_from_bytes(&bytes).unwrap();
//! assert_eq!((leaf.logical(), leaf.length()), (7, 3));
//! assert_eq!(leaf.kind(), RunKind::Unwritten { physical: (1 << 32) + 16 });
//! ```

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::run::{Run, RunKind};

/// The size in bytes of an extent header, an index entry or an extent.
pub(crate) const RECORD_LEN: usize = 12;
/// The size in bytes of `i_block`, which holds the root node of the extent tree.
pub(crate) const ROOT_LEN: usize = 60;
pub(crate) const MAGIC: u16 = 0xF30A;
pub(crate) const MAX_DEPTH: u16 = 5;
/// The maximum length of a written extent. A larger `ee_len` marks an unwritten extent.
pub(crate) const MAX_WRITTEN_LENGTH: u16 = 32768;

/// `ext4_extent_header`: the first 12 bytes of every extent tree node.
#[doc(alias = "ext4_extent_header")]
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(C)]
pub struct Header {
    magic: U16,
    entries: U16,
    capacity: U16,
    depth: U16,
    generation: U32,
}

impl Header {
    pub(crate) fn new(entries: u16, capacity: u16, depth: u16) -> Self {
        let [magic, entries, capacity, depth] = [MAGIC, entries, capacity, depth].map(U16::new);
        Self { magic, entries, capacity, depth, generation: U32::ZERO }
    }

    /// `eh_magic`: 0xF30A in a valid node.
    #[inline]
    #[must_use]
    pub const fn magic(&self) -> u16 {
        self.magic.get()
    }

    /// `eh_entries`: the number of entries in use.
    #[inline]
    #[must_use]
    pub const fn entry_count(&self) -> u16 {
        self.entries.get()
    }

    /// `eh_max`: the number of entries that the node has room for.
    #[inline]
    #[must_use]
    pub const fn capacity(&self) -> u16 {
        self.capacity.get()
    }

    /// `eh_depth`: 0 if the entries are [`Leaf`] records, else the number of levels below.
    #[inline]
    #[must_use]
    pub const fn depth(&self) -> u16 {
        self.depth.get()
    }

    /// `eh_generation`, which Linux does not use. Checksums cover the inode's generation instead.
    #[inline]
    #[must_use]
    pub const fn generation(&self) -> u32 {
        self.generation.get()
    }

    /// The byte offset of the [`Tail`] in the node. The tail follows the last of the `eh_max` entry
    /// slots, so it is not always at the end of the block.
    #[inline]
    #[must_use]
    pub const fn tail_offset(&self) -> usize {
        RECORD_LEN + RECORD_LEN * self.capacity() as usize
    }
}

/// `ext4_extent_idx`: one entry of an index node, holding a key and a pointer to a child node.
#[doc(alias = "ext4_extent_idx")]
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(C)]
pub struct Index {
    logical: U32,
    child_low: U32,
    child_high: U16,
    unused: U16,
}

impl Index {
    pub(crate) fn new(logical: u32, child: u64) -> Self {
        let (child_low, child_high) = (U32::new(child as u32), U16::new((child >> 32) as u16));
        Self { logical: logical.into(), child_low, child_high, unused: U16::ZERO }
    }

    /// `ei_block`, the key: the first logical block that the child node covers.
    #[inline]
    #[must_use]
    pub const fn logical(&self) -> u32 {
        self.logical.get()
    }

    /// The physical block of the child node, from `ei_leaf_lo` and `ei_leaf_hi`.
    #[inline]
    #[must_use]
    pub const fn child(&self) -> u64 {
        (self.child_high.get() as u64) << 32 | self.child_low.get() as u64
    }
}

/// `ext4_extent`: one extent. Despite its name, this type is one entry of a leaf node, not the
/// whole node.
#[doc(alias = "ext4_extent")]
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(C)]
pub struct Leaf {
    logical: U32,
    stored_length: U16,
    physical_high: U16,
    physical_low: U32,
}

impl Leaf {
    /// Encodes `run` as an extent, truncated to the maximum extent length. Returns `None` for a
    /// hole.
    pub(crate) fn new(run: Run) -> Option<Self> {
        let at_most = |limit: u16| run.length().min(limit.into()) as u16;
        let (physical, stored_length) = match run.kind() {
            RunKind::Written { physical } => (physical, at_most(MAX_WRITTEN_LENGTH)),
            RunKind::Unwritten { physical } => {
                (physical, MAX_WRITTEN_LENGTH + at_most(MAX_WRITTEN_LENGTH - 1))
            }
            RunKind::Hole => return None,
        };
        Some(Self {
            logical: run.logical().into(),
            stored_length: stored_length.into(),
            physical_high: U16::new((physical >> 32) as u16),
            physical_low: U32::new(physical as u32),
        })
    }

    /// `ee_block`: the first logical block of the extent.
    #[inline]
    #[must_use]
    pub const fn logical(&self) -> u32 {
        self.logical.get()
    }

    /// The extent's length in blocks, at most 32768: `ee_len` with the unwritten marker removed.
    #[inline]
    #[must_use]
    pub const fn length(&self) -> u16 {
        let stored = self.stored_length.get();
        if self.is_unwritten() { stored - MAX_WRITTEN_LENGTH } else { stored }
    }

    /// Whether the extent is written or unwritten, along with its first physical block. Never a
    /// hole.
    #[inline]
    #[must_use]
    pub const fn kind(&self) -> RunKind {
        let physical = self.physical();
        if self.is_unwritten() {
            RunKind::Unwritten { physical }
        } else {
            RunKind::Written { physical }
        }
    }

    #[inline]
    const fn is_unwritten(&self) -> bool {
        self.stored_length.get() > MAX_WRITTEN_LENGTH
    }

    #[inline]
    pub(crate) const fn physical(&self) -> u64 {
        (self.physical_high.get() as u64) << 32 | self.physical_low.get() as u64
    }

    /// Converts a validated extent to a [`Run`]. Assumes that `ee_len` is not 0, so that the length
    /// of both written and unwritten extents is `(ee_len - 1) % 32768 + 1`, which needs no branch.
    #[inline]
    pub(crate) const fn run(&self) -> Run {
        let last = (self.stored_length.get() as u64).wrapping_sub(1) % MAX_WRITTEN_LENGTH as u64;
        Run::new(self.logical(), last + 1, self.kind())
    }
}

/// `ext4_extent_tail`: the checksum stored after the entry slots of a non-root node, with
/// `metadata_csum`.
#[doc(alias = "ext4_extent_tail")]
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(C)]
pub struct Tail {
    checksum: U32,
}

impl Tail {
    /// `et_checksum`: the stored CRC32c of the node's header and all its entry slots, used or not.
    #[inline]
    #[must_use]
    pub const fn checksum(&self) -> u32 {
        self.checksum.get()
    }
}
