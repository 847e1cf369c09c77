//! The verified nodes that a walk keeps: one for each depth.

use super::search::{Progress, Search};
use super::view::View;
use super::{Lost, Root};
use crate::node::Place;
use crate::raw::MAX_DEPTH;
use crate::repeat_guard::RepeatGuard;
use crate::run::Run;
use crate::source::{FullRead, Source};

#[derive(Clone)]
struct Held<B> {
    place: Place,
    bytes: FullRead<B>,
}

/// The last node that was loaded at each depth. A node is valid for its own range whatever else
/// has been loaded since, so nothing is ever removed, and a failed read leaves the rest usable.
#[derive(Clone)]
pub(crate) struct HeldNodes<B> {
    pub root: Root,
    by_depth: [Option<Held<B>>; MAX_DEPTH as usize],
}

impl<B: AsRef<[u8]>> HeldNodes<B> {
    #[inline]
    pub fn new(root: Root) -> Self {
        // Written out, because `[const { None }; 5]` compiles to a copy of the whole array.
        Self { root, by_depth: [None, None, None, None, None] }
    }

    /// The lowest held node whose range holds `block`.
    #[inline]
    pub fn nearest(&self, block: u32) -> (View<'_>, Place) {
        match self.by_depth.iter().flatten().find(|held| held.place.contains(block)) {
            Some(held) => (self.root.view_of(held.bytes.get(), held.place), held.place),
            None => (self.root.view(), self.root.place()),
        }
    }

    /// The bytes of the leaf that was loaded last, or of the root if there is no other.
    #[inline]
    pub(super) fn leaf_bytes(&self) -> &[u8] {
        self.by_depth[0].as_ref().map_or(self.root.bytes(), |held| held.bytes.get())
    }

    /// Keeps a node that has been verified.
    #[inline]
    pub fn keep(&mut self, place: Place, bytes: FullRead<B>) {
        if let Some(slot) = self.by_depth.get_mut(usize::from(place.depth)) {
            *slot = Some(Held { place, bytes });
        }
    }

    /// Reads and verifies a node, and keeps it.
    #[inline]
    pub(super) fn load<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        place: Place,
        probe: u64,
        repeats: &mut RepeatGuard,
    ) -> Result<(), Lost<S::Error>> {
        (repeats.allow(place.block))
            .map_err(|fault| self.root.damage(fault.into(), &place).into())
            .and_then(|()| self.root.fetch(source, &place))
            .and_then(|bytes| {
                self.root.admit((bytes.get(), bytes.proof(source)), place, probe, repeats)?;
                self.keep(place, bytes);
                Ok(())
            })
            .map_err(|cause| Lost::new(place, cause))
    }

    #[inline]
    pub(super) fn advance(&self, search: &mut Search) -> Progress {
        search.advance(|block| self.nearest(block).0)
    }

    /// Runs `search` to its end over `source`.
    pub(super) fn finish<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        search: &mut Search,
        repeats: &mut RepeatGuard,
    ) -> Result<Run, Lost<S::Error>> {
        self.root.verdict_as_loss()?;
        loop {
            match self.advance(search) {
                Progress::Need(place) => self.load(source, place, search.probe(), repeats)?,
                Progress::Done(run) => return Ok(run),
            }
        }
    }
}
