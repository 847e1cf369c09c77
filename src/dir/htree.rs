//! Parses and validates the nodes of a directory's htree index.
//!
//! The htree is a shallow tree whose leaves are ordinary directory blocks. Its nodes are laid out so
//! that a linear reader sees them as free space: the root is stored after `..` in the first block,
//! and every other node inside one free entry that spans its block. A node is an array of
//! `struct dx_entry`, called *slots* here.

use core::ops::Range;

use zerocopy::FromBytes;

use super::entry::entry_len;
use super::hash::{Algorithm, NameHasher};
use super::raw::{RawEntry, RawIndexCounts, RawIndexRoot, RawIndexSlot, RawIndexTail};
use crate::checksum::{Checksums, InodeSeed, crc32c};
use crate::error::Fault;
use crate::inode::ParsedInode;
use crate::inode::raw::InodeFlags;
use crate::layout::{part, read_padded};
use crate::source::{BlockKind, Memo};
use crate::volume::{Feature, Superblock};

/// The mask for the block number in a `dx_entry`, whose top four bits are reserved.
const BLOCK_MASK: u32 = 0x0FFF_FFFF;

/// Whether the directory has an htree index that Linux would use.
pub(crate) fn has_index(directory: &ParsedInode, superblock: &Superblock) -> bool {
    directory.flags.has(InodeFlags::HASHED)
        && directory.storage.has_tree()
        && superblock.features.has(Feature::DIR_INDEX)
}

/// Whether a directory with these inode flags is case-insensitive. Encrypted names are never
/// case-folded.
pub(crate) fn folds_case(flags: InodeFlags, superblock: &Superblock) -> bool {
    flags.has(InodeFlags::CASEFOLD)
        && !flags.has(InodeFlags::ENCRYPTED)
        && superblock.features.has(Feature::CASEFOLD)
}

/// Whether a directory's first block shows no trace of an htree root: the space after `..` is zeroed,
/// or holds ordinary entries.
pub(super) fn is_plain_first_block(block: &[u8], directory: &ParsedInode) -> bool {
    let root: RawIndexRoot = read_padded(block);
    root.info_length == 0 && root.reserved_zero == 0 && IndexNode::new(block, 0).counts().limit == 0
        || super::entry::entries_in(block, directory.geometry).flatten().count() > 2
}

/// The parameters of an htree, from the `dx_root_info` in its root.
#[derive(Clone, Copy)]
pub(crate) struct IndexHeader {
    /// The directory's hash function. `None` for SipHash, which needs the directory's encryption key,
    /// and for an unknown `casefold` encoding.
    pub hasher: Option<NameHasher>,
    /// `indirect_levels`: the number of levels of interior nodes between the root and the leaves.
    pub inner_levels: u8,
}

impl IndexHeader {
    pub fn parse(
        first_block: &[u8],
        directory: &ParsedInode,
        superblock: &Superblock,
    ) -> Result<Self, Fault> {
        let root: RawIndexRoot = read_padded(first_block);
        let (length, flags, levels) = (root.info_length, root.unused_flags, root.indirect_levels);
        Fault::require(length == 8, "the htree root's info_length", length, "8")?;
        Fault::require(flags & 1 == 0, "the htree root's unused_flags", flags, "even")?;
        Fault::require(
            levels <= 1 + u8::from(superblock.features.has(Feature::LARGE_DIR)),
            "the htree root's indirect_levels",
            levels,
            "at most 1, or 2 with the large_dir feature",
        )?;
        let algorithm = match root.hash_version {
            RawIndexRoot::LEGACY => Some(Algorithm::Legacy),
            RawIndexRoot::HALF_MD4 => Some(Algorithm::HalfMd4),
            RawIndexRoot::TEA => Some(Algorithm::Tea),
            version => {
                let is_keyed =
                    version == RawIndexRoot::SIPHASH && directory.flags.has(InodeFlags::ENCRYPTED);
                let expected = "0 to 2, or 6 in an encrypted directory";
                Fault::require(is_keyed, "the htree root's hash_version", version, expected)?;
                None
            }
        };
        let folds_case = folds_case(directory.flags, superblock);
        let algorithm = algorithm.filter(|_| !folds_case || superblock.has_known_encoding);
        let hasher = algorithm.map(|algorithm| NameHasher {
            algorithm,
            seed: superblock.hash_seed,
            is_unsigned: superblock.has_unsigned_hash,
            folds_case,
        });
        Ok(Self { hasher, inner_levels: levels })
    }
}

/// A node or leaf of an htree: its logical block, and the range of keys that its parent assigns to
/// it.
///
/// A key is a name hash whose low bit marks a collision. If names with the same hash continue from
/// one block into the next, the second block's first key is that hash plus one.
#[derive(Clone)]
pub(crate) struct Branch {
    pub logical: u32,
    pub keys: Range<u64>,
}

impl Branch {
    pub const ROOT: Self = Self { logical: 0, keys: 0..1 << 32 };

    /// Checks that a name with this hash belongs in this block.
    pub fn check_hash(&self, hash: u32) -> Result<(), Fault> {
        let belongs = (self.keys.start & !1..self.keys.end).contains(&hash.into());
        let expected = "within the hash range that the htree index gives its block";
        Fault::require(belongs, "the hash of a name", hash, expected)
    }
}

/// The root or an interior node of an htree: an array of slots (`dx_entry`), each with a hash key and
/// a child block.
pub(crate) struct IndexNode<'a> {
    block: &'a [u8],
    /// The byte offset of the first slot (`dx_entry`) in the block.
    start: usize,
}

impl<'a> IndexNode<'a> {
    /// Views `block`, the directory's block number `logical`, as an htree node without validating it.
    pub fn new(block: &'a [u8], logical: u32) -> Self {
        let start = if logical == 0 { size_of::<RawIndexRoot>() } else { size_of::<RawEntry>() };
        Self { block, start }
    }

    /// Parses `block` as an htree node, and validates its header, child blocks and key order. `own`
    /// gives the node's logical block and the hash range that its parent assigns to it. Any checksum was
    /// already verified when the block was read.
    pub fn parse(block: &'a [u8], own: &Branch, directory: &ParsedInode) -> Result<Self, Fault> {
        let node = Self::new(block, own.logical);
        node.check_shape(own.logical, directory)?;
        node.check_children(directory)?;
        let what = "a valid htree index: the dx_entry hashes are out of order";
        if node.has_rising_keys(own) { Ok(node) } else { Err(Fault::Missing { what }) }
    }

    /// Views `block` as an htree node if it looks like one. For linear readers, which have no parent
    /// node to tell them which blocks are nodes.
    pub fn recognise(block: &'a [u8], logical: u32, directory: &ParsedInode) -> Option<Self> {
        let has_checksums = directory.seed().is_some();
        let is_node = if logical == 0 {
            // Without `metadata_csum`, Linux tolerates `EXT4_INDEX_FL` on a directory that has no
            // htree.
            let root: RawIndexRoot = read_padded(block);
            has_checksums || root.reserved_zero == 0 && root.info_length == 8
        } else {
            // An interior node looks like one free entry that spans the block. Without checksums, so
            // does a leaf whose entries were all deleted; with them, a leaf's entries stop before its
            // checksum tail.
            has_checksums && entry_len(&read_padded(block), directory.geometry) == block.len()
        };
        (is_node && directory.flags.has(InodeFlags::HASHED)).then(|| Self::new(block, logical))
    }

    /// Verifies the htree node's checksum, if it has one, and its children's block numbers.
    pub fn verify(&self, directory: &ParsedInode, memo: Memo<'_>) -> Result<(), Fault> {
        if let Some(seed) = directory.seed() {
            let kind = if self.start == size_of::<RawEntry>() {
                BlockKind::HtreeNode
            } else {
                BlockKind::HtreeRoot
            };
            memo.check_once((kind, directory.geometry, Some(seed)), || self.verify_checksum(seed))?;
        }
        self.check_children(directory)
    }

    /// Checks that every child block is within the directory's `i_size`. A listing stops at that
    /// size, and would miss the names in a child beyond it.
    fn check_children(&self, directory: &ParsedInode) -> Result<(), Fault> {
        let children = self.slots().iter().map(|slot| slot.block.get() & BLOCK_MASK);
        let highest = children.fold(0, u32::max);
        Fault::require(
            u64::from(highest) < directory.geometry.blocks_for(directory.size),
            "an htree dx_entry's block",
            highest,
            "within the directory's i_size",
        )
    }

    /// Checks that the block has the layout of an htree node, with a valid `limit` and `count`,
    /// before its slots are used.
    pub fn check_shape(&self, logical: u32, directory: &ParsedInode) -> Result<(), Fault> {
        let first: RawEntry = read_padded(self.block);
        if logical > 0
            && (first.inode != 0 || entry_len(&first, directory.geometry) != self.block.len())
        {
            return Err(Fault::Missing { what: "the dx_node that its htree index points to" });
        }
        let tail = if directory.checksums == Checksums::Absent { 0 } else { 1 };
        let (limit, count) = (self.counts().limit.get(), self.counts().count.get());
        let fills_block = self.end_of(limit) + tail * size_of::<RawIndexTail>() == self.block.len();
        Fault::require(fills_block, "the htree node's limit", limit, "the block's capacity")?;
        let is_possible = (1..=limit).contains(&count);
        Fault::require(is_possible, "the htree node's count", count, "from 1 to its limit")
    }

    /// Whether the node's keys (`dx_entry` hashes) are in increasing order, and within `own.keys`, the
    /// range that its parent assigns to it. Only an odd key, which marks a hash collision, may repeat.
    fn has_rising_keys(&self, own: &Branch) -> bool {
        let follows = |last: u64, key: u64| last < key + key % 2;
        let slots = self.slots().get(1..).unwrap_or_default();
        let key = |slot: &RawIndexSlot| u64::from(slot.hash.get());
        // Use `fold` and `&` rather than `all` and `&&`: without an early exit, the compiler can
        // vectorize the comparisons.
        let pairs = slots.iter().zip(slots.get(1..).unwrap_or_default());
        pairs.fold(true, |rises, (last, next)| {
            rises
                & ((last.hash.get() & !1) < next.hash.get())
                & (last.hash.get() <= next.hash.get())
        }) && follows(own.keys.start, slots.first().map_or(own.keys.end, key))
            && follows(slots.last().map_or(own.keys.start, key), own.keys.end)
    }

    /// Whether the first unused slot (the `dx_entry` at index `count`) would cover `key`: it has a child
    /// block, and its hash is above the last used one and at most `key`. That suggests that corruption
    /// has lowered `count`, although a stale slot in a valid node can look the same.
    pub fn has_dropped_slot_for(&self, key: u32) -> bool {
        let free = part(self.block, self.end_of(self.counts().count.get())..);
        let free: RawIndexSlot = read_padded(free);
        let last = self.slots().iter().skip(1).next_back().map_or(0, |slot| slot.hash.get());
        free.block != 0 && last < free.hash.get() && free.hash.get() <= key
    }

    /// The node's slots (`dx_entry`) that are in use. The first has no key, since its child's range
    /// starts where the node's own range does.
    pub fn slots(&self) -> &'a [RawIndexSlot] {
        let in_use = part(self.block, self.start..self.end_of(self.counts().count.get()));
        FromBytes::ref_from_bytes(in_use).unwrap_or_default()
    }

    /// The child block and key range for `slot`. `own` describes this node, and bounds the ranges of
    /// its first and last child.
    pub fn child(&self, slot: usize, own: &Branch) -> Branch {
        let slots = self.slots();
        let key = |slot: usize| slots.get(slot).filter(|_| slot > 0).map(|slot| slot.hash.get());
        Branch {
            logical: slots.get(slot).map_or(0, |slot| slot.block.get() & BLOCK_MASK),
            keys: key(slot).map_or(own.keys.start, u64::from)
                ..key(slot + 1).map_or(own.keys.end, u64::from),
        }
    }

    /// The index of the slot (`dx_entry`) whose child's hash range contains `key`.
    pub fn slot_for(&self, key: u32) -> usize {
        self.slots().get(1..).unwrap_or_default().partition_point(|slot| slot.hash.get() <= key)
    }

    fn counts(&self) -> RawIndexCounts {
        read_padded(part(self.block, self.start..))
    }

    /// The byte offset in the block just past the first `slots` slots.
    fn end_of(&self, slots: u16) -> usize {
        self.start + size_of::<RawIndexSlot>() * usize::from(slots)
    }

    /// Verifies the htree node's checksum, which covers the header, the slots in use and the
    /// `dx_tail`, but not the free slots.
    fn verify_checksum(&self, seed: InodeSeed) -> Result<(), Fault> {
        let (limit, count) = (self.counts().limit.get(), self.counts().count.get());
        let tail = part(self.block, self.end_of(limit)..);
        Fault::require(
            tail.len() >= size_of::<RawIndexTail>(),
            "the htree node's limit",
            limit,
            "small enough to leave room for the checksum (dx_tail)",
        )?;
        Fault::require(count <= limit, "the htree node's count", count, "at most its limit")?;
        let tail: RawIndexTail = read_padded(tail);
        let in_use = seed.checksum(part(self.block, ..self.end_of(count)));
        Fault::compare_checksums(
            tail.checksum.get(),
            crc32c(crc32c(in_use, &tail.reserved), &[0; 4]),
        )
    }
}
