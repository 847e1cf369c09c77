//! In-memory changes to a filesystem's blocks, for use during replay.

use alloc::collections::btree_map::Entry;
use alloc::vec::Vec;

use super::overlay::{Patch, Patches};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::layout::copy_prefix;
use crate::repeat_guard::RepeatGuard;
use crate::source::{FullRead, Source};

/// A filesystem with pending in-memory changes to its blocks. Reads through `fs` do not see the
/// changes.
pub(super) struct Draft<'a, S> {
    pub fs: &'a Filesystem<S>,
    pub patches: Patches,
    /// The metadata blocks that the replay has read in order to rewrite them. Reading one twice is
    /// reported as damage: two owners of a cross-linked block would overwrite each other's changes,
    /// and many owners would multiply the work.
    pub rewritten: RepeatGuard,
}

impl<'a, S: Source> Draft<'a, S> {
    pub fn new(fs: &'a Filesystem<S>) -> Self {
        Self { fs, patches: Patches::new(), rewritten: RepeatGuard::Exclusive(Default::default()) }
    }

    /// Returns the bytes from `offset` to the end of that block for editing. Reads the block on
    /// first use.
    pub fn edit(&mut self, offset: u64) -> Result<&mut [u8], Error<S::Error>> {
        let geometry = self.fs.geometry();
        let block = geometry.block_at(offset);
        let start = geometry.offset_of(block);
        let patch = match self.patches.entry(block) {
            Entry::Occupied(patch) => patch.into_mut(),
            Entry::Vacant(place) => {
                let bytes = FullRead::fetch_block(&self.fs.source, geometry, block)?;
                place.insert(Patch { bytes: bytes.as_ref().to_vec(), is_synthesized: false })
            }
        };
        Ok(&mut patch.bytes[(offset - start) as usize..])
    }

    /// Writes `bytes` at `offset`. They must not cross a block boundary.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Error<S::Error>> {
        self.edit(offset).map(|block| _ = copy_prefix(bytes, block))
    }

    /// Replaces the contents of an existing metadata block, such as a bitmap or a directory block.
    /// Unlike [`synthesize`](Self::synthesize), this is for a block that has the same role on disk.
    pub fn replace(&mut self, block: u64, bytes: Vec<u8>) {
        self.patches.insert(block, Patch { bytes, is_synthesized: false });
    }

    /// Stores a synthesized block: an extent tree node or directory block that the replay has built
    /// and placed at `block` itself. On disk, that block is free or holds something else.
    pub fn synthesize(&mut self, block: u64, bytes: Vec<u8>) {
        self.patches.insert(block, Patch { bytes, is_synthesized: true });
    }
}
