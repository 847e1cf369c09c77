//! Reads and verifies a directory's blocks.

use core::ops::Range;

use zerocopy::FromBytes;

use super::htree::IndexNode;
use super::raw::RawEntryTail;
use crate::error::{Error, Fault, Structure};
use crate::inode::ParsedInode;
use crate::inode::raw::InodeFlags;
use crate::repeat_guard::RepeatGuard;
use crate::run::RunKind;
use crate::source::{BlockKind, FullRead, Memo, Source};
use crate::tree::{Position, Root};

/// A cursor over a directory's blocks. All code that reads directories gets its blocks through this
/// type.
pub(crate) struct DirBlocks<B> {
    tree: Position<B>,
    /// The logical blocks that have not been read yet.
    pub rest: Range<u64>,
    /// The logical block most recently passed to `locate`. `read_located` needs it to recognize the
    /// htree root (block 0), and `readdir` cookies encode it.
    pub last: u32,
    /// Whether to accept a wrong checksum in an htree node. A linear name search sets this, because such
    /// nodes hold no names and so cannot affect its result.
    pub ignores_htree_checksums: bool,
}

/// A block's physical number, and its bytes.
pub(crate) type DirBlock<B> = (u64, FullRead<B>);

impl<B: AsRef<[u8]>> DirBlocks<B> {
    #[inline(always)]
    pub fn new(root: Root, directory: &ParsedInode) -> Self {
        let rest = 0..directory.geometry.blocks_for(directory.size);
        Self { tree: Position::new(root), rest, last: 0, ignores_htree_checksums: false }
    }

    /// Reads and verifies the directory's next block. After an error, the next call continues with
    /// the unaffected blocks.
    ///
    /// `guard` limits repeated reads. Extents may share physical blocks, so a small image could
    /// otherwise describe a huge directory.
    #[inline(never)]
    pub fn next<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        guard: &mut RepeatGuard,
        directory: &ParsedInode,
    ) -> Result<Option<DirBlock<B>>, Error<S::Error>> {
        while !self.rest.is_empty() {
            let logical = self.rest.start as u32;
            let Some(block) = self.locate(source, guard, directory, logical)? else { continue };
            let damage = |fault| directory.damage(Structure::Directory, block, fault);
            // Mark all blocks as read for now, so that the listing ends if `guard` rejects this block
            // and the function returns early. The real position is set below.
            let run_end = core::mem::replace(&mut self.rest.start, self.rest.end);
            guard.allow(block).map_err(damage)?;
            let outcome = self.read_located(source, directory, block);
            if matches!(outcome, Ok(_) | Err(Error::Damaged(_))) {
                guard.count(block).map_err(damage)?;
            }
            // If this block is past the image's end, so is the rest of its extent.
            let is_past_end = matches!(outcome, Err(Error::Truncated { .. }));
            self.rest.start = if is_past_end { run_end } else { u64::from(logical) + 1 };
            return outcome.map(Some);
        }
        Ok(None)
    }

    /// Reads and verifies block `logical` of a directory that has an htree.
    pub fn get<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        directory: &ParsedInode,
        logical: u32,
    ) -> Result<DirBlock<B>, Error<S::Error>> {
        // A hole in an htree directory is an error, so `locate` never returns `None` here.
        let block = self.locate(source, &mut RepeatGuard::for_one_walk(), directory, logical)?;
        self.read_located(source, directory, block.unwrap_or_default())
    }

    /// Maps `logical` to its physical block, or to `None` for a hole that Linux tolerates. Advances
    /// the cursor past the whole extent or hole, or after an error in the tree, past all blocks that
    /// the error affects.
    pub fn locate<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        guard: &mut RepeatGuard,
        directory: &ParsedInode,
        logical: u32,
    ) -> Result<Option<u64>, Error<S::Error>> {
        self.last = logical;
        let run = self.tree.lookup(source, guard, logical, u64::from(logical) + 1);
        self.rest.start =
            run.as_ref().map_or_else(|lost| lost.logical_range().end, |run| run.end());
        let (block, what) = match run?.kind() {
            RunKind::Written { physical } => return Ok(Some(physical)),
            RunKind::Unwritten { physical } => {
                (physical, "entries: the block is in an unwritten extent")
            }
            RunKind::Hole if logical == 0 => (directory.block(), "its first block"),
            RunKind::Hole if directory.flags.has(InodeFlags::HASHED) => {
                (directory.block(), "a block: an htree directory must not have a hole")
            }
            RunKind::Hole => return Ok(None),
        };
        Err(directory.damage(Structure::Directory, block, Fault::Missing { what }).into())
    }

    /// Reads and verifies the block at `physical`, which must be the latest result of
    /// [`locate`](Self::locate).
    pub fn read_located<S: Source<Bytes = B>>(
        &self,
        source: &S,
        directory: &ParsedInode,
        physical: u64,
    ) -> Result<DirBlock<B>, Error<S::Error>> {
        let bytes = FullRead::fetch_block(source, directory.geometry, physical)?;
        let memo = bytes.memo(source);
        verify_block(bytes.as_ref(), memo, self.last, directory, self.ignores_htree_checksums)
            .map_err(|fault| directory.damage(Structure::Directory, physical, fault))?;
        Ok((physical, bytes))
    }
}

/// Verifies a directory block. It holds either entries or an htree node, each with its own checksum
/// format.
fn verify_block(
    block: &[u8],
    memo: Memo<'_>,
    logical: u32,
    directory: &ParsedInode,
    ignores_htree_checksums: bool,
) -> Result<(), Fault> {
    if let Some(node) = IndexNode::recognise(block, logical, directory) {
        return match node.verify(directory, memo) {
            Err(Fault::Checksum { .. }) if ignores_htree_checksums => {
                node.check_shape(logical, directory)
            }
            verdict => verdict,
        };
    }
    let Some(seed) = directory.seed() else { return Ok(()) };
    match RawEntryTail::ref_from_suffix(block) {
        Ok((entries, tail)) if tail.marker == RawEntryTail::MARKER => {
            let verify = || Fault::compare_checksums(tail.checksum.get(), seed.checksum(entries));
            memo.check_once((BlockKind::DirectoryEntries, directory.geometry, Some(seed)), verify)
        }
        _ => Err(Fault::Missing { what: "the checksum tail (ext4_dir_entry_tail)" }),
    }
}
