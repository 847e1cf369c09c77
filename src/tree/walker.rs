//! One lookup, with one node in memory at a time.

use super::Root;
use super::search::{Progress, Search};
use crate::debug::debug_fields;
use crate::error::{Error, RequestError};
use crate::node::Place;
use crate::repeat_guard::RepeatGuard;
use crate::run::{LOGICAL_END, Run};
use crate::source::{FullRead, Internal, Proof, Source, fill_exact};

/// What a [`Walker`] or a [`CursorWalker`](crate::CursorWalker) wants next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    /// Read this physical block, and pass it to `supply`.
    Need(u64),
    /// The answer.
    Done(Run),
}

impl Progress {
    pub(super) fn step(self) -> Step {
        match self {
            Self::Need(place) => Step::Need(place.block),
            Self::Done(run) => Step::Done(run),
        }
    }

    pub(super) fn needed(self) -> Result<Place, RequestError> {
        match self {
            Self::Need(place) => Ok(place),
            Self::Done(_) => Err(RequestError::NothingNeeded),
        }
    }
}

/// [`Tree::lookup`](crate::Tree::lookup) with the reading left to you: from async code, or from
/// firmware with one buffer and no heap. It descends an extent tree; `DirWalk` walks directories.
/// It keeps none of the bytes that you supply.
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
    search: Search,
    progress: Progress,
    repeats: RepeatGuard,
}

debug_fields!(Walker, |walker| { root: walker.root, step: walker.step() });

impl Walker {
    /// Begins to look up block `logical`.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the root is.
    #[inline]
    pub fn new(root: Root, logical: u32) -> Result<Self, Error> {
        root.verdict()?;
        let mut search = Search::new(logical, LOGICAL_END);
        let progress = search.advance(|_| root.view());
        Ok(Self { root, search, progress, repeats: RepeatGuard::default() })
    }

    /// The block that is needed next, or the answer. Only [`supply`](Self::supply) changes it.
    #[must_use]
    pub fn step(&self) -> Step {
        self.progress.step()
    }

    /// Verifies the block that [`step`](Self::step) asked for, which is the start of `bytes`, and
    /// goes on from it.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the node is; [`Error::Truncated`] if `bytes` is less than a block;
    /// [`RequestError::NothingNeeded`] if the walker is done. It is then unchanged, so you may
    /// supply another copy of the block.
    ///
    /// Damage in a node that was needed only to see how far the run goes is no error: the run then
    /// ends where that node's range begins.
    pub fn supply(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let place = self.progress.needed()?;
        self.progress = descend(
            &self.root,
            &mut self.search,
            &mut self.repeats,
            place,
            Ok(self.root.receive(bytes, &place)?),
            |_| None,
        )?;
        Ok(())
    }
}

/// Room for a node of the usual size. The kernel copies fastest to the start of a cache line.
#[repr(align(64))]
struct NodeBuffer([u8; 4096]);

/// Drives the same steps as a [`Walker`]'s user would, from `source`.
#[inline(never)]
pub(super) fn lookup<S: Source>(
    root: &Root,
    source: &S,
    block: u32,
) -> Result<Run, Error<S::Error>> {
    if source.fetch_allocates(Internal) && root.geometry().block_len() <= size_of::<NodeBuffer>() {
        return lookup_in_one_buffer(root, source, block);
    }
    drive(root, block, |search, repeats, place| {
        descend(root, search, repeats, place, root.fetch(source, &place), |bytes| {
            bytes.proof(source)
        })
    })
}

/// Spares a zeroed allocation for each node. It is never inlined, so that other sources do not
/// pay for its stack.
#[inline(never)]
fn lookup_in_one_buffer<S: Source>(
    root: &Root,
    source: &S,
    block: u32,
) -> Result<Run, Error<S::Error>> {
    let (geometry, mut buffer) = (root.geometry(), NodeBuffer([0; _]));
    let buffer = &mut buffer.0[..geometry.block_len()];
    drive(root, block, |search, repeats, place| {
        let offset = geometry.offset_of(place.block);
        let read = fill_exact(source, offset, buffer)
            .and_then(|()| FullRead::new(&*buffer, offset, buffer.len()));
        descend(root, search, repeats, place, read, |_| None)
    })
}

/// Searches for `block`, and calls `visit` for each node that is needed.
#[inline(always)]
fn drive<E>(
    root: &Root,
    block: u32,
    mut visit: impl FnMut(&mut Search, &mut RepeatGuard, Place) -> Result<Progress, Error<E>>,
) -> Result<Run, Error<E>> {
    root.verdict()?;
    let mut search = Search::new(block, LOGICAL_END);
    let mut repeats = RepeatGuard::default();
    let mut progress = search.advance(|_| root.view());
    loop {
        match progress {
            Progress::Need(place) => progress = visit(&mut search, &mut repeats, place)?,
            Progress::Done(run) => return Ok(run),
        }
    }
}

/// Continues the search with the result of reading the node at `place`, and drops its bytes.
#[inline(always)]
fn descend<B: AsRef<[u8]>, E>(
    root: &Root,
    search: &mut Search,
    repeats: &mut RepeatGuard,
    place: Place,
    read: Result<FullRead<B>, Error<E>>,
    proof_of: impl Fn(&FullRead<B>) -> Option<&Proof>,
) -> Result<Progress, Error<E>> {
    let error = match read {
        Ok(bytes) => {
            match root.admit((bytes.get(), proof_of(&bytes)), place, search.probe(), repeats) {
                Ok(()) => {
                    let node = root.view_of(bytes.get(), place);
                    return Ok(search
                        .advance(|block| if place.contains(block) { node } else { root.view() }));
                }
                Err(damage) => damage.into(),
            }
        }
        Err(error) => error,
    };
    search.settle(error).map(Progress::Done)
}
