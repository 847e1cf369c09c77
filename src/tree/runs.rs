//! A file's runs in order: its extents, and the holes between them.

use core::iter::FusedIterator;
use core::ops::Range;

use super::Lost;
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
#[derive(Clone)]
#[must_use = "iterators are lazy"]
pub struct Runs<S: Source> {
    pub(super) leaves: Leaves<S::Bytes, S::Error>,
    pub(super) source: S,
    /// The logical blocks that are still to be covered.
    pub(super) rest: Range<u64>,
    /// Where the hole after the last extent is cut off.
    pub(super) file_end: u64,
}

debug_fields!(Runs<S: Source>, |runs| { rest: runs.rest });

impl<S: Source> Runs<S> {
    /// Goes on past damaged and unreadable nodes, and reports the blocks that each one loses.
    pub fn salvage(self) -> Salvage<S> {
        Salvage(self)
    }

    /// The next extent or hole. `None` at the end, or if the loss that `leaves` holds comes next.
    #[inline]
    fn next_run(&mut self) -> Option<Run> {
        if self.rest.is_empty() {
            return None;
        }
        let extent = self.leaves.peek().or_else(|| {
            self.leaves.advance(&self.source);
            self.leaves.peek()
        });
        let hole_end = match extent {
            Some(extent) => extent.logical().into(),
            None => self.leaves.loss_start().unwrap_or(self.file_end),
        };
        take_hole(&mut self.rest, hole_end).or_else(|| {
            self.leaves.skip();
            take_extent(&mut self.rest, extent?)
        })
    }
}

/// Takes the blocks before `end` from the start of `rest`, as a hole.
#[inline]
fn take_hole(rest: &mut Range<u64>, end: u64) -> Option<Run> {
    let Range { start, end } = rest.start..end.min(rest.end);
    (start < end).then(|| {
        rest.start = end;
        Run::hole(start as u32, end)
    })
}

/// Takes the blocks that `extent` maps from the start of `rest`.
#[inline]
fn take_extent(rest: &mut Range<u64>, extent: Run) -> Option<Run> {
    if rest.start >= rest.end {
        return None;
    }
    let run = extent.rest_from(rest.start as u32)?.clipped(rest.end);
    rest.start = run.end();
    Some(run)
}

impl<S: Source> Iterator for Runs<S> {
    type Item = Result<Run, Error<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self.next_run() {
            Some(run) if !self.leaves.has_cut_short(run) => Some(Ok(run)),
            _ => {
                self.rest = 0..0;
                self.leaves.stop().map(Err)
            }
        }
    }

    /// Goes through a whole leaf in one loop.
    #[inline]
    fn fold<T, F: FnMut(T, Self::Item) -> T>(mut self, mut folded: T, mut fold: F) -> T {
        while let Some(item) = self.next() {
            folded = fold(folded, item);
            for extent in self.leaves.take_all().into_iter().flatten() {
                if let Some(hole) = take_hole(&mut self.rest, extent.logical().into()) {
                    folded = fold(folded, Ok(hole));
                }
                let Some(run) = take_extent(&mut self.rest, extent.run()) else { break };
                folded = fold(folded, Ok(run));
            }
        }
        folded
    }
}

impl<S: Source> FusedIterator for Runs<S> {}

/// Every run that is still provably right, and between them each range that is [`Lost`], from
/// [`Runs::salvage`](crate::Runs::salvage). This is the map;
/// [`SalvageReader`](crate::SalvageReader) gives the bytes. Together the items cover the range
/// without gap or overlap.
///
/// A run says where the data lies, not that it can be read: the image may end before it.
///
/// ```
/// use ext4_extents::Filesystem;
///
/// let mut image = std::fs::read("examples/demo.img")?;
/// let leaf = Filesystem::open(&image[..])?.file("/deep")?.tree()?.lookup_path(300).last().unwrap()?;
/// image[leaf.block().unwrap() as usize * 1024 + 1020] ^= 1; // in its checksum
///
/// let fs = Filesystem::open(&image[..])?;
/// let tree = fs.file("/deep")?.tree()?;
/// let lost: Vec<_> = tree.runs().salvage().filter_map(Result::err).map(|lost| lost.logical_range()).collect();
/// assert_eq!(lost, [leaf.logical_range()]);
///
/// // That node's only fault is its checksum, so a recovery tool may choose to trust it.
/// assert!(tree.ignoring_checksums().runs().salvage().all(|run| run.is_ok()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "iterators are lazy"]
pub struct Salvage<S: Source>(Runs<S>);

debug_fields!(Salvage<S: Source>, |salvage| { rest: salvage.0.rest });

impl<S: Source<Bytes: Clone, Error: Clone> + Clone> Clone for Salvage<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: Source> Iterator for Salvage<S> {
    type Item = Result<Run, Lost<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if let Some(run) = self.0.next_run() {
            return Some(Ok(run));
        }
        let (lost, rest) = (self.0.leaves.take_loss()?, self.0.rest.clone());
        self.0.rest.start = lost.logical_range().end;
        (!rest.is_empty()).then(|| Err(lost.clipped(rest)))
    }
}

impl<S: Source> FusedIterator for Salvage<S> {}
