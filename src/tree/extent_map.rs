//! All of a file's extents in memory.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::Tree;
use crate::buckets::Buckets;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::raw::MAX_WRITTEN_LENGTH;
use crate::run::{LOGICAL_END, Run, RunKind};
use crate::source::Source;

/// All of a file's extents in memory, like the kernel's extent status tree. Lookups do no I/O and
/// cannot fail, and threads can share the map. Uses at most 16 bytes per extent.
///
/// ```
/// use ext4_extents::{ExtentMap, Filesystem};
///
/// let image = std::fs::read("examples/demo.img")?;
/// let fs = Filesystem::open(&image[..])?;
/// let tree = fs.file("/deep")?.tree()?;
/// let map = ExtentMap::new(&tree)?;
/// assert_eq!(map.extents().len(), 350);
/// assert_eq!(map.lookup(600), tree.lookup(600)?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct ExtentMap {
    extents: Box<[Packed]>,
    buckets: Buckets,
    is_indirect: bool,
}

debug_fields!(ExtentMap, |map| { extents: map.extents.len() });

/// An extent packed into 12 bytes. For an extent tree, `rest` holds the high 16 bits of the
/// physical block and the 16-bit `ee_len`. For an indirect map, whose block numbers have only 32
/// bits, `rest` is a 32-bit length.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Packed {
    logical: u32,
    physical_low: u32,
    rest: u32,
}

impl Packed {
    #[inline]
    fn new(extent: Run) -> Option<Self> {
        let (physical, mark) = match extent.kind() {
            RunKind::Written { physical } => (physical, 0),
            RunKind::Unwritten { physical } => (physical, u32::from(MAX_WRITTEN_LENGTH)),
            RunKind::Hole => return None,
        };
        let rest = ((physical >> 32) as u32) * 0x1_0000 + mark + extent.length() as u32;
        Some(Self { logical: extent.logical(), physical_low: physical as u32, rest })
    }

    #[inline]
    fn run(self, is_indirect: bool) -> Run {
        if is_indirect {
            let kind = RunKind::Written { physical: self.physical_low.into() };
            return Run::new(self.logical, self.rest.into(), kind);
        }
        let words = [self.logical, self.rest, self.physical_low].map(u32::to_le_bytes);
        let leaf: crate::raw::Leaf = zerocopy::transmute!(words);
        leaf.run()
    }
}

impl ExtentMap {
    /// Reads and verifies the whole tree, in one pass.
    ///
    /// # Errors
    ///
    /// If any node is damaged or cannot be read.
    pub fn new<S: Source + Clone>(tree: &Tree<S>) -> Result<Self, Error<S::Error>> {
        Self::up_to(tree, LOGICAL_END)
    }

    /// Builds a map that is valid only for logical blocks before `end`. Reads no node past them.
    pub(crate) fn up_to<S: Source + Clone>(
        tree: &Tree<S>,
        end: u64,
    ) -> Result<Self, Error<S::Error>> {
        let mut extents = Vec::new();
        let mut outcome = Ok(());
        // `for_each` is faster than a `for` loop, as it processes a whole leaf at a time. The
        // iterator ends after an error.
        tree.extents_up_to(end).for_each(|extent| match extent {
            Ok(extent) => extents.extend(Packed::new(extent)),
            Err(error) => outcome = Err(error),
        });
        outcome?;
        let buckets = Buckets::new(&extents, |extent| extent.logical.into());
        Ok(Self { extents: extents.into(), buckets, is_indirect: tree.root().is_indirect() })
    }

    /// Maps block `logical`, with the same result as [`Tree::lookup`].
    #[inline]
    #[must_use]
    pub fn lookup(&self, logical: u32) -> Run {
        let count = self.buckets.count_up_to(&self.extents, |it| it.logical.into(), logical.into());
        let (started, later) = self.extents.split_at(count);
        let next_start = later.first().map_or(LOGICAL_END, |next| next.logical.into());
        match started.last() {
            Some(extent) => Run::between(extent.run(self.is_indirect), logical, next_start),
            None => Run::hole(logical, next_start),
        }
    }

    /// Iterates over the same extents as [`Tree::extents`].
    #[must_use = "iterators are lazy"]
    pub fn extents(&self) -> impl ExactSizeIterator<Item = Run> + DoubleEndedIterator + Clone {
        self.extents.iter().map(|extent| extent.run(self.is_indirect))
    }
}
