//! A whole filesystem: paths, walks, many files at once, and comparisons with Linux and `debugfs`.

pub mod against_debugfs;
mod against_linux;
mod bulk;
mod paths;
mod superblock;
mod walk;
