//! Maps a logical block of an ext4 file to a physical run, verifying every node of its extent tree
//! on the way.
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
//! If the image may be a snapshot of a running system, open it with `journal::open` instead.
//!
//! # Guarantees
//!
//! - **Verified.** No answer comes from a node until it has passed [seven rules](Node#rules), its
//!   checksum among them. Checksums are on unless you turn them off by name.
//! - **Exact about damage.** [`Damage`] names the rule, the block, the entry and the logical range
//!   that is lost. A lost range is never passed off as a hole.
//! - **No stale bytes.** A physical block comes only out of a [`RunKind`], with its state.
//! - **Safe on any bytes.** No `unsafe`, no panic and no recursion, and the work of a walk is
//!   bounded by the size of the image. The source is never written to.
//! - **Your errors, whole.** A [`Source`]'s own error reaches you in [`Error::Source`].
//!
//! # Where to start
//!
//! | you have | use |
//! |---|---|
//! | an image | [`Filesystem`], then [`Inode`], then [`Tree`] or [`Reader`] |
//! | an inode's fields, and a [`Source`] | [`Root`], then [`Tree`] |
//! | a function that reads sectors, and no heap | [`Sectors`] as the source, or a [`Walker`] and one buffer |
//! | the bytes of one node | [`Node`], and the [`raw`] records |
//!
//! | you want | use |
//! |---|---|
//! | one block | [`Tree::lookup`] |
//! | many blocks | [`Tree::cursor`] if they are near each other, else `ExtentMap` |
//! | a whole file | [`Inode::runs`], [`Tree::extents`] or [`Tree::byte_runs`] |
//! | a copy of files | `Filesystem::walk`, [`Inode::metadata`], [`Filesystem::attributes`] and [`Inode::data_ranges`] |
//! | the tree's own blocks | [`Tree::nodes`] |
//! | what is left of a damaged file, or what is wrong with it | [`Inode::salvage_reader`], [`Runs::salvage`], `Tree::check` |
//!
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | none | all that is not listed below |
//! | `alloc` | `Cached`, `ExtentMap`, `SharedReader`, `Tree::check`, `Filesystem::walk`, more sources, and the modules `journal`, `owners`, `deleted` and `remote` |
//! | `std` (default) | `alloc`; `File` and `Seekable` as sources; `Read` and `Seek`; checksums in hardware, and SIMD |
//! | `unicode` | `alloc`; in a `casefold` directory, names that are not ASCII match in any spelling |
//! | `crc-fast` | `std`; the `crc-fast` crate for the checksums of whole blocks |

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

mod attribute;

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

pub use attribute::{Attribute, Attributes};
pub use checksum::{Checksums, FsSeed, InodeSeed};
pub use dir::{DirEntries, DirEntry};
pub use error::{
    Damage, Error, Fault, Foreign, PathComponent, RequestError, Structure, Unsupported,
};
pub use file::{DataRanges, Reader, SalvageReader};
pub use fs::{Filesystem, Tables, Usage};
pub use geometry::Geometry;
pub use inode::{FileFlag, FileKind, Inode, Inodes, Metadata, ScanError, Storage, Timestamp};
pub use node::{Entries, Node, Place};
pub use run::{Run, RunKind};
pub use source::{SectorBytes, SectorError, Sectors, Source, Window, WindowBytes};
pub use tree::{
    ByteRun, ByteRunKind, ByteRuns, Cursor, CursorWalker, Extents, Lost, NodeInfo, Nodes, Root,
    Runs, Salvage, Step, Tree, Walker,
};
pub use volume::{BlockBitmap, Table, TableKind};

#[cfg(feature = "std")]
pub use source::Seekable;
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub use source::Shared;
#[cfg(feature = "alloc")]
pub use {
    file::SharedReader,
    fs::{DirWalk, DirWalkEntry, DirWalkError},
    source::{Aligned, Cached, CachedBytes, Positioned},
    tree::{ExtentMap, Finding, Findings, Note},
};

#[cfg(all(doctest, feature = "std"))]
#[doc = include_str!("../README.md")]
struct Readme;
