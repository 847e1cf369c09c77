//! Iteration over a file's runs that continues past damaged nodes.

use core::iter::FusedIterator;
use core::ops::Range;

use super::runs::{take_extent, take_hole};
use super::{Lost, Root, Runs};
use crate::debug::debug_fields;
use crate::error::Damage;
use crate::node::{Node, Place, is_salvageable};
use crate::raw::Leaf;
use crate::run::Run;
use crate::source::{FullRead, Source};

/// An iterator over every run of a damaged file that can still be verified, and each [`Lost`] range
/// between them, from [`Runs::salvage`](crate::Runs::salvage). Together the items cover the
/// requested range without gap or overlap. `Salvage` yields only the mapping;
/// [`SalvageReader`](crate::SalvageReader) reads the data.
///
/// If a corrupt leaf has a valid header, and its checksum matches or is absent, each valid extent
/// in it that conflicts with no other is recovered. A normal lookup rejects the whole leaf.
///
/// A run says where the data is stored, not that it can be read: the image may be truncated before
/// it.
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
    pub(super) runs: Runs<S>,
    pub(super) leaf: Option<CorruptLeaf<S::Bytes>>,
}

debug_fields!(Salvage<S: Source>, |salvage| { rest: salvage.runs.rest });

impl<S: Source<Bytes: Clone, Error: Clone> + Clone> Clone for Salvage<S> {
    fn clone(&self) -> Self {
        Self { runs: self.runs.clone(), leaf: self.leaf.clone() }
    }
}

impl<S: Source> Salvage<S> {
    /// Moves the iterator to another source for the same image, keeping its position.
    pub(crate) fn with_source<T>(self, source: T) -> Salvage<T>
    where
        T: Source<Bytes = S::Bytes, Error = S::Error>,
    {
        let Runs { leaves, rest, file_end, .. } = self.runs;
        Salvage { runs: Runs { leaves, source, rest, file_end }, leaf: self.leaf }
    }
}

impl<S: Source> Iterator for Salvage<S> {
    type Item = Result<Run, Lost<S::Error>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(leaf) = &mut self.leaf {
                match leaf.next(self.runs.leaves.root()) {
                    Some(item) => {
                        return Some(item.map_err(|damage| Lost::new(leaf.place, damage.into())));
                    }
                    None => self.leaf = None,
                }
            }
            if let Some(run) = self.runs.next_run() {
                return Some(Ok(run));
            }
            let (lost, rest) = (self.runs.leaves.take_loss()?, self.runs.rest.clone());
            self.runs.rest.start = lost.logical_range().end;
            if rest.is_empty() {
                return None;
            }
            self.leaf = CorruptLeaf::read(&self.runs.source, self.runs.leaves.root(), &lost, &rest);
            if self.leaf.is_none() {
                return Some(Err(lost.clipped(rest)));
            }
        }
    }
}

impl<S: Source> FusedIterator for Salvage<S> {}

/// The state of salvaging a leaf in which some extents are invalid.
#[derive(Clone)]
pub(super) struct CorruptLeaf<B> {
    /// The leaf's block; `None` if the leaf is the root, whose bytes are in `i_block`.
    bytes: Option<FullRead<B>>,
    place: Place,
    /// The first fault found in the leaf, reported as the cause of every range lost in it.
    damage: Damage,
    /// The leaf's logical blocks that have not been yielded yet.
    rest: Range<u64>,
    /// The index just past the last extent that was salvaged.
    next_index: usize,
    /// The logical end of the last salvaged extent, or the start of the leaf's range if there is
    /// none yet.
    reached: u64,
}

impl<B: AsRef<[u8]>> CorruptLeaf<B> {
    /// Rereads the node that `lost` refers to. Returns `None` unless it is a leaf with at least one
    /// extent that can be salvaged.
    #[cold]
    fn read<S: Source<Bytes = B>>(
        source: &S,
        root: &Root,
        lost: &Lost<S::Error>,
        wanted: &Range<u64>,
    ) -> Option<Self> {
        let (damage, logical) = (lost.cause().damage()?.clone(), lost.logical_range());
        let place = match lost.block().zip(lost.depth()) {
            Some((block, depth)) => Place::new(block, depth, logical.clone()),
            None => root.place(),
        };
        if root.is_indirect() || place.depth > 0 || damage.entry().is_none() {
            return None;
        }
        let read = |block| FullRead::fetch_block(source, root.geometry(), block);
        let bytes = lost.block().map(read).transpose().ok()?;
        let rest = logical.start.max(wanted.start)..logical.end.min(wanted.end);
        let leaf = Self { bytes, place, damage, rest, next_index: 0, reached: logical.start };
        (leaf.node(root).has_valid_header_and_checksum(root.checksums())
            && leaf.next_kept(root).is_some())
        .then_some(leaf)
    }

    fn node<'a>(&'a self, root: &'a Root) -> Node<'a> {
        Node::unchecked(self.bytes.as_ref().map_or(root.bytes(), FullRead::as_ref), self.place)
    }

    /// Returns the next extent to salvage, and its index in the leaf.
    ///
    /// Entries that are not salvaged are *dropped*, and are reported by marking the logical gap
    /// between the salvaged extents around them as lost. That gap must not be empty, or the damage
    /// would go unreported. So a valid extent is dropped too if it would leave no gap for dropped
    /// entries just before or after it.
    fn next_kept(&self, root: &Root) -> Option<(usize, Run)> {
        let extents = self.node(root).records::<Leaf>();
        let valid = (self.next_index..extents.len())
            .filter(|&index| is_salvageable(extents, index, &self.place, root.geometry()));
        valid.map(|index| (index, extents[index].run())).find(|&(index, run)| {
            (index == self.next_index || self.reached < run.logical().into())
                && (index + 1 == extents.len() || run.end() < self.place.end)
        })
    }

    /// Returns the leaf's next run or lost range. The gap between two salvaged extents is a hole if
    /// they are adjacent entries of the leaf. Otherwise the gap is lost, because the entries between
    /// them, which could not be salvaged, may have mapped it.
    fn next(&mut self, root: &Root) -> Option<Result<Run, Damage>> {
        while !self.rest.is_empty() {
            let count = self.node(root).records::<Leaf>().len();
            let kept = self.next_kept(root);
            let (index, gap_end) =
                kept.map_or((count, self.place.end), |(index, run)| (index, run.logical().into()));
            if let Some(gap) = take_hole(&mut self.rest, gap_end) {
                let lost = || self.damage.clone().losing(gap.logical().into()..gap.end());
                return Some(if index == self.next_index { Ok(gap) } else { Err(lost()) });
            }
            let (_, extent) = kept?;
            (self.next_index, self.reached) = (index + 1, extent.end());
            if let Some(run) = take_extent(&mut self.rest, extent) {
                return Some(Ok(run));
            }
        }
        None
    }
}
