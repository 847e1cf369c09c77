//! Read-only ext4 extent trees.

#![no_std]
#![forbid(unsafe_code)]
#![deny(missing_docs)]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc, clippy::must_use_candidate)]
#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[cfg(feature = "alloc")]
extern crate alloc;
#[cfg(any(feature = "std", test))]
extern crate std;

// Vocabulary that every layer shares.
mod debug;
mod error;
mod geometry;
mod run;
mod tally;

// The layers. Each uses only those before it.
pub mod raw;

mod checksum;

mod node;

mod source;

mod tree;

#[cfg(feature = "alloc")]
mod check;
#[cfg(feature = "alloc")]
mod map;

mod fs;

#[cfg(feature = "alloc")]
pub use check::{Finding, Findings, Note};
pub use checksum::{Checksums, FsSeed, InodeSeed};
pub use error::{
    Damage, Error, Fault, Foreign, PathComponent, RequestError, Structure, Unsupported,
};
pub use fs::{
    DirEntries, DirEntry, FileKind, Filesystem, Inode, Inodes, Reader, ScanError, Storage,
};
pub use geometry::Geometry;
#[cfg(feature = "alloc")]
pub use map::ExtentMap;
pub use node::{Entries, Node, Place};
pub use run::{Run, RunKind};
#[cfg(feature = "std")]
pub use source::Seekable;
pub use source::{Source, Window, WindowBytes};
pub use tree::{
    ByteRun, ByteRunKind, ByteRuns, Cursor, CursorWalker, Extents, Lost, NodeInfo, Nodes, Root,
    Runs, Salvage, Step, Tree, Walker,
};
