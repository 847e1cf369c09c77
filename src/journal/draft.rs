//! Changing a filesystem in memory.

use alloc::collections::btree_map::Entry;
use alloc::vec::Vec;

use super::overlay::{Patch, Patches};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::layout::copy_prefix;
use crate::repeat_guard::RepeatGuard;
use crate::source::{FullRead, Source};

/// A filesystem, and changes to its blocks. Reads through `fs` do not see the changes.
pub(super) struct Draft<'a, S> {
    pub fs: &'a Filesystem<S>,
    pub patches: Patches,
    /// The blocks that have been read to be rewritten. If two owners shared one, each would spoil it
    /// for the other, and many would multiply the work.
    pub rewritten: RepeatGuard,
}

impl<'a, S: Source> Draft<'a, S> {
    pub fn new(fs: &'a Filesystem<S>) -> Self {
        Self { fs, patches: Patches::new(), rewritten: RepeatGuard::Exclusive(Default::default()) }
    }

    /// The bytes from `offset` to the end of their block, to be changed.
    pub fn edit(&mut self, offset: u64) -> Result<&mut [u8], Error<S::Error>> {
        let geometry = self.fs.geometry();
        let block = geometry.block_at(offset);
        let start = geometry.offset_of(block);
        let patch = match self.patches.entry(block) {
            Entry::Occupied(patch) => patch.into_mut(),
            Entry::Vacant(place) => {
                let bytes = FullRead::fetch_block(&self.fs.source, geometry, block)?;
                place.insert(Patch { bytes: bytes.as_ref().to_vec(), is_made_up: false })
            }
        };
        Ok(&mut patch.bytes[(offset - start) as usize..])
    }

    /// Writes `bytes`, which must end within the block.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Error<S::Error>> {
        self.edit(offset).map(|block| _ = copy_prefix(bytes, block))
    }

    /// Gives a block that keeps its purpose new contents.
    pub fn replace(&mut self, block: u64, bytes: Vec<u8>) {
        self.patches.insert(block, Patch { bytes, is_made_up: false });
    }

    /// Fills a block with a structure that the disk does not have there.
    pub fn make_up(&mut self, block: u64, bytes: Vec<u8>) {
        self.patches.insert(block, Patch { bytes, is_made_up: true });
    }
}
