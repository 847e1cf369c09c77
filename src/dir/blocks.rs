//! A directory's blocks, in order and verified.

use core::ops::Range;

use zerocopy::FromBytes;

use super::hash_index::IndexNode;
use super::raw::RawEntryTail;
use crate::error::{Error, Fault, Structure};
use crate::inode::ParsedInode;
use crate::inode::raw::InodeFlags;
use crate::repeat_guard::RepeatGuard;
use crate::run::{Run, RunKind};
use crate::source::{FullRead, Proof, Source, Summed};
use crate::tree::{Cursor, Lost};

pub(super) struct DirBlocks<S: Source> {
    cursor: Cursor<S>,
    /// The logical blocks that have not been read yet.
    pub rest: Range<u64>,
    /// The logical block that was tried last.
    pub last: u32,
    /// Extents may share blocks, so a small image could otherwise describe a vast directory.
    pub repeats: RepeatGuard,
    /// Whether to pass over a wrong checksum in a node of the hash index, which holds no names.
    pub spares_index: bool,
    /// Whether an earlier pass has counted the nodes that lead to the next block.
    pub is_resuming: bool,
}

/// A block's physical number, and its bytes.
pub(super) type DirBlock<B> = (u64, FullRead<B>);

impl<S: Source> DirBlocks<S> {
    #[inline(always)]
    pub fn new(cursor: Cursor<S>, directory: &ParsedInode) -> Self {
        let rest = 0..directory.geometry.blocks_for(directory.size);
        Self {
            cursor,
            rest,
            last: 0,
            repeats: RepeatGuard::default(),
            spares_index: false,
            is_resuming: false,
        }
    }

    /// The next block. After an error, it goes on with the blocks that are not affected.
    #[inline(never)]
    pub fn next(
        &mut self,
        directory: &ParsedInode,
    ) -> Result<Option<DirBlock<S::Bytes>>, Error<S::Error>> {
        while !self.rest.is_empty() {
            let logical = self.rest.start as u32;
            self.last = logical;
            let found = if cfg!(feature = "alloc") && core::mem::take(&mut self.is_resuming) {
                self.look_up_uncounted(logical)
            } else {
                self.cursor.lookup_block(logical, &mut self.repeats)
            };
            let run = found.map_err(|lost| {
                self.rest.start = lost.logical_range().end;
                lost.into_cause()
            })?;
            self.rest.start = run.end();
            let (block, what) = match run.kind() {
                RunKind::Written { physical } => {
                    return self.read(logical, physical, directory).map(Some);
                }
                RunKind::Unwritten { physical } => {
                    (physical, "contents: the block is marked unwritten")
                }
                RunKind::Hole if logical == 0 => (directory.block(), "its first block"),
                RunKind::Hole if directory.flags.has(InodeFlags::HASHED) => {
                    (directory.block(), "blocks that its hash index needs: it has a hole")
                }
                RunKind::Hole => continue,
            };
            return Err(directory
                .damage(Structure::Directory, block, Fault::Missing { what })
                .into());
        }
        Ok(None)
    }

    /// Not inlined, to keep its guard off the stack of every other lookup.
    #[inline(never)]
    fn look_up_uncounted(&mut self, logical: u32) -> Result<Run, Lost<S::Error>> {
        self.cursor.lookup_block(logical, &mut RepeatGuard::default())
    }

    fn read(
        &mut self,
        logical: u32,
        block: u64,
        directory: &ParsedInode,
    ) -> Result<DirBlock<S::Bytes>, Error<S::Error>> {
        let damage = |fault| directory.damage(Structure::Directory, block, fault);
        // A refusal ends the listing.
        let rest = self.rest.clone();
        self.rest.start = rest.end;
        self.repeats.allow(block).map_err(damage)?;
        let outcome =
            read_block(self.cursor.source(), logical, block, directory, self.spares_index);
        if matches!(outcome, Ok(_) | Err(Error::Damaged(_))) {
            self.repeats.count(block).map_err(damage)?;
        }
        // If this block lies past the image's end, so does the rest of its run.
        let is_past_end = matches!(outcome, Err(Error::Truncated { .. }));
        self.rest = if is_past_end { rest } else { u64::from(logical) + 1..rest.end };
        Ok((block, outcome?))
    }
}

/// Reads and verifies the directory's block number `logical`, which lies in block `physical`.
pub(crate) fn read_block<S: Source>(
    source: &S,
    logical: u32,
    physical: u64,
    directory: &ParsedInode,
    spares_index: bool,
) -> Result<FullRead<S::Bytes>, Error<S::Error>> {
    let geometry = directory.geometry;
    let bytes = FullRead::fetch(source, geometry.offset_of(physical), geometry.block_len())?;
    verify_block(bytes.get(), bytes.proof(source), logical, directory, spares_index)
        .map_err(|fault| directory.damage(Structure::Directory, physical, fault))?;
    Ok(bytes)
}

/// A block holds either entries or a node of the hash index, each with its own kind of checksum.
fn verify_block(
    block: &[u8],
    proof: Option<&Proof>,
    logical: u32,
    directory: &ParsedInode,
    spares_index: bool,
) -> Result<(), Fault> {
    if let Some(node) = IndexNode::recognise(block, logical, directory) {
        return match node.verify(directory, proof) {
            Err(Fault::Checksum { .. }) if spares_index => node.check_shape(logical, directory),
            verdict => verdict,
        };
    }
    let Some(seed) = directory.seed() else { return Ok(()) };
    match RawEntryTail::ref_from_suffix(block) {
        Ok((entries, tail)) if tail.marker == RawEntryTail::MARKER => {
            let verify = || Fault::compare_sums(tail.checksum.get(), seed.sum(entries));
            Proof::about(proof, Some(seed), Summed::Entries, block).once(verify)
        }
        _ => Err(Fault::Missing { what: "the checksum that must end each of its blocks" }),
    }
}
