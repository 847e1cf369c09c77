//! The filesystem as a whole: its superblock, features, block groups and their tables.

mod backup;
mod bitmap;
mod block_bitmap;
mod features;
mod foreign;
mod group;
mod placement;
pub(crate) mod raw;
mod superblock;
mod superblock_read;
mod superblock_rules;
mod table;

pub use block_bitmap::BlockBitmap;
pub use table::{Table, TableKind};

#[cfg(feature = "alloc")]
pub(crate) use bitmap::Bitmap;
pub(crate) use bitmap::StoredBitmap;
pub(crate) use features::Feature;
#[cfg(feature = "alloc")]
pub(crate) use features::Features;
pub(crate) use group::Group;
#[cfg(feature = "alloc")]
pub(crate) use superblock::{BAD_BLOCKS_INODE, RESIZE_INODE};
pub(crate) use superblock::{BASE_INODE_LEN, ROOT_INODE, Superblock};
