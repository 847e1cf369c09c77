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
/// cannot fail, and threads can share it. It takes at most 16 bytes an extent.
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

/// An extent in 12 bytes. An extent tree needs 48 bits for the block and 16 for length and state;
/// an indirect map needs 32 for each. `rest` holds what follows the low half of the block.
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

    /// A map that is right for the logical blocks before `end`. Reads no node after them.
    pub(crate) fn up_to<S: Source + Clone>(
        tree: &Tree<S>,
        end: u64,
    ) -> Result<Self, Error<S::Error>> {
        let mut extents = Vec::new();
        let mut outcome = Ok(());
        // `for_each` runs over a whole leaf at a time. An error is the last item.
        tree.extents_up_to(end).for_each(|extent| match extent {
            Ok(extent) => extents.extend(Packed::new(extent)),
            Err(error) => outcome = Err(error),
        });
        outcome?;
        let buckets = Buckets::new(&extents, |extent| extent.logical.into());
        Ok(Self { extents: extents.into(), buckets, is_indirect: tree.root().is_indirect() })
    }

    /// The same answer as [`Tree::lookup`].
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

    /// The extents, as [`Tree::extents`] gives them.
    #[must_use = "iterators are lazy"]
    pub fn extents(&self) -> impl ExactSizeIterator<Item = Run> + DoubleEndedIterator + Clone {
        self.extents.iter().map(|extent| extent.run(self.is_indirect))
    }
}
