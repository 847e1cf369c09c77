//! Maps a logical block of an ext4 file to a physical run, verifying every node of its extent tree
//! on the way.
//!
//! A read-only library for boot loaders, drivers, and backup, VM-image and forensic tools. It also
//! reads the indirect maps of ext2 and ext3. It needs neither `std` nor a heap.
//!
//! It has three layers, and each can be used without those after it. If you have an image and a
//! path, go straight to [the third](#3-a-filesystem). Each item of the modules [`tree`], [`source`], [`fs`]
//! and [`error`] can also be imported from the crate's root, as the examples here do.
//!
//! # 1. Records
//!
//! The [`raw`] records are views of the bytes on disk. [`Node`] proves a whole node of them valid.
//! To cast bytes yourself, add `zerocopy` 0.8 to your dependencies.
//!
//! ```
//! use ext4_extents::{RunKind, raw::Leaf};
//! use zerocopy::FromBytes;
//!
//! let leaf = Leaf::ref_from_bytes(&[7, 0, 0, 0, 3, 0, 0, 0, 100, 0, 0, 0]).unwrap();
//! assert_eq!((leaf.logical(), leaf.length()), (7, 3));
//! assert_eq!(leaf.kind(), RunKind::Written { physical: 100 });
//! ```
//!
//! # 2. The walker, over your own bytes
//!
//! A driver that finds its own inodes asks [`Storage`] what their `i_block` holds, and makes a [`Root`]
//! of it. A [`Tree`] then reads the nodes from any [`Source`]; a [`Walker`] leaves the reading to you.
//!
//! ```
//! use ext4_extents::{Checksums, FsSeed, Geometry, Root, RunKind, Storage, Tree};
//!
//! // What a driver knows from its superblock, and from inode 14.
//! let image = std::fs::read("examples/demo.img")?;
//! let (uuid, geometry) = (image[0x468..0x478].try_into()?, Geometry::new(1024, 448)?);
//! let (number, inode) = (14, &image[35 * 1024 + 13 * 256..]);
//! let word = |at: usize| u32::from_le_bytes([inode[at], inode[at + 1], inode[at + 2], inode[at + 3]]);
//! let (mode, size, flags, generation) = (word(0) as u16, word(4), word(0x20), word(0x64));
//! let i_block = inode[0x28..0x64].try_into()?;
//!
//! let seed = FsSeed::from_uuid(uuid).for_inode(number, generation);
//! let root = match Storage::from_fields(mode, flags, size.into()) {
//!     Some(Storage::Extents) => Root::new(i_block, geometry, Checksums::Verify(seed)),
//!     Some(Storage::Indirect) => Root::indirect(i_block, geometry),
//!     Some(_) => return Err("no tree: inline data, a short symbolic link or a special file".into()),
//!     None => return Err("the inode is corrupt".into()),
//! };
//! let run = Tree::new(root, &image[..]).lookup(600)?;
//! assert_eq!((run.kind(), run.length()), (RunKind::Written { physical: 239 }, 1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Under `metadata_csum_seed`, start from [`FsSeed::from_stored`], since the UUID may have changed.
//! Without `metadata_csum`, pass [`Checksums::Absent`]. For the checksum of one node alone, use
//! [`InodeSeed::node_checksum`].
//!
//! # 3. A filesystem
//!
//! A [`Filesystem`] leads from a path to an [`Inode`], and so to its tree.
//!
//! ```
//! # #[cfg(feature = "std")] {
//! use ext4_extents::{Cached, RunKind, journal};
//!
//! let fs = journal::open(Cached::new(std::fs::File::open("examples/demo.img")?, 8 << 20))?;
//! match fs.file("/sparse")?.tree()?.lookup(97)?.kind() {
//!     RunKind::Written { physical } => println!("read block {physical}"),
//!     RunKind::Unwritten { .. } | RunKind::Hole => println!("zeros"),
//! }
//! # }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`journal::open`] reads an image as Linux would mount it. Use [`Filesystem::open`] instead if you
//! have no heap, or want the image as it lies, without what is still in its journal.
//!
//! # From task to item
//!
//! | you want | use |
//! |---|---|
//! | one block | [`Tree::lookup`] |
//! | many blocks | [`Tree::cursor`] if they are near each other, else [`ExtentMap`] |
//! | a whole file's map | [`Inode::runs`], [`Tree::extents`] or [`Tree::byte_runs`] |
//! | the tree's own blocks | [`Tree::nodes`] |
//! | a file's bytes | [`Inode::reader`], or [`Inode::read_to_vec`] |
//! | the bytes of many files, with few seeks | [`Filesystem::bulk_reader`] |
//! | a directory, or all below it | [`Inode::entries`], or [`Filesystem::walk`] |
//! | all else that a copy needs | [`Inode::metadata`], [`Filesystem::attributes`] and [`Inode::data_ranges`] |
//! | the label, features and times; free space | [`Filesystem::superblock`]; [`Filesystem::usage`] |
//! | a path inside a container's root | [`Filesystem::file_in`] |
//! | a FUSE driver's `lookup`, `readdir` and errors | [`Filesystem::child`], [`Inode::entries_from`] and [`Error::errno`] |
//! | handles that borrow nothing | [`Inode::cloned`] |
//! | to read through firmware, with no heap | [`Sectors`] as the source |
//! | to read from an async store | the module [`remote`] |
//! | what is left of a damaged file | [`Inode::salvage_reader`] or [`Runs::salvage`] |
//! | to read a failing disk | [`BadSectors`] around the source |
//! | what is wrong, or whose block this is | [`Tree::check`], or the module [`owners`] |
//! | deleted files | the module [`deleted`] |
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
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | none | all that is not listed below |
//! | `alloc` | the modules `journal`, `owners`, `deleted` and `remote`, `Cached` and the other sources that allocate; `ExtentMap`, `SharedReader`, `BulkReader`, `DirWalk`, `Tree::check`, and each call that returns a `Vec` |
//! | `hardware` | no items: CRC32c by the processor's own instruction, and the check of a node's entries in SIMD. The target must have `std` |
//! | `std` (default) | `alloc` and `hardware`; `File` and `Seekable` as sources; `Read` and `Seek` |
//! | `unicode` | `alloc`; in a `casefold` directory, names that are not ASCII match in any spelling |
//! | `crc-fast` | `std`; the `crc-fast` crate for the checksums of whole blocks |

#![no_std]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![cfg_attr(not(feature = "alloc"), allow(rustdoc::broken_intra_doc_links))]
// The lower layers have helpers that only the optional ones call. The full build finds dead code.
#![cfg_attr(not(feature = "std"), allow(dead_code, unused_imports))]
#![forbid(unsafe_code)]
#![deny(missing_docs)]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc, clippy::must_use_candidate)]
#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[cfg(feature = "alloc")]
extern crate alloc;
#[cfg(any(feature = "std", test))]
extern crate std;

// Vocabulary that every layer shares.
#[cfg(feature = "alloc")]
mod buckets;
mod debug;
pub mod error;
mod geometry;
mod layout;
mod ranges;
mod repeat_guard;
mod run;

// The layers. Each uses only those before it; the blank lines keep them in this order.
pub mod raw;

mod checksum;

mod node;

pub mod source;

pub mod tree;

mod volume;

mod inode;

mod file;

mod attribute;

mod dir;

pub mod fs;

#[cfg(feature = "alloc")]
pub mod journal;

#[cfg(feature = "alloc")]
pub mod owners;

#[cfg(feature = "alloc")]
pub mod deleted;

#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub mod remote;

// Each item of `error`, `fs`, `source` and `tree` can also be imported from here. The reference shows it
// only in its module. `cargo-semver-checks` would take a hidden path for a removed one.
#[cfg(feature = "std")]
#[cfg_attr(not(semver_checks), doc(hidden))]
pub use source::Seekable;
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
#[cfg_attr(not(semver_checks), doc(hidden))]
pub use source::Shared;
#[cfg_attr(not(semver_checks), doc(hidden))]
pub use {
    error::{Damage, Error, Fault, Foreign, PathComponent, RequestError, Structure, Unsupported},
    fs::{
        Attribute, Attributes, BlockBitmap, DataRanges, DirEntries, DirEntry, FileFlag, FileKind,
        Filesystem, Inode, InodeRole, Inodes, Metadata, Reader, RecordedError, SalvageReader,
        ScanError, Storage, SuperblockInfo, Table, TableKind, Tables, Timestamp, Usage,
    },
    source::{SectorBytes, SectorError, Sectors, Source, Window, WindowBytes},
    tree::{
        ByteRun, ByteRunKind, ByteRuns, Checksums, Cursor, CursorWalker, Entries, Extents, FsSeed,
        Geometry, InodeSeed, Lost, Node, NodeInfo, Nodes, Place, Root, Run, RunKind, Runs, Salvage,
        Step, Tree, Walker,
    },
};
#[cfg(feature = "alloc")]
#[cfg_attr(not(semver_checks), doc(hidden))]
pub use {
    fs::{BulkReader, DirWalk, DirWalkEntry, DirWalkError, FilePiece, PieceData, SharedReader},
    source::{Aligned, BadSectorError, BadSectors, Cached, CachedBytes, Positioned},
    tree::{ExtentMap, Finding, Findings, Note},
};

#[cfg(all(doctest, feature = "std"))]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(all(doctest, feature = "std"))]
#[doc = include_str!("../docs/recipes.md")]
struct Recipes;
