//! The superblock, the group descriptors, and formats that are not ext.

mod corrupt_metadata;
mod foreign;
mod unusual_images;
