//! Maps a logical block of an ext4 file to a physical run, verifying every node on the way.
//!
//! A read-only library for boot loaders, drivers, and backup, VM-image and forensic tools. It also
//! reads the indirect maps of ext2 and ext3, and enough of a filesystem to get from a path to a
//! tree. It needs neither `std` nor a heap.
//!
//! ```
//! use ext4_extents::{Filesystem, RunKind};
//!
//! let image = std::fs::read("examples/demo.img")?;
//! let fs = Filesystem::open(&image[..])?;
//! for run in fs.file("/preallocated")?.runs()? {
//!     let run = run?;
//!     match run.kind() {
//!         RunKind::Written { physical } => println!("{} blocks at {physical}", run.length()),
//!         RunKind::Unwritten { .. } | RunKind::Hole => println!("{} blocks of zeros", run.length()),
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Guarantees
//!
//! - **Verified.** No answer comes from a node until it has passed [seven rules](Node#rules), its
//!   checksum among them. Checksums are on unless you turn them off by name.
//! - **FullRead about damage.** [`Damage`] names the rule, the block, the entry and the logical range
//!   that is lost. A lost range is never passed off as a hole.
//! - **No stale bytes.** A physical block comes only out of a [`RunKind`], with its state.
//! - **Safe on any bytes.** No `unsafe`, no panic, no recursion, and no walk that reads more than
//!   the size of the image can account for. The source is never written to.
//! - **Your errors, whole.** A [`Source`]'s own error reaches you in [`Error::Source`].
//!
//! The journal is not replayed: see [`Filesystem::needs_recovery`].
//!
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | none | all that is not listed below, with the `crc` crate for checksums |
//! | `alloc` | `ExtentMap`, `Tree::check`, `Shared` and `&Vec` as sources, and a `Box`, `Rc` or `Arc` of a source |
//! | `std` (default) | `alloc`; `File` and `Seekable` as sources; `Read` and `Seek`; the `crc32c` crate; vector instructions chosen at run time |
//! | `crc-fast` | `std`; the `crc-fast` crate for the checksums of whole blocks |
//!
//! # Where to start
//!
//! | you have | use |
//! |---|---|
//! | an image | [`Filesystem`], then [`Inode`], then [`Tree`] or [`Reader`] |
//! | an inode's fields, and a [`Source`] | [`Root`], then [`Tree`] |
//! | a [`Root`], and async I/O or a single buffer | [`Walker`] for one lookup, [`CursorWalker`] for many |
//! | the bytes of one node | [`Node`], and the [`raw`] records |
//!
//! | you want | use |
//! |---|---|
//! | one block | [`Tree::lookup`] |
//! | many blocks | [`Tree::cursor`] if they are near each other, else `ExtentMap` |
//! | a whole file | [`Inode::runs`], [`Tree::extents`] or [`Tree::byte_runs`] |
//! | the tree's own blocks | [`Tree::nodes`] |
//! | what is left of a damaged file | [`Runs::salvage`], [`Tree::ignoring_checksums`] |
//! | all that is wrong with it | `Tree::check` |
//!
//! The examples `boot_loader`, `async_backup` and `recover` each show one kind of user in full.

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
mod layout;
mod repeat_guard;
mod run;

// The layers. Each uses only those before it; the blank lines keep them in this order.
pub mod raw;

mod checksum;

mod node;

mod source;

mod tree;

mod volume;

mod inode;

mod file;

mod dir;

mod fs;

#[cfg(feature = "alloc")]
pub mod journal;

#[cfg(feature = "alloc")]
pub mod owners;

#[cfg(feature = "alloc")]
pub mod deleted;

#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub mod remote;

pub use checksum::{Checksums, FsSeed, InodeSeed};
pub use dir::{DirEntries, DirEntry};
pub use error::{
    Damage, Error, Fault, Foreign, PathComponent, RequestError, Structure, Unsupported,
};
#[cfg(feature = "alloc")]
pub use file::SharedReader;
pub use file::{DataRanges, Reader};
pub use fs::*;
pub use geometry::Geometry;
pub use inode::{FileKind, Inode, Inodes, Metadata, ScanError, Storage, Timestamp};
pub use node::{Entries, Node, Place};
pub use run::{Run, RunKind};
pub use source::*;
pub use tree::{
    ByteRun, ByteRunKind, ByteRuns, Cursor, CursorWalker, Extents, Lost, NodeInfo, Nodes, Root,
    Runs, Salvage, Step, Tree, Walker,
};
#[cfg(feature = "alloc")]
pub use tree::{ExtentMap, Finding, Findings, Note};
pub use volume::*;

#[cfg(all(doctest, feature = "std"))]
#[doc = include_str!("../README.md")]
struct Readme;
