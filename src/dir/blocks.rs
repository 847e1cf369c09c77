//! A directory's blocks, in order and verified.

use zerocopy::FromBytes;

use super::hash_index::IndexNode;
use super::raw::RawEntryTail;
use crate::error::{Error, Fault, Structure};
use crate::inode::ParsedInode;
use crate::inode::raw::InodeFlags;
use crate::repeat_guard::RepeatGuard;
use crate::run::{LOGICAL_END, Run, RunKind};
use crate::source::{FullRead, Source};
use crate::tree::{Salvage, Tree};

pub(crate) struct DirBlocks<S: Source> {
    source: S,
    /// `None` once the blocks have been found to repeat.
    runs: Option<Salvage<S>>,
    /// The rest of the run that is being read.
    run: Option<Run>,
    /// Extents may share blocks, so a small image could otherwise describe a vast directory.
    pub repeats: RepeatGuard,
}

/// A block's number and bytes.
pub(crate) type DirBlock<B> = (u64, FullRead<B>);

impl<S: Source + Clone> DirBlocks<S> {
    pub fn new(tree: &Tree<S>, source: S, directory: &ParsedInode) -> Self {
        let runs =
            tree.walk(0..directory.geometry.blocks_for(directory.size), LOGICAL_END).salvage();
        Self { source, runs: Some(runs), run: None, repeats: RepeatGuard::default() }
    }
}

impl<S: Source> DirBlocks<S> {
    /// The next block. After an error, it goes on with the blocks that are not affected.
    #[expect(clippy::type_complexity, reason = "an iterator's item")]
    pub fn next(
        &mut self,
        directory: &ParsedInode,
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
                RunKind::Hole if directory.flags.has(InodeFlags::HASHED) => {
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
        directory: &ParsedInode,
    ) -> Result<DirBlock<S::Bytes>, Error<S::Error>> {
        let outcome = read_block(&self.source, run.logical(), block, directory);
        // If this block lies past the image's end, so does the rest of the run.
        if !matches!(outcome, Err(Error::Truncated { .. })) {
            self.run = run.logical().checked_add(1).and_then(|next| run.rest_from(next));
        }
        if matches!(outcome, Ok(_) | Err(Error::Damaged(_)))
            && let Err(fault) = self.repeats.count(block)
        {
            (self.runs, self.run) = (None, None);
            return Err(directory.damage(Structure::Directory, block, fault).into());
        }
        Ok((block, outcome?))
    }
}

/// Reads and verifies the directory's block number `logical`, which lies in block `physical`.
pub(super) fn read_block<S: Source>(
    source: &S,
    logical: u32,
    physical: u64,
    directory: &ParsedInode,
) -> Result<FullRead<S::Bytes>, Error<S::Error>> {
    let geometry = directory.geometry;
    let bytes = FullRead::fetch(source, geometry.offset_of(physical), geometry.block_len())?;
    verify_block(bytes.get(), logical, directory)
        .map_err(|fault| directory.damage(Structure::Directory, physical, fault))?;
    Ok(bytes)
}

/// A block holds either entries or a node of the hash index, each with its own kind of checksum.
fn verify_block(block: &[u8], logical: u32, directory: &ParsedInode) -> Result<(), Fault> {
    if let Some(node) = IndexNode::recognise(block, logical, directory) {
        return node.verify(directory);
    }
    let Some(seed) = directory.seed() else { return Ok(()) };
    match RawEntryTail::ref_from_suffix(block) {
        Ok((entries, tail)) if tail.marker == RawEntryTail::MARKER => {
            Fault::compare_sums(tail.checksum.get(), seed.sum(entries))
        }
        _ => Err(Fault::Missing { what: "the checksum that must end each of its blocks" }),
    }
}
