//! Iteration that goes on past damage.

use core::iter::FusedIterator;

use super::Lost;
use super::holes::HoleFiller;
use super::leaves::Leaves;
use crate::debug::debug_fields;
use crate::run::Run;
use crate::source::Source;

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
pub struct Salvage<S: Source> {
    pub(super) leaves: Leaves<S>,
    pub(super) holes: HoleFiller,
}

debug_fields!(Salvage<S: Source>, |salvage| { rest: salvage.holes.rest });

impl<S: Source<Bytes: Clone, Error: Clone> + Clone> Clone for Salvage<S> {
    fn clone(&self) -> Self {
        Self { leaves: self.leaves.clone(), holes: self.holes.clone() }
    }
}

impl<S: Source> Iterator for Salvage<S> {
    type Item = Result<Run, Lost<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if let Some(run) = self.holes.next_run(&mut self.leaves) {
            return Some(Ok(run));
        }
        let (lost, rest) = (self.leaves.take_loss()?, self.holes.rest.clone());
        self.holes.rest.start = lost.logical_range().end;
        (!rest.is_empty()).then(|| Err(lost.clipped(rest)))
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

impl<S: Source> FusedIterator for Salvage<S> {}
