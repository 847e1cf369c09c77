//! Iteration that ends at its first error.

use core::iter::FusedIterator;

use super::Salvage;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::run::{Run, RunKind};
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
pub struct Runs<S: Source>(pub(super) Salvage<S>);

debug_fields!(Runs<S: Source>, |runs| { rest: runs.0.rest });

impl<S: Source<Bytes: Clone, Error: Clone> + Clone> Clone for Runs<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: Source> Runs<S> {
    /// Goes on past damaged and unreadable nodes, reporting what each one costs.
    pub fn salvage(mut self) -> Salvage<S> {
        self.0.goes_on = true;
        self.0
    }
}

impl<S: Source> Iterator for Runs<S> {
    type Item = Result<Run, Error<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.next()?.map_err(|lost| {
            self.0.stop();
            lost.into_cause()
        }))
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
pub struct Extents<S: Source>(pub(super) Runs<S>);

debug_fields!(Extents<S: Source>, |extents| { rest: extents.0.0.rest });

impl<S: Source<Bytes: Clone, Error: Clone> + Clone> Clone for Extents<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: Source> Extents<S> {
    #[inline(never)]
    fn search_next(&mut self) -> Option<Result<Run, Error<S::Error>>> {
        let extent = self.0.find(|run| !matches!(run, Ok(run) if run.kind() == RunKind::Hole));
        self.0.0.pass_leaf();
        extent
    }
}

impl<S: Source> Iterator for Extents<S> {
    type Item = Result<Run, Error<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let Runs(walk) = &mut self.0;
        match walk.take_extent() {
            Some(extent) => Some(Ok(extent)),
            None if walk.is_out_of_extents() => None,
            None => self.search_next(),
        }
    }
}

impl<S: Source> FusedIterator for Extents<S> {}
