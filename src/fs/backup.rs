//! Opening by a backup superblock.
