//! Maps a logical block of an ext4 file to a run of physical blocks, verifying every extent tree
//! node on the way.
//!
//! A read-only library for boot loaders, drivers, and backup, VM-image and forensic tools. It also
//! reads the indirect block maps of ext2 and ext3. It needs neither `std` nor a heap.
//!
//! The crate has three layers, and each can be used without the higher ones. If you have an image
//! and a path, go straight to [the third](#3-a-filesystem). Each item of the modules [`tree`],
//! [`source`], [`fs`] and [`error`] can also be imported from the crate's root, as the examples
//! here do.
//!
//! # 1. Records
//!
//! The [`raw`] records are unchecked views of the on-disk structures. [`Node`] validates a whole
//! extent tree node. To cast bytes yourself, add `zerocopy` 0.8 to your dependencies.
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
//! A driver that reads inodes itself uses [`Storage`] to learn what `i_block` holds, and builds a
//! [`Root`] from that field. A [`Tree`] then reads the nodes from any [`Source`]; a [`Walker`]
//! leaves the I/O to you.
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
//! With `metadata_csum_seed`, start from [`FsSeed::from_stored`], since the UUID may have changed.
//! Without `metadata_csum`, pass [`Checksums::Absent`]. To compute the checksum of a single node,
//! use [`InodeSeed::node_checksum`].
//!
//! # 3. A filesystem
//!
//! A [`Filesystem`] resolves a path to an [`Inode`], which gives access to the file's extent tree.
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
//! [`journal::open`] reads an image as Linux would mount it, replaying the jbd2 journal in memory.
//! Use [`Filesystem::open`] instead if you have no heap, or want to read the image without
//! replaying the journal.
//!
//! # From task to item
//!
//! | you want | use |
//! |---|---|
//! | the mapping of one block | [`Tree::lookup`] |
//! | the mappings of many blocks | [`Tree::cursor`] if they are near each other, else [`ExtentMap`] |
//! | a whole file's map | [`Inode::runs`], [`Tree::extents`] or [`Tree::byte_runs`] |
//! | the blocks that hold the extent tree itself | [`Tree::nodes`] |
//! | a file's bytes | [`Inode::reader`], or [`Inode::read_to_vec`] |
//! | the bytes of many files, with few seeks | [`Filesystem::bulk_reader`] |
//! | a directory's entries, or its whole subtree | [`Inode::entries`], or [`Filesystem::walk`] |
//! | metadata, xattrs and holes, to copy a file | [`Inode::metadata`], [`Filesystem::attributes`] and [`Inode::data_ranges`] |
//! | the label, features and times; free space | [`Filesystem::superblock`]; [`Filesystem::usage`] |
//! | a path inside a container's root | [`Filesystem::file_in`] |
//! | a FUSE driver's `lookup`, `readdir` and errors | [`Filesystem::child`], [`Inode::entries_from`] and [`Error::errno`] |
//! | handles that borrow nothing | [`Inode::cloned`] |
//! | to read through firmware, with no heap | [`Sectors`] as the source |
//! | to read from an async store | the module [`remote`] |
//! | what is left of a damaged file | [`Inode::salvage_reader`] or [`Runs::salvage`] |
//! | to read a failing disk | [`BadSectors`] around the source |
//! | to find corruption, or the owner of a block | [`Tree::check`], or the module [`owners`] |
//! | deleted files | the module [`deleted`] |
//!
//! # Guarantees
//!
//! - **Verified.** No mapping is taken from a node until it has passed [seven rules](Node#rules),
//!   including its checksum. Checksums are verified unless you turn them off explicitly.
//! - **Exact about damage.** [`Damage`] reports the broken rule, the block, the entry and the
//!   logical range that cannot be mapped. Such a lost range is never reported as a hole.
//! - **No stale bytes.** A physical block number is only available through a [`RunKind`], which
//!   says whether the block is written or unwritten.
//! - **Safe on any bytes.** No `unsafe`, no panic and no recursion, and the work of a walk is
//!   bounded by the size of the image. The source is never written to.
//! - **I/O errors are preserved.** A [`Source`]'s own error is returned in [`Error::Source`].
//!
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | none | everything that is not listed below |
//! | `alloc` | the modules `journal`, `owners`, `deleted` and `remote`, `Cached` and the other sources that allocate; `ExtentMap`, `SharedReader`, `BulkReader`, `DirWalk`, `Tree::check`, and each call that returns a `Vec` |
//! | `hardware` | no items: uses the CPU's CRC32c instruction, and validates a node's entries with SIMD. The target must have `std` |
//! | `std` (default) | `alloc` and `hardware`; `File` and `Seekable` as sources; `Read` and `Seek` |
//! | `unicode` | `alloc`; in a `casefold` directory, non-ASCII names match in any case or normal form |
//! | `crc-fast` | `std`; the `crc-fast` crate for the checksums of whole blocks |

#![no_std]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![cfg_attr(not(feature = "alloc"), allow(rustdoc::broken_intra_doc_links))]
// Some helpers in the lower layers are called only by feature-gated modules, so they look unused in
// smaller builds. Builds with `std` still report dead code.
#![cfg_attr(not(feature = "std"), allow(dead_code, unused_imports))]
#![forbid(unsafe_code)]
#![deny(missing_docs)]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc, clippy::must_use_candidate)]
#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[cfg(feature = "alloc")]
extern crate alloc;
#[cfg(any(feature = "std", test))]
extern crate std;

// Basic types and helpers that every layer shares.
#[cfg(feature = "alloc")]
mod buckets;
mod debug;
pub mod error;
mod geometry;
mod layout;
mod ranges;
mod repeat_guard;
mod run;

// The layers, lowest first. Each uses only those above it in this list. The blank lines stop
// rustfmt from sorting them.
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

// Re-exports every item of `error`, `fs`, `source` and `tree` at the crate root. The re-exports are
// hidden, so that rustdoc lists each item only in its module. They stay visible to
// `cargo-semver-checks`, which would report a hidden path as removed.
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
