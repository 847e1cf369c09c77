//! Iteration that ends at its first error.

use core::iter::FusedIterator;

use super::Salvage;
use super::holes::HoleFiller;
use super::leaves::Leaves;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::run::Run;
use crate::source::Source;

/// A file's runs in logical order, holes included, with no gap between them. Each node is read
/// and verified once. The first error is the last item.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let mut spans = Vec::new();
/// for run in fs.file("/sparse")?.tree()?.runs_in(50..100) {
///     let run = run?;
///     spans.push((run.logical(), run.length()));
/// }
/// assert_eq!(spans, [(50, 47), (97, 1), (98, 2)]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "iterators are lazy"]
pub struct Runs<S: Source> {
    pub(super) leaves: Leaves<S>,
    pub(super) holes: HoleFiller,
}

debug_fields!(Runs<S: Source>, |runs| { rest: runs.holes.rest });

impl<S: Source<Bytes: Clone, Error: Clone> + Clone> Clone for Runs<S> {
    fn clone(&self) -> Self {
        Self { leaves: self.leaves.clone(), holes: self.holes.clone() }
    }
}

impl<S: Source> Runs<S> {
    /// Goes on past damaged and unreadable nodes, and reports the blocks that each one loses.
    pub fn salvage(self) -> Salvage<S> {
        Salvage { leaves: self.leaves, holes: self.holes }
    }
}

impl<S: Source> Iterator for Runs<S> {
    type Item = Result<Run, Error<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self.holes.next_run(&mut self.leaves) {
            Some(run) if !self.leaves.has_cut_short(run) => Some(Ok(run)),
            _ => {
                self.holes.rest = 0..0;
                self.leaves.stop().map(Err)
            }
        }
    }

    #[inline]
    fn fold<T, F: FnMut(T, Self::Item) -> T>(mut self, mut folded: T, mut fold: F) -> T {
        while let Some(item) = self.next() {
            folded = fold(folded, item);
            folded = self.holes.fold_leaf(&mut self.leaves, folded, |all, run| fold(all, Ok(run)));
        }
        folded
    }
}

impl<S: Source> FusedIterator for Runs<S> {}

/// A file's extents in logical order, exactly as stored: no holes, and no neighbours joined. An
/// indirect map stores none, and gives its written runs. The first error is the last item.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let extents = fs.file("/deep")?.tree()?.extents().collect::<Result<Vec<_>, _>>()?;
/// assert_eq!(extents.len(), 350);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "iterators are lazy"]
pub struct Extents<S: Source>(pub(super) Leaves<S>);

debug_fields!(Extents<S: Source>, |extents| { next: extents.0.peek() });

impl<S: Source<Bytes: Clone, Error: Clone> + Clone> Clone for Extents<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: Source> Iterator for Extents<S> {
    type Item = Result<Run, Error<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(extent) = self.0.take_one() {
                return Some(Ok(extent));
            } else if self.0.is_last_batch() {
                return None;
            } else if !self.0.advance() {
                break;
            }
        }
        // What is left is a run of an indirect map, a loss, or the end.
        match self.0.peek() {
            Some(extent) if !self.0.has_cut_short(extent) => {
                self.0.skip();
                Some(Ok(extent))
            }
            _ => self.0.stop().map(Err),
        }
    }

    #[inline]
    fn fold<T, F: FnMut(T, Self::Item) -> T>(mut self, mut folded: T, mut fold: F) -> T {
        while let Some(item) = self.next() {
            folded = fold(folded, item);
            let extents = self.0.take_all().into_iter().flatten();
            folded = extents.fold(folded, |all, extent| fold(all, Ok(extent.run())));
        }
        folded
    }
}

impl<S: Source> FusedIterator for Extents<S> {}
