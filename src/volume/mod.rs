//! The filesystem as a whole: its superblock, features and block groups.

mod features;
mod foreign;
mod group;
pub(crate) mod raw;
mod superblock;

pub(crate) use features::Feature;
#[cfg(feature = "alloc")]
pub(crate) use features::Features;
pub(crate) use group::{Bitmap, Group};
pub(crate) use superblock::{BASE_INODE_LEN, ROOT_INODE, Superblock};
