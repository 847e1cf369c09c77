//! A directory's blocks, in order and verified.

use super::dirent::verify_block;
use super::inode::Facts;
use crate::error::{Error, Fault, Structure};
use crate::run::{LOGICAL_END, Run, RunKind};
use crate::source::{Exact, Source};
use crate::tally::Tally;
use crate::tree::{Salvage, Tree};

pub(super) struct DirBlocks<S: Source> {
    source: S,
    /// `None` once there is no sense in going on.
    runs: Option<Salvage<S>>,
    /// The rest of the run that is being read.
    run: Option<Run>,
    /// Extents may share blocks, so a small image could otherwise spell out a vast directory.
    tally: Tally,
}

/// A block's number and bytes.
pub(super) type DirBlock<B> = (u64, Exact<B>);

impl<S: Source + Clone> DirBlocks<S> {
    pub fn new(tree: &Tree<S>, source: S, directory: &Facts) -> Self {
        let runs =
            tree.walk(0..directory.geometry.blocks_for(directory.size), LOGICAL_END).salvage();
        Self { source, runs: Some(runs), run: None, tally: Tally::default() }
    }
}

impl<S: Source> DirBlocks<S> {
    /// The next block. After an error, it goes on with the blocks that are not affected.
    #[expect(clippy::type_complexity, reason = "an iterator's item")]
    pub fn next(
        &mut self,
        directory: &Facts,
    ) -> Option<Result<DirBlock<S::Bytes>, Error<S::Error>>> {
        let missing = |block, what| {
            Some(Err(directory.damage(Structure::Directory, block, Fault::Missing { what }).into()))
        };
        loop {
            let run = match self.run.take().map(Ok).or_else(|| self.runs.as_mut()?.next())? {
                Ok(run) => run,
                Err(lost) => return Some(Err(lost.into_cause())),
            };
            return match run.kind() {
                RunKind::Written { physical } => Some(self.read(run, physical, directory)),
                RunKind::Unwritten { physical } => {
                    missing(physical, "contents: the block is marked unwritten")
                }
                RunKind::Hole if run.logical() == 0 => {
                    missing(directory.block(), "its first block")
                }
                RunKind::Hole if directory.is_hashed => {
                    missing(directory.block(), "blocks that its hash index needs: it has a hole")
                }
                RunKind::Hole => continue,
            };
        }
    }

    /// Reads the first block of `run`.
    fn read(
        &mut self,
        run: Run,
        block: u64,
        directory: &Facts,
    ) -> Result<DirBlock<S::Bytes>, Error<S::Error>> {
        let geometry = directory.geometry;
        let fetched = Exact::fetch(&self.source, geometry.offset_of(block), geometry.block_len());
        // Past the image's end, the rest of the run is too.
        if !matches!(fetched, Err(Error::Truncated { .. })) {
            self.run = run.logical().checked_add(1).and_then(|next| run.rest_from(next));
        }
        let (bytes, damage) =
            (fetched?, |fault| directory.damage(Structure::Directory, block, fault));
        if let Err(fault) = self.tally.record(block) {
            (self.runs, self.run) = (None, None);
            return Err(damage(fault).into());
        }
        verify_block(bytes.get(), run.logical(), directory).map_err(damage)?;
        Ok((block, bytes))
    }
}
