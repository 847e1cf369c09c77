//! Changing a filesystem in memory.

use alloc::collections::btree_map::Entry;
use alloc::vec::Vec;

use super::overlay::{Patch, Patches};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::source::{FullRead, Source};

/// A filesystem, and changes to its blocks. Reads through `fs` do not see the changes.
pub(super) struct Draft<'a, S> {
    pub fs: &'a Filesystem<S>,
    pub patches: Patches,
}

impl<'a, S: Source> Draft<'a, S> {
    pub fn new(fs: &'a Filesystem<S>) -> Self {
        Self { fs, patches: Patches::new() }
    }

    /// The bytes from `offset` to the end of their block, to be changed.
    pub fn edit(&mut self, offset: u64) -> Result<&mut [u8], Error<S::Error>> {
        let geometry = self.fs.geometry();
        let block = geometry.block_at(offset);
        let start = geometry.offset_of(block);
        let patch = match self.patches.entry(block) {
            Entry::Occupied(patch) => patch.into_mut(),
            Entry::Vacant(place) => {
                let bytes = FullRead::fetch(&self.fs.source, start, geometry.block_len())?;
                place.insert(Patch { bytes: bytes.get().to_vec(), is_made_up: false })
            }
        };
        Ok(&mut patch.bytes[(offset - start) as usize..])
    }

    /// Writes `bytes`, which must end within the block.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Error<S::Error>> {
        self.edit(offset)?.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
        Ok(())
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
