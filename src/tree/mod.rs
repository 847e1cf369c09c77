//! Extent trees and indirect maps: from a logical block to a physical [`Run`].
//!
//! A [`Root`] is an inode's `i_block`, plus the [`Geometry`] and [`Checksums`] needed to verify the
//! tree's nodes. A [`Tree`] pairs a root with a source, and provides lookups and iterators. A
//! [`Walker`] does lookups but leaves the I/O to you, and [`Node`] validates a single block.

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

/// One file's extent tree or indirect map, together with the source that its nodes are read from.
///
/// Get a `Tree` from [`Inode::tree`](crate::Inode::tree), or build a [`Root`] from raw inode
/// fields. A tree does not know the file's size: it maps all 2<sup>32</sup> logical blocks.
///
/// Cursors and iterators clone the source rather than borrow the tree, so use a source that is
/// cheap to clone: a slice, a reference or an `Arc`.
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
    /// Creates the tree for `root`, in the filesystem that starts at byte 0 of `source`. Does no
    /// I/O.
    #[inline]
    pub const fn new(root: Root, source: S) -> Self {
        Self { root, source }
    }

    /// The tree's [`Root`], from which a [`Walker`] or a [`CursorWalker`] can be created.
    #[must_use]
    pub const fn root(&self) -> Root {
        self.root
    }

    /// Makes the tree accept nodes whose only fault is a checksum mismatch. Such a node may be
    /// stale or belong to another file, so this is meant for recovery tools.
    #[must_use]
    pub fn ignoring_checksums(self) -> Self {
        Self { root: self.root.ignoring_checksums(), ..self }
    }

    /// Maps block `logical`. Returns the run from that block to the end of its extent or hole.
    ///
    /// Reads and verifies one node per tree level, holding one at a time. If a hole reaches the end
    /// of a leaf, another descent finds where it ends. If that descent meets a damaged or
    /// unreadable node, the hole is reported as ending where that node's range begins.
    ///
    /// # Errors
    ///
    /// If a node on the path to block `logical` is damaged or cannot be read.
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

    /// The slow path of `lookup`, for when the root does not hold the extents itself. Not inlined,
    /// so that callers contain only the fast path.
    #[inline(never)]
    fn lookup_below_root(&self, logical: u32) -> Result<Run, Error<S::Error>> {
        Position::<_, 1>::new(self.root)
            .lookup(&self.source, &mut RepeatGuard::for_one_walk(), logical, LOGICAL_END)
            .map_err(Lost::into_cause)
    }
}

impl<S: Source + Clone> Tree<S> {
    /// Creates a [`Cursor`], which speeds up many lookups of nearby blocks.
    #[must_use]
    pub fn cursor(&self) -> Cursor<S> {
        Cursor { position: Position::new(self.root), source: self.source.clone() }
    }

    /// Iterates over all runs, including the final hole that ends at block 2<sup>32</sup>. To stop
    /// at the end of the file, use [`Inode::runs`](crate::Inode::runs).
    #[inline]
    pub fn runs(&self) -> Runs<S> {
        self.runs_in(..)
    }

    /// Iterates over the runs in a range of logical blocks, clipped to that range. Reads no node
    /// outside the range.
    #[inline]
    pub fn runs_in(&self, logical: impl RangeBounds<u64>) -> Runs<S> {
        self.walk(half_open(&logical, LOGICAL_END), LOGICAL_END)
    }

    /// Iterates over the runs in `blocks`. The hole after the last extent ends at logical block
    /// `file_end`.
    #[inline]
    pub(crate) fn walk(&self, blocks: Range<u64>, file_end: u64) -> Runs<S> {
        let leaves = Leaves::new(self.root, blocks.clone());
        Runs { leaves, source: self.source.clone(), rest: blocks, file_end }
    }

    /// Iterates over the extents as they are stored on disk, without the holes between them.
    #[inline]
    pub fn extents(&self) -> Extents<S> {
        self.extents_up_to(LOGICAL_END)
    }

    #[inline]
    fn extents_up_to(&self, end: u64) -> Extents<S> {
        Extents { leaves: Leaves::new(self.root, 0..end), source: self.source.clone() }
    }

    /// Maps a range of the file's bytes to byte offsets on the device. The range is clamped to
    /// 2<sup>32</sup> blocks, not to the file's size.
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

    /// Iterates over the tree's nodes, from the root down. Their blocks are metadata, so a copy of
    /// the file's data does not include them.
    pub fn nodes(&self) -> Nodes<S> {
        Nodes::new(self.root, self.source.clone(), 0..LOGICAL_END)
    }

    /// Iterates over the nodes on the path to block `logical`, from the root down.
    pub fn lookup_path(&self, logical: u32) -> Nodes<S> {
        Nodes::new(self.root, self.source.clone(), logical.into()..u64::from(logical) + 1)
    }
}
