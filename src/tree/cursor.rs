//! Lookups that keep the nodes they have verified.

use super::held_nodes::HeldNodes;
use super::search::{Progress, Search};
use super::{Lost, Root, Step};
use crate::debug::debug_fields;
use crate::error::Error;
use crate::repeat_guard::RepeatGuard;
use crate::run::{LOGICAL_END, Run};
use crate::source::Source;

/// Looks up blocks and keeps the nodes that it has verified, so that a nearby lookup reads and
/// checks nothing again. Unlike `std::io::Cursor`, it reads no contents. Moving forward through a
/// file reads each node once.
///
/// It holds at most five blocks, and stays right after an error.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let tree = fs.file("/deep")?.tree()?;
/// let mut cursor = tree.cursor();
/// for block in 0..700 {
///     assert_eq!(cursor.lookup(block)?, tree.lookup(block)?);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Cursor<S: Source> {
    held: HeldNodes<S::Bytes>,
    source: S,
    /// The last answer. To find the end of a hole, its leaf may have been replaced by the next.
    last: Option<Run>,
}

debug_fields!(Cursor<S: Source>, |cursor| { root: cursor.held.root, last: cursor.last });

impl<S: Source> Cursor<S> {
    pub(super) fn new(root: Root, source: S) -> Self {
        Self { held: HeldNodes::new(root), source, last: None }
    }

    /// The same answer as [`Tree::lookup`](crate::Tree::lookup).
    ///
    /// # Errors
    ///
    /// If a node on the way to it is damaged or cannot be read.
    #[inline]
    pub fn lookup(&mut self, logical: u32) -> Result<Run, Error<S::Error>> {
        self.lookup_until(logical, LOGICAL_END)
    }

    /// As `lookup`, but the run may stop short anywhere from `limit` on, which can spare reads.
    #[inline]
    pub(crate) fn lookup_until(
        &mut self,
        logical: u32,
        limit: u64,
    ) -> Result<Run, Error<S::Error>> {
        match self.last.and_then(|last| last.rest_from(logical)) {
            Some(run) => Ok(run),
            None => self.search(logical, limit),
        }
    }

    fn search(&mut self, logical: u32, limit: u64) -> Result<Run, Error<S::Error>> {
        let mut search = Search::new(logical, limit);
        let run = self
            .held
            .finish(&self.source, &mut search, &mut RepeatGuard::default())
            .or_else(|lost| search.settle(lost.into_cause()))?;
        self.last = Some(run);
        Ok(run)
    }

    /// For a walk that goes a block at a time and on past damage: the run at `logical`, as far as
    /// its own node tells, or else the blocks that are lost with it.
    pub(crate) fn lookup_block(
        &mut self,
        logical: u32,
        repeats: &mut RepeatGuard,
    ) -> Result<Run, Lost<S::Error>> {
        if let Some(run) = self.last.and_then(|last| last.rest_from(logical)) {
            return Ok(run);
        }
        let mut search = Search::new(logical, u64::from(logical) + 1);
        Ok(*self.last.insert(self.held.finish(&self.source, &mut search, repeats)?))
    }

    pub(crate) fn source(&self) -> &S {
        &self.source
    }
}

/// A [`Cursor`] with the reading left to you, driven as a [`Walker`](crate::Walker) is. It keeps
/// the buffers that you supply, of any type `B`, at most five at a time.
///
/// To go through a whole file, seek to the end of each run:
///
/// ```
/// use ext4_extents::{CursorWalker, Filesystem, Step};
///
/// # let image = std::fs::read("examples/demo.img")?;
/// # let root = Filesystem::open(&image[..])?.file("/deep")?.tree()?.root();
/// # let read_block = |block: u64| image[block as usize * 1024..][..1024].to_vec();
/// let mut runs = Vec::new();
/// let mut walker = CursorWalker::new(root, 0)?;
/// loop {
///     match walker.step() {
///         Step::Need(block) => walker.supply(read_block(block))?, // or `.await` it
///         Step::Done(run) => {
///             runs.push(run);
///             let Some(next) = run.next_logical() else { break };
///             walker.seek(next);
///         }
///     }
/// }
/// assert_eq!(runs.len(), 2 * 350);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct CursorWalker<B> {
    held: HeldNodes<B>,
    search: Search,
    progress: Progress,
    repeats: RepeatGuard,
}

debug_fields!(CursorWalker<B>, |walker| { root: walker.held.root, step: walker.progress.step() });

impl<B: AsRef<[u8]>> CursorWalker<B> {
    /// Begins to look up block `logical`.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the root is.
    pub fn new(root: Root, logical: u32) -> Result<Self, Error> {
        root.verdict()?;
        let (held, mut search) = (HeldNodes::new(root), Search::new(logical, LOGICAL_END));
        let progress = held.advance(&mut search);
        Ok(Self { held, search, progress, repeats: RepeatGuard::default() })
    }

    /// Starts a lookup of block `logical`, dropping any lookup under way.
    pub fn seek(&mut self, logical: u32) {
        let last = if let Progress::Done(run) = self.progress { Some(run) } else { None };
        if let Some(run) = last.and_then(|last| last.rest_from(logical)) {
            self.progress = Progress::Done(run);
            return;
        }
        // Going from one run to the next is a single walk, in which no block may repeat.
        if last.is_none_or(|last| last.end() != u64::from(logical)) {
            self.repeats = RepeatGuard::default();
        }
        self.search = Search::new(logical, LOGICAL_END);
        self.progress = self.held.advance(&mut self.search);
    }

    /// The block that is needed next, or the answer.
    #[must_use]
    pub fn step(&self) -> Step {
        self.progress.step()
    }

    /// Verifies and keeps the block that [`step`](Self::step) asked for, and goes on from it.
    ///
    /// # Errors
    ///
    /// As for [`Walker::supply`](crate::Walker::supply). To get past damage, seek to the end of
    /// its [lost range](crate::Damage::lost_range).
    pub fn supply(&mut self, bytes: B) -> Result<(), Error> {
        let place = self.progress.needed()?;
        let bytes = self.held.root.receive(bytes, &place)?;
        let (root, probe) = (&self.held.root, self.search.probe());
        self.progress = match root.admit((bytes.get(), None), place, probe, &mut self.repeats) {
            Ok(()) => {
                self.held.keep(place, bytes);
                self.held.advance(&mut self.search)
            }
            Err(damage) => Progress::Done(self.search.settle(damage.into())?),
        };
        Ok(())
    }
}
