//! The byte offsets of the fields of an extent node, for tests that edit one.

// `struct ext4_extent_header`, at the start of the node.
pub const EH_MAGIC: usize = 0;
pub const EH_ENTRIES: usize = 2;
pub const EH_MAX: usize = 4;
pub const EH_DEPTH: usize = 6;

// `struct ext4_extent_idx`, an entry of an index node.
pub const EI_BLOCK: usize = 0;
pub const EI_LEAF_LO: usize = 4;

// `struct ext4_extent`, an entry of a leaf.
pub const EE_BLOCK: usize = 0;
pub const EE_LEN: usize = 4;
pub const EE_START_HI: usize = 6;
pub const EE_START_LO: usize = 8;

/// Returns the offset within a node of `field` of entry number `entry`.
pub fn at(entry: usize, field: usize) -> usize {
    12 + 12 * entry + field
}
