//! Filesystem-wide structures: the superblock, feature flags, group descriptors and bitmaps.

mod backup;
mod bitmap;
mod features;
mod foreign;
mod group;
mod placement;
pub(crate) mod raw;
mod superblock;
mod superblock_rules;
mod table;

pub use bitmap::BlockBitmap;
pub use table::{Table, TableKind};

pub(crate) use bitmap::{Bitmap, StoredBitmap};
pub(crate) use features::{Feature, Features};
pub(crate) use group::Group;
pub(crate) use superblock::{
    BAD_BLOCKS_INODE, BASE_INODE_LEN, BOOT_LOADER_INODE, RESIZE_INODE, ROOT_INODE, Superblock,
};
