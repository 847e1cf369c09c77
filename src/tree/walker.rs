//! Sans-I/O lookups, in which the caller reads each block.

use super::Root;
use super::position::{LookupProgress, Position, RunSearch};
use crate::debug::debug_fields;
use crate::error::{Error, RequestError};
use crate::repeat_guard::RepeatGuard;
use crate::run::{LOGICAL_END, Run};
use crate::source::{FullRead, Memo};

/// The state of a [`Walker`] or [`CursorWalker`] lookup: it needs a block, or it is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    /// Read this physical block, and pass it to `supply`.
    Need(u64),
    /// The lookup is finished, and this run is its result.
    Done(Run),
}

/// A sans-I/O version of [`Tree::lookup`](crate::Tree::lookup), in which you read each block: for
/// async code, or for firmware with one buffer and no heap. The walker keeps none of the bytes that
/// you supply. It descends an extent tree; to walk directories, see `DirWalk`.
///
/// ```
/// use ext4_extents::{Filesystem, Step, Walker};
///
/// # let image = std::fs::read("examples/demo.img")?;
/// # let root = Filesystem::open(&image[..])?.file("/deep")?.tree()?.root();
/// # let read_block = |block: u64, buffer: &mut [u8]| buffer.copy_from_slice(&image[block as usize * 1024..][..1024]);
/// let mut buffer = [0; 1024];
/// let mut walker = Walker::new(root, 600)?;
/// let run = loop {
///     match walker.step() {
///         Step::Need(block) => {
///             read_block(block, &mut buffer);
///             walker.supply(&buffer)?;
///         }
///         Step::Done(run) => break run,
///     }
/// };
/// assert_eq!((run.logical(), run.length()), (600, 1));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Walker {
    root: Root,
    lookup: Lookup,
}

debug_fields!(Walker, |walker| { root: walker.root, step: walker.step() });

impl Walker {
    /// Begins to look up block `logical`.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the root node is corrupt.
    #[inline]
    pub fn new(root: Root, logical: u32) -> Result<Self, Error> {
        let position = Position::<&[u8], 1>::new(root);
        let lookup = Lookup::new(&position, logical)?;
        if let LookupProgress::BadPointer(_) = lookup.progress {
            return Err(position.bad_pointer(logical).into());
        }
        Ok(Self { root, lookup })
    }

    /// Returns the block that must be read next, or the result of the lookup. Only
    /// [`supply`](Self::supply) advances the walker.
    #[must_use]
    pub fn step(&self) -> Step {
        self.lookup.step()
    }

    /// Verifies the block that [`step`](Self::step) asked for, given at the start of `bytes`, and
    /// continues the lookup from it.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the node is corrupt; [`Error::Truncated`] if `bytes` is shorter than a
    /// block; [`RequestError::NothingNeeded`] if the lookup is already done. After an error the
    /// walker is unchanged, so you may supply another copy of the block.
    ///
    /// Damage in a node that was needed only to find the end of the run is not an error: the run
    /// then ends where that node's range begins.
    pub fn supply(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.lookup.supply(&mut Position::<_, 1>::new(self.root), bytes)
    }
}

/// A sans-I/O version of [`Cursor`](crate::Cursor), in which you read each block, as with a
/// [`Walker`]. It caches up to five of the buffers that you supply, which may be of any type `B`.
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
    position: Position<B>,
    lookup: Lookup,
}

debug_fields!(CursorWalker<B>, |walker| { root: walker.position.root, step: walker.lookup.step() });

impl<B: AsRef<[u8]>> CursorWalker<B> {
    /// Begins to look up block `logical`.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the root node is corrupt.
    pub fn new(root: Root, logical: u32) -> Result<Self, Error> {
        let position = Position::new(root);
        Ok(Self { lookup: Lookup::new(&position, logical)?, position })
    }

    /// Starts a lookup of block `logical`, abandoning any lookup in progress.
    ///
    /// If `logical` is mapped through an invalid pointer in a cached node of an indirect map,
    /// [`step`](Self::step) asks for the block that holds the pointer, and [`supply`](Self::supply)
    /// reports the damage.
    pub fn seek(&mut self, logical: u32) {
        let Lookup { search, progress, guard } = &mut self.lookup;
        let last = if let LookupProgress::Done(run) = *progress { Some(run) } else { None };
        if let Some(run) = last.and_then(|last| last.rest_from(logical)) {
            *progress = LookupProgress::Done(run);
            return;
        }
        // Seeking to the end of the previous run continues one forward pass over the file, so `guard`
        // keeps counting reads to detect repeated blocks. Any other seek may rightly revisit nodes,
        // so it resets the guard.
        if last.is_none_or(|last| last.end() != u64::from(logical)) {
            *guard = RepeatGuard::for_one_walk();
        }
        *search = RunSearch::new(logical, LOGICAL_END);
        *progress = self.position.advance(search);
    }

    /// Returns the block that must be read next, or the result of the lookup.
    #[must_use]
    pub fn step(&self) -> Step {
        self.lookup.step()
    }

    /// Verifies and caches the block that [`step`](Self::step) asked for, and continues the lookup
    /// from it.
    ///
    /// # Errors
    ///
    /// As for [`Walker::supply`]. To get past damage, seek to the end of its
    /// [lost range](crate::Damage::lost_range).
    pub fn supply(&mut self, bytes: B) -> Result<(), Error> {
        self.lookup.supply(&mut self.position, bytes)
    }
}

/// The state of a lookup that pauses whenever it needs a node: the sans-I/O form of
/// [`Position::lookup`].
#[derive(Clone)]
struct Lookup {
    search: RunSearch,
    progress: LookupProgress,
    guard: RepeatGuard,
}

impl Lookup {
    fn new<B: AsRef<[u8]>, const KEPT: usize>(
        position: &Position<B, KEPT>,
        logical: u32,
    ) -> Result<Self, Error> {
        position.root.check_valid()?;
        let mut search = RunSearch::new(logical, LOGICAL_END);
        Ok(Self {
            progress: position.advance(&mut search),
            search,
            guard: RepeatGuard::for_one_walk(),
        })
    }

    fn step(&self) -> Step {
        match self.progress {
            LookupProgress::Need(place) | LookupProgress::BadPointer(place) => {
                Step::Need(place.block)
            }
            LookupProgress::Done(run) => Step::Done(run),
        }
    }

    fn supply<B: AsRef<[u8]>, const KEPT: usize>(
        &mut self,
        position: &mut Position<B, KEPT>,
        bytes: B,
    ) -> Result<(), Error> {
        let place = match self.progress {
            LookupProgress::Need(place) => place,
            LookupProgress::BadPointer(_) => {
                return Err(position.bad_pointer(self.search.probe).into());
            }
            LookupProgress::Done(_) => return Err(RequestError::NothingNeeded.into()),
        };
        let (root, geometry) = (&position.root, position.root.geometry());
        let bytes = FullRead::new(bytes, geometry.offset_of(place.block), geometry.block_len())?;
        let verdict = (root.verify(bytes.as_ref(), place, Memo::NONE))
            .and_then(|()| root.count(&mut self.guard, place, self.search.probe.into()));
        self.progress = match verdict {
            Ok(()) => {
                position.keep(place, bytes);
                match position.advance(&mut self.search) {
                    LookupProgress::BadPointer(_) => {
                        return Err(position.bad_pointer(self.search.probe).into());
                    }
                    progress => progress,
                }
            }
            Err(damage) => LookupProgress::Done(self.search.so_far.ok_or(damage)?),
        };
        Ok(())
    }
}
