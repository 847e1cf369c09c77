//! Extent trees and indirect maps: from a logical block to a physical [`Run`].
//!
//! A [`Root`] is an inode's `i_block`, with the [`Geometry`] and the [`Checksums`] that its nodes are
//! verified with. A [`Tree`] joins it with a source, and answers lookups and iterates. A [`Walker`] does
//! the same but leaves the reading to you, and [`Node`] validates one block by itself.

mod bytes;
#[cfg(feature = "alloc")]
mod check;
#[cfg(feature = "alloc")]
mod extent_map;
mod leaves;
mod lost;
mod nodes;
mod position;
mod root;
mod runs;
mod salvage;
mod walker;

pub use crate::checksum::{Checksums, FsSeed, InodeSeed};
pub use crate::geometry::Geometry;
pub use crate::node::{Entries, Node, Place};
pub use crate::run::{Run, RunKind};
pub use bytes::{ByteRun, ByteRunKind, ByteRuns};
#[cfg(feature = "alloc")]
pub use check::{Finding, Findings, Note};
#[cfg(feature = "alloc")]
pub use extent_map::ExtentMap;
pub use leaves::Extents;
pub use lost::Lost;
pub use nodes::{NodeInfo, Nodes};
pub use position::Cursor;
pub use root::Root;
pub use runs::Runs;
pub use salvage::Salvage;
pub use walker::{CursorWalker, Step, Walker};

pub(crate) use nodes::TreePart;
pub(crate) use position::Position;

use core::ops::{Range, RangeBounds};

use self::leaves::Leaves;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::node::run_among;
use crate::ranges::half_open;
use crate::repeat_guard::RepeatGuard;
use crate::run::LOGICAL_END;
use crate::source::Source;

/// One file's extent tree, or indirect map, over a source.
///
/// Get one from [`Inode::tree`](crate::Inode::tree), or from an inode's bare fields by way of
/// [`Root`]. A tree knows nothing of the file's size: it maps all 2<sup>32</sup> logical blocks.
///
/// Cursors and iterators take a clone of the source and do not borrow the tree, so let the source
/// be something cheap to clone: a slice, a reference or an `Arc`.
///
/// ```
/// use ext4_extents::{Filesystem, RunKind};
///
/// let image = std::fs::read("examples/demo.img")?;
/// let fs = Filesystem::open(&image[..])?;
/// let block = match fs.file("/sparse")?.tree()?.lookup(0)?.kind() {
///     RunKind::Written { physical } => &image[physical as usize * 1024..][..1024],
///     RunKind::Unwritten { .. } | RunKind::Hole => &[0; 1024],
/// };
/// assert!(block.starts_with(b"Hello world"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy)]
pub struct Tree<S> {
    root: Root,
    source: S,
}

debug_fields!(Tree<S>, |tree| { root: tree.root });

impl<S: Source> Tree<S> {
    /// The tree under `root`, in the filesystem that starts at byte 0 of `source`. Reads nothing.
    #[inline]
    pub const fn new(root: Root, source: S) -> Self {
        Self { root, source }
    }

    /// The tree without its source, for a [`Walker`] or a [`CursorWalker`].
    #[must_use]
    pub const fn root(&self) -> Root {
        self.root
    }

    /// The same tree, but accepting nodes whose only fault is their checksum. Such a node may be
    /// stale or another file's, so this is for recovery tools.
    #[must_use]
    pub fn ignoring_checksums(self) -> Self {
        Self { root: self.root.ignoring_checksums(), ..self }
    }

    /// The run that starts at block `logical`: the rest of its extent, or of its hole.
    ///
    /// Reads and verifies one node for each level of the tree, holding one at a time. A hole that
    /// reaches the end of a leaf takes a further descent, to find where it ends. If that meets
    /// a node that is damaged or unreadable, the hole ends where the lost range begins.
    ///
    /// # Errors
    ///
    /// If a node on the way to it is damaged or cannot be read.
    #[doc(alias(
        "bmap",
        "ext4_ext_find_extent",
        "ext4_find_extent",
        "ext4_map_blocks",
        "ext2fs_bmap2"
    ))]
    #[inline(always)]
    pub fn lookup(&self, logical: u32) -> Result<Run, Error<S::Error>> {
        let Some(extents) = self.root.extents_in_root() else {
            return self.lookup_below_root(logical);
        };
        let started = extents.partition_point(|extent| extent.logical() <= logical);
        Ok(run_among(extents, started, logical, LOGICAL_END))
    }

    /// Not inlined, so that callers hold only the short path for a root without children.
    #[inline(never)]
    fn lookup_below_root(&self, logical: u32) -> Result<Run, Error<S::Error>> {
        Position::<_, 1>::new(self.root)
            .lookup(&self.source, &mut RepeatGuard::for_one_walk(), logical, LOGICAL_END)
            .map_err(Lost::into_cause)
    }
}

impl<S: Source + Clone> Tree<S> {
    /// A cursor, for many lookups near each other.
    #[must_use]
    pub fn cursor(&self) -> Cursor<S> {
        Cursor { position: Position::new(self.root), source: self.source.clone() }
    }

    /// All runs, up to the hole that ends at block 2<sup>32</sup>. To stop at the file's end, use
    /// [`Inode::runs`](crate::Inode::runs).
    #[inline]
    pub fn runs(&self) -> Runs<S> {
        self.runs_in(..)
    }

    /// The runs in a range of logical blocks, clipped to it. Reads no node outside the range.
    #[inline]
    pub fn runs_in(&self, logical: impl RangeBounds<u64>) -> Runs<S> {
        self.walk(half_open(&logical, LOGICAL_END), LOGICAL_END)
    }

    /// The runs in `blocks`, with the hole after the last extent cut off at `file_end`.
    #[inline]
    pub(crate) fn walk(&self, blocks: Range<u64>, file_end: u64) -> Runs<S> {
        let leaves = Leaves::new(self.root, blocks.clone());
        Runs { leaves, source: self.source.clone(), rest: blocks, file_end }
    }

    /// The extents as they are stored, without the holes between them.
    #[inline]
    pub fn extents(&self) -> Extents<S> {
        self.extents_up_to(LOGICAL_END)
    }

    #[inline]
    fn extents_up_to(&self, end: u64) -> Extents<S> {
        Extents { leaves: Leaves::new(self.root, 0..end), source: self.source.clone() }
    }

    /// Where a range of the file's bytes lies on the device. The range is cut off at the end of
    /// the last logical block, not at the file's size.
    #[doc(alias("fiemap", "iomap"))]
    pub fn byte_runs(&self, bytes: impl RangeBounds<u64>) -> ByteRuns<S> {
        let geometry = self.root.geometry();
        let bytes = half_open(&bytes, geometry.offset_of(LOGICAL_END));
        let blocks = if bytes.is_empty() {
            0..0
        } else {
            geometry.block_at(bytes.start)..geometry.blocks_for(bytes.end)
        };
        ByteRuns { runs: self.walk(blocks, LOGICAL_END), bytes, geometry }
    }

    /// The tree's own nodes, from the root down. A copy of the file's data leaves these blocks out.
    pub fn nodes(&self) -> Nodes<S> {
        Nodes::new(self.root, self.source.clone(), 0..LOGICAL_END)
    }

    /// The nodes that a lookup of block `logical` passes, from the root down.
    pub fn lookup_path(&self, logical: u32) -> Nodes<S> {
        Nodes::new(self.root, self.source.clone(), logical.into()..u64::from(logical) + 1)
    }
}
