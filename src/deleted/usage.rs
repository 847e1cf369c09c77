//! What the live filesystem says of some blocks: who owns them, and whether they are marked.

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::vec::Vec;
use core::ops::Range;

use super::map::{joined, overlaps};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::owners::{Claim, OwnerMap};
use crate::source::Source;

pub(super) struct Usage<'a, S: Source> {
    fs: &'a Filesystem<S>,
    /// Only of the blocks that were asked for; `None` if there are none.
    owners: Option<OwnerMap<S::Error>>,
    /// The marked ranges of each group that has been looked at. A damaged bitmap has none.
    marked: BTreeMap<u32, Vec<Range<u64>>>,
}

impl<'a, S: Source> Usage<'a, S> {
    /// Reads every live tree, and keeps the claims on `blocks`.
    pub fn of(
        fs: &'a Filesystem<S>,
        blocks: impl Iterator<Item = Range<u64>>,
    ) -> Result<Self, Error<S::Error>> {
        let wanted = joined(blocks);
        let owners = (!wanted.is_empty())
            .then(|| OwnerMap::of_some_blocks(fs, |blocks| overlaps(&wanted, &blocks)))
            .transpose()?;
        Ok(Self { fs, owners, marked: BTreeMap::new() })
    }

    pub fn claims(&self, blocks: Range<u64>) -> impl Iterator<Item = Claim> {
        self.owners.iter().flat_map(move |owners| owners.claims_in(blocks.clone()))
    }

    /// Whether some live inodes or trees are damaged, so that their blocks have no known owner.
    pub fn has_unknown_owners(&self) -> bool {
        self.owners.as_ref().is_some_and(|owners| !owners.gaps().is_empty())
    }

    pub fn is_marked(&mut self, block: u64) -> Result<bool, Error<S::Error>> {
        Ok(self.first_marked(block..block + 1)?.is_some())
    }

    /// The first stretch of `blocks` that the bitmaps mark as in use.
    pub fn first_marked(
        &mut self,
        mut blocks: Range<u64>,
    ) -> Result<Option<Range<u64>>, Error<S::Error>> {
        let superblock = &self.fs.superblock;
        while let Some(group) = superblock.group_of(blocks.start).filter(|_| !blocks.is_empty()) {
            let marked = match self.marked.entry(group) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => entry.insert(marked_in(self.fs, group)?),
            };
            if let Some(next) = marked.get(marked.partition_point(|next| next.end <= blocks.start))
            {
                let common = next.start.max(blocks.start)..next.end.min(blocks.end);
                return Ok(Some(common).filter(|common| !common.is_empty()));
            }
            blocks.start = superblock.group_blocks(group).end;
        }
        Ok(None)
    }
}

fn marked_in<S: Source>(
    fs: &Filesystem<S>,
    group: u32,
) -> Result<Vec<Range<u64>>, Error<S::Error>> {
    let bitmap = match fs.block_bitmap(group) {
        Ok(bitmap) => bitmap,
        Err(error) if error.is_from_source() => return Err(error),
        Err(_) => return Ok(Vec::new()),
    };
    let Range { mut start, end } = bitmap.blocks();
    let free = bitmap.free_ranges().chain(core::iter::once(end..end));
    let marked = free.map(|free| core::mem::replace(&mut start, free.end)..free.start);
    Ok(marked.filter(|marked| !marked.is_empty()).collect())
}
