//! Updates bitmaps and group descriptors during fast-commit replay, and allocates free blocks.
//!
//! Blocks that a file loses stay marked in use, because freeing them would mean walking every
//! deleted extent tree, however large. The descriptors' free counts are recomputed from the
//! bitmaps.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::little_endian::U16;

use crate::error::{Damage, Error, Fault, Structure, try_all};
use crate::journal::draft::Draft;
use crate::layout::{edit_padded, part};
use crate::ranges::union;
use crate::run::Run;
use crate::source::{FullRead, Source};
use crate::volume::raw::RawDescriptor;
use crate::volume::{Bitmap, BlockBitmap, Group, Superblock};

pub(super) struct Groups<'d, 'a, S> {
    pub draft: &'d mut Draft<'a, S>,
    superblock: &'a Superblock,
    /// The structure that errors are attributed to.
    structure: Structure,
    edited: BTreeMap<u32, EditedGroup>,
    /// The block groups that may still have free blocks.
    unsearched: Range<u32>,
    /// Where allocation resumes in the first group of `unsearched`. It goes from the group's last
    /// cluster downwards, so only the clusters below this index may still be free.
    clusters_left: u32,
    /// The net number of clusters that the replay has allocated: new ones, minus those of extent
    /// tree nodes that are no longer needed. Used to update a directory's `i_blocks`.
    pub clusters_taken: i64,
}

type Bits = Bitmap<Vec<u8>>;

/// A block group with pending changes. Each bitmap is a whole block, read when it is first changed.
struct EditedGroup {
    group: Group,
    blocks: Option<Bits>,
    inodes: Option<Bits>,
    /// The number of free clusters in the block bitmap before any change.
    stored_free: u32,
}

impl<'d, 'a, S: Source> Groups<'d, 'a, S> {
    pub fn new(draft: &'d mut Draft<'a, S>, structure: Structure) -> Self {
        let superblock = &draft.fs.superblock;
        let unsearched = 0..superblock.group_count();
        Self {
            draft,
            superblock,
            structure,
            edited: BTreeMap::new(),
            unsearched,
            clusters_left: u32::MAX,
            clusters_taken: 0,
        }
    }

    fn group(&self, number: u32) -> Result<Group, Error<S::Error>> {
        Group::read(&self.draft.fs.source, self.superblock, number)
    }

    fn edit(&mut self, group: &Group) -> &mut EditedGroup {
        self.edited.entry(group.number).or_insert(EditedGroup {
            group: *group,
            blocks: None,
            inodes: None,
            stored_free: 0,
        })
    }

    fn block_bitmap(&mut self, group: &Group) -> Result<&mut Bits, Error<S::Error>> {
        let bits = match self.edit(group).blocks.take() {
            Some(bits) => bits,
            None => {
                let mut bits =
                    self.blank_bitmap(group, group.block_bitmap_block(self.superblock)?)?;
                for free in
                    BlockBitmap::read(&self.draft.fs.source, self.superblock, group)?.free_ranges()
                {
                    bits.set(self.superblock.clusters_in(group.number).covering(free), false);
                }
                self.edit(group).stored_free = free_count(&bits);
                bits
            }
        };
        Ok(self.edit(group).blocks.insert(bits))
    }

    /// Reads a bitmap or inode table block of `group`, in order to rewrite it. Fails if the block
    /// is outside the image or was already read for rewriting, so that forged descriptors that
    /// share a block cannot multiply the work.
    fn take(&mut self, group: &Group, block: u64) -> Result<FullRead<S::Bytes>, Error<S::Error>> {
        self.draft.rewritten.count(block).map_err(|fault| group.damage(fault))?;
        FullRead::fetch_block(&self.draft.fs.source, self.superblock.geometry, block)
    }

    /// Returns a block-sized bitmap with every bit set, which will replace the on-disk bitmap in
    /// `block`. The caller clears the bits that are free, so the padding stays set.
    fn blank_bitmap(&mut self, group: &Group, block: u64) -> Result<Bits, Error<S::Error>> {
        Ok(Bitmap(alloc::vec![0xFF; self.take(group, block)?.as_ref().len()]))
    }

    /// Marks the physical blocks of `runs` in use.
    pub fn mark_runs(&mut self, runs: impl Iterator<Item = Run>) -> Result<(), Error<S::Error>> {
        try_all(union(runs.filter_map(|run| run.physical_range())), |blocks| {
            let mut done = blocks.start.max(self.superblock.first_data_block.into());
            while let Some(number) = self.superblock.group_of(done).filter(|_| done < blocks.end) {
                let clusters = self.superblock.clusters_in(number).covering(done..blocks.end);
                done = self.superblock.group_blocks(number).end.min(blocks.end);
                self.block_bitmap(&self.group(number)?)?.set(clusters, true);
            }
            Ok(())
        })
    }

    /// Allocates a free cluster, and returns its first block. Skips damaged block groups, and up to
    /// two unreadable ones.
    pub fn allocate(&mut self) -> Result<u64, Error<S::Error>> {
        let mut failures = Vec::new();
        while let Some(number) = self.unsearched.clone().next() {
            match self.allocate_in(number) {
                Ok(Some(block)) => return Ok(block),
                Ok(None) | Err(Error::Damaged(_)) => {}
                Err(error) if error.is_from_source() && failures.len() < 2 => failures.push(error),
                Err(error) => return Err(error),
            }
            (self.unsearched.start, self.clusters_left) = (number + 1, u32::MAX);
        }
        let what = "free space: no block is free for a new extent block or directory block";
        Err(failures
            .pop()
            .unwrap_or(Damage::new(self.structure, 0, Fault::Missing { what }).into()))
    }

    /// Allocates the group's last free cluster, which is the least likely to hold the remains of a
    /// deleted file.
    fn allocate_in(&mut self, number: u32) -> Result<Option<u64>, Error<S::Error>> {
        let (superblock, group) = (self.superblock, self.group(number)?);
        if group.free_clusters == 0 {
            return Ok(None);
        }
        self.block_bitmap(&group)?;
        // If a corrupt bitmap showed a used block as free, the block allocated here would hide a
        // file's data. So without a verified bitmap checksum, skip the group if the bitmap
        // disagrees with the descriptor's free count. A backup descriptor's count is out of date,
        // and is not compared.
        let is_verified = superblock.seed_to_verify().is_some() && group.block_bitmap.is_written;
        if !is_verified && !group.is_stale && self.edit(&group).stored_free != group.free_clusters {
            return Ok(None);
        }
        let clusters = superblock.clusters_in(number);
        let whole = (clusters.blocks.end - clusters.blocks.start) / superblock.blocks_per_cluster();
        let count = self.clusters_left.min(whole as u32);
        let bits = self.block_bitmap(&group)?;
        let is_free =
            |&at: &u32| !bits.has(at) && superblock.geometry.holds(clusters.first_block_of(at), 1);
        let Some(cluster) = (0..count).rfind(is_free) else { return Ok(None) };
        bits.set(cluster..cluster + 1, true);
        (self.clusters_left, self.clusters_taken) = (cluster, self.clusters_taken + 1);
        Ok(Some(clusters.first_block_of(cluster)))
    }

    /// Marks an inode as in use or free. The inodes of a group must be marked in ascending order.
    pub fn mark_inode(
        &mut self,
        group: &Group,
        index: u32,
        is_in_use: bool,
    ) -> Result<(), Error<S::Error>> {
        let (source, superblock) = (&self.draft.fs.source, self.superblock);
        let mut bits = match self.edit(group).inodes.take() {
            Some(bits) => bits,
            None => {
                let mut bits = self.blank_bitmap(group, group.inode_bitmap_block(superblock)?)?;
                let stored = group
                    .may_hide_inodes()
                    .then(|| group.read_inode_bitmap(source, superblock))
                    .transpose()?;
                for at in 0..superblock.inodes_per_group {
                    bits.set(at..at + 1, stored.as_ref().is_some_and(|stored| stored.has(at)));
                }
                bits
            }
        };
        bits.set(index..index + 1, is_in_use);
        let initialised = self.edit(group).group.initialised;
        if initialised < index && !group.is_stale {
            self.clear_slots(group, initialised..index, &bits)?;
        }
        let edited = self.edit(group);
        (edited.inodes, edited.group.initialised) = (Some(bits), initialised.max(index + 1));
        Ok(())
    }

    /// Zeroes the inode table `slots` that the inode bitmap `bits` marks free. They were in the
    /// uninitialized tail of the table (`bg_itable_unused`) and may hold garbage, but a new inode
    /// after them now makes them part of the initialized range.
    fn clear_slots(
        &mut self,
        group: &Group,
        slots: Range<u32>,
        bits: &Bits,
    ) -> Result<(), Error<S::Error>> {
        let (superblock, length) = (self.superblock, self.superblock.inode_len);
        let per_block = (superblock.geometry.block_len() / length) as u32;
        try_all(slots.start / per_block..slots.end.div_ceil(per_block), |nth| {
            let (first, block) = (nth * per_block, group.table_block + u64::from(nth));
            let is_blank = |bytes: FullRead<S::Bytes>| bytes.as_ref().iter().all(|&byte| byte == 0);
            // A block that is already all zeros needs no change. Skip that test if `slots` starts
            // mid-block: an earlier call may have read the block through `take`, which fails on a
            // second read.
            if first >= slots.start && is_blank(self.take(group, block)?) {
                return Ok(());
            }
            for at in (first..first + per_block).filter(|at| slots.contains(at) && !bits.has(*at)) {
                self.draft.edit(group.inode_offset(superblock, at))?[..length].fill(0);
            }
            Ok(())
        })
    }

    /// Writes the changed bitmaps, and updates the flags, counts and checksums in their
    /// descriptors.
    pub fn finish(self) -> Result<(), Error<S::Error>> {
        let superblock = self.superblock;
        let halves = |value: u32| (U16::new(value as u16), U16::new((value >> 16) as u16));
        let checksum = |bits: &Bits, count: u64| {
            halves(
                superblock
                    .seed
                    .map_or(0, |seed| seed.checksum(part(&bits.0, ..count as usize / 8))),
            )
        };
        for EditedGroup { group, blocks, inodes, .. } in self.edited.into_values() {
            // A backup descriptor needs no update, since its flags, counts and bitmap checksums are
            // never trusted.
            if !group.is_stale {
                let bytes =
                    &mut self.draft.edit(group.offset(superblock))?[..superblock.descriptor_len];
                edit_padded(bytes, |raw: &mut RawDescriptor| {
                    if let Some(bits) = &blocks {
                        raw.flags &= !RawDescriptor::BLOCK_UNINIT;
                        (raw.free_blocks_count_lo, raw.free_blocks_count_hi) =
                            halves(free_count(bits));
                        (raw.block_bitmap_csum_lo, raw.block_bitmap_csum_hi) =
                            checksum(bits, superblock.clusters_per_group());
                    }
                    if let Some(bits) = &inodes {
                        raw.flags &= !RawDescriptor::INODE_UNINIT;
                        (raw.free_inodes_count_lo, raw.free_inodes_count_hi) =
                            halves(free_count(bits));
                        (raw.inode_bitmap_csum_lo, raw.inode_bitmap_csum_hi) =
                            checksum(bits, superblock.inodes_per_group.into());
                        (raw.itable_unused_lo, raw.itable_unused_hi) =
                            halves(superblock.inodes_per_group - group.initialised);
                    }
                });
                group.set_checksum(bytes, superblock);
            }
            for (place, bits) in [(group.block_bitmap, blocks), (group.inode_bitmap, inodes)] {
                bits.into_iter().for_each(|bits| self.draft.replace(place.block, bits.0));
            }
        }
        Ok(())
    }
}

/// Counts the clear bits of a bitmap. The padding after the group's last cluster or inode is set,
/// so it does not count.
fn free_count(bits: &Bits) -> u32 {
    bits.0.iter().map(|byte| byte.count_zeros()).sum()
}
