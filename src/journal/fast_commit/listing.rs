//! Writes a directory's changed blocks. Entries that no longer fit move to new blocks at its end.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use zerocopy::IntoBytes;

use super::groups::Groups;
use super::tree::RunMap;
use crate::checksum::{InodeSeed, crc32c};
use crate::dir::raw::{
    FILE_TYPES, RawEntry, RawEntryTail, RawIndexCounts, RawIndexSlot, RawIndexTail,
};
use crate::dir::{StoredEntry, WholeIndex};
use crate::error::{Error, Fault, Structure};
use crate::inode::{FileKind, Inode};
use crate::layout::edit_padded;
use crate::run::{Run, RunKind};
use crate::source::Source;
use crate::volume::Feature;

#[derive(Default)]
pub(super) struct Block {
    /// The physical block number. `None` for a new or inline directory, which has no block yet.
    pub physical: Option<u64>,
    pub entries: Vec<EditedEntry>,
    pub is_changed: bool,
}

pub(super) struct EditedEntry {
    /// The inode that the entry points to, or 0 if the entry has been removed.
    pub inode: u32,
    pub kind: Option<FileKind>,
    pub name: Vec<u8>,
}

impl EditedEntry {
    pub fn new(stored: &StoredEntry<'_>) -> Self {
        Self { inode: stored.inode, kind: stored.kind, name: stored.name.to_vec() }
    }
}

/// The size, htree flag and new blocks of a rewritten directory, for updating its inode.
pub(super) struct WrittenDirectory {
    pub size: u64,
    pub has_index: bool,
    pub new_runs: RunMap,
}

pub(super) struct ListingWriter<'w, 'd, 'a, S> {
    groups: &'w mut Groups<'d, 'a, S>,
    /// The directory's inode as of the last full commit, or `None` if it had no blocks then.
    stored: Option<Inode<&'w S>>,
    seed: Option<InodeSeed>,
    block_len: usize,
    block_count: u64,
    new_runs: RunMap,
}

impl<'w, 'd, 'a, S: Source> ListingWriter<'w, 'd, 'a, S> {
    pub fn new(
        groups: &'w mut Groups<'d, 'a, S>,
        stored: Option<Inode<&'w S>>,
        seed: Option<InodeSeed>,
    ) -> Self {
        let geometry = groups.draft.fs.geometry();
        let block_count = stored.map_or(0, |stored| geometry.blocks_for(stored.size()));
        Self {
            groups,
            stored,
            seed,
            block_len: geometry.block_len(),
            block_count,
            new_runs: RunMap::default(),
        }
    }

    pub fn write(
        mut self,
        blocks: &BTreeMap<u32, Block>,
        index: Option<&WholeIndex>,
    ) -> Result<WrittenDirectory, Error<S::Error>> {
        // For each htree leaf, the index entries of the new blocks that were split off it.
        let mut splits = BTreeMap::<u32, Vec<RawIndexSlot>>::new();
        let hash = |entry: &EditedEntry| {
            index.and_then(|index| index.hasher?.hash(&entry.name)).unwrap_or(0)
        };
        for (&logical, block) in blocks.iter().filter(|(_, block)| block.is_changed) {
            let mut entries: Vec<_> =
                block.entries.iter().filter(|entry| entry.inode != 0).collect();
            entries.sort_by_cached_key(|entry| hash(entry));
            let (bytes, mut done) = self.pack(&entries);
            self.put(block.physical.map(|physical| (logical, physical)), bytes)?;
            while let Some(first) = entries.get(done) {
                let key = hash(first) | u32::from(hash(first) == hash(entries[done - 1]));
                let (bytes, count) = self.pack(&entries[done..]);
                splits.entry(logical).or_default().push(slot(key, self.put(None, bytes)?));
                done += count;
            }
        }
        if let Some(index) = index.filter(|_| !splits.is_empty()) {
            let slots = index.leaves.iter().flat_map(|leaf| {
                let split_off = splits.remove(&leaf.logical).unwrap_or_default();
                [slot(leaf.keys.start as u32, leaf.logical)].into_iter().chain(split_off)
            });
            self.write_index(index, slots.collect(), blocks)?;
        }
        let size = self.block_count * self.block_len as u64;
        Ok(WrittenDirectory { size, has_index: index.is_some(), new_runs: self.new_runs })
    }

    /// Rebuilds the htree index bottom-up from `slots`, the index entries of the leaves. Every old
    /// index block is reused, even if fewer would do, because each block of an htree directory must
    /// be reachable from the root.
    fn write_index(
        &mut self,
        index: &WholeIndex,
        mut slots: Vec<RawIndexSlot>,
        blocks: &BTreeMap<u32, Block>,
    ) -> Result<(), Error<S::Error>> {
        let place = |&logical: &u32| Some((logical, blocks.get(&logical)?.physical?));
        let (mut old_levels, mut root) = (index.levels.iter().skip(1).rev().peekable(), index.root);
        let cover = self.entry_header(0, None, 0, self.block_len);
        root.indirect_levels = 0;
        while old_levels.peek().is_some() || slots.len() > self.slot_limit(root.as_bytes()) {
            let old_nodes = old_levels.next().map_or(&[][..], Vec::as_slice);
            let count =
                slots.len().div_ceil(self.slot_limit(cover.as_bytes())).max(old_nodes.len());
            let boundary = |nth: usize| (nth as u64 * slots.len() as u64 / count as u64) as usize;
            let mut above = Vec::new();
            for nth in 0..count {
                let share = &slots[boundary(nth)..boundary(nth + 1)];
                let logical = self
                    .put(old_nodes.get(nth).and_then(place), self.node(cover.as_bytes(), share))?;
                above.push(slot(share[0].hash.get(), logical));
            }
            slots = above;
            root.indirect_levels += 1;
        }
        self.put(place(&0), self.node(root.as_bytes(), &slots)).map(drop)
    }

    /// Writes a directory block at `place` (its logical and physical block numbers), or appends it
    /// if `place` is `None`. Returns its logical block number.
    fn put(&mut self, place: Option<(u32, u64)>, bytes: Vec<u8>) -> Result<u32, Error<S::Error>> {
        if let Some((logical, physical)) = place {
            self.groups.draft.replace(physical, bytes);
            return Ok(logical);
        }
        if let Some(Inode { parsed, .. }) = self.stored {
            let (fits, expected) =
                (self.block_count < MAX_BLOCKS, "small enough for the directory to grow");
            Fault::require(fits, "i_size", parsed.size, expected)
                .map_err(|fault| parsed.damage(Structure::Inode, parsed.block(), fault))?;
        }
        let logical = self.block_count as u32;
        let physical = match self.rest_of_cluster()? {
            Some(next) => next,
            None => self.groups.allocate()?,
        };
        self.groups.draft.synthesize(physical, bytes);
        self.new_runs.assign(Run::new(logical, 1, RunKind::Written { physical }));
        self.block_count += 1;
        Ok(logical)
    }

    /// Under `bigalloc`, returns the physical block after the directory's last block, if both are
    /// in the same cluster.
    fn rest_of_cluster(&self) -> Result<Option<u64>, Error<S::Error>> {
        let superblock = &self.groups.draft.fs.superblock;
        let Some(last) = self.block_count.checked_sub(1) else { return Ok(None) };
        let run = match (self.new_runs.last_in(last..last + 1), self.stored) {
            (None, Some(stored)) => Some(stored.tree()?.lookup(last as u32)?),
            (run, _) => run,
        };
        let Some(RunKind::Written { physical }) = run.map(|run| run.kind()) else {
            return Ok(None);
        };
        let starts_cluster = (physical + 1).is_multiple_of(superblock.blocks_per_cluster());
        Ok(Some(physical + 1).filter(|&next| !starts_cluster && superblock.geometry.holds(next, 1)))
    }

    /// Builds a directory block from as many of `entries` as fit. Returns the block and their
    /// number.
    fn pack(&self, entries: &[&EditedEntry]) -> (Vec<u8>, usize) {
        let room = self.block_len - self.seed.map_or(0, |_| size_of::<RawEntryTail>());
        let needed = |entry: &EditedEntry| {
            (size_of::<RawEntry>() + entry.name.len().max(1)).next_multiple_of(4)
        };
        let (mut bytes, mut last, mut count) = (Vec::with_capacity(self.block_len), 0, 0);
        while let Some(entry) =
            entries.get(count).filter(|entry| bytes.len() + needed(entry) <= room)
        {
            (last, count) = (bytes.len(), count + 1);
            bytes.extend(
                self.entry_header(entry.inode, entry.kind, entry.name.len(), needed(entry))
                    .as_bytes(),
            );
            bytes.extend(&entry.name);
            bytes.resize(last + needed(entry), 0);
        }
        // The last entry's `rec_len` covers the remaining space. An empty block gets one unused
        // entry.
        bytes.resize(room, 0);
        edit_padded(&mut bytes[last..], |raw: &mut RawEntry| {
            raw.rec_len = stored_length(room - last).into()
        });
        if let Some(seed) = self.seed {
            let tail = RawEntryTail {
                marker: RawEntryTail::MARKER,
                checksum: seed.checksum(&bytes).into(),
            };
            bytes.extend(tail.as_bytes());
        }
        (bytes, count)
    }

    fn entry_header(
        &self,
        inode: u32,
        kind: Option<FileKind>,
        name_len: usize,
        length: usize,
    ) -> RawEntry {
        let has_types = self.groups.draft.fs.superblock.features.has(Feature::FILETYPE);
        let position = FILE_TYPES.iter().position(|&known| has_types && Some(known) == kind);
        RawEntry {
            inode: inode.into(),
            rec_len: stored_length(length).into(),
            name_len: name_len as u8,
            file_type: position.map_or(0, |position| position as u8 + 1),
        }
    }

    /// Returns how many `dx_entry` slots fit in an htree index block after the header `start`.
    fn slot_limit(&self, start: &[u8]) -> usize {
        let tail_len = self.seed.map_or(0, |_| size_of::<RawIndexTail>());
        (self.block_len - start.len() - tail_len) / size_of::<RawIndexSlot>()
    }

    fn node(&self, start: &[u8], slots: &[RawIndexSlot]) -> Vec<u8> {
        let (limit, count) = (self.slot_limit(start) as u16, slots.len() as u16);
        let mut bytes = [start, slots.as_bytes()].concat();
        edit_padded(&mut bytes[start.len()..], |counts| {
            *counts = RawIndexCounts { limit: limit.into(), count: count.into() }
        });
        let checksum = self
            .seed
            .map_or(0, |seed| crc32c(seed.checksum(&bytes), &[0; size_of::<RawIndexTail>()]));
        bytes.resize(self.block_len, 0);
        if self.seed.is_some() {
            bytes[self.block_len - 4..].copy_from_slice(&checksum.to_le_bytes());
        }
        bytes
    }
}

/// The most directory blocks that an htree index can address.
const MAX_BLOCKS: u64 = 1 << 28;

fn slot(key: u32, logical: u32) -> RawIndexSlot {
    RawIndexSlot { hash: key.into(), block: logical.into() }
}

/// Encodes `length` as a `rec_len`. 65536 does not fit in 16 bits, and is stored as 65535.
fn stored_length(length: usize) -> u16 {
    length.try_into().unwrap_or(u16::MAX)
}
