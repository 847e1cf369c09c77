//! Compares each group's bitmaps with its descriptor, and with the blocks that have an owner.

use core::ops::Range;

use super::finding::{Finding, Problem, Queue};
use crate::error::{Error, Fault};
use crate::fs::Filesystem;
use crate::owners::claim::PackedClaim;
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;
use crate::volume::{BlockBitmap, Group};

/// Finds blocks that are in use but marked free. Walks the bitmaps' free ranges and the claims
/// (records of who uses a range of blocks) together, both in block order. A claim is reported for
/// the first free range that it overlaps. Only the claim with the highest end block is reported
/// again for later ranges, so the number of findings stays linear however many claims overlap.
pub(super) struct BitmapCheck {
    groups: Range<u32>,
    /// The index of the next ownership record to check: the first that starts after all the free
    /// ranges visited so far.
    position: usize,
    /// Of the ownership records before `position`, the one with the highest end block. It may
    /// extend into the next free range.
    furthest: Option<PackedClaim>,
    has_met_image_end: bool,
    /// Bounds the work when a small image has many descriptors that point to the same bitmaps.
    repeats: RepeatGuard,
}

impl BitmapCheck {
    pub fn new(group_count: u32) -> Self {
        Self {
            groups: 0..group_count,
            position: 0,
            furthest: None,
            has_met_image_end: false,
            repeats: RepeatGuard::for_one_walk(),
        }
    }

    /// Checks the bitmaps of the next block group. Returns false if none is left.
    pub fn check_next<S: Source>(
        &mut self,
        fs: &Filesystem<S>,
        records: &[PackedClaim],
        queue: &mut Queue<S::Error>,
    ) -> bool {
        let Some(number) = self.groups.next() else { return false };
        match Group::read(&fs.source, &fs.superblock, number) {
            // Skip a group whose bitmap other groups also use. The overlap check has already
            // reported that.
            Ok(group) if self.repeats_a_bitmap(fs, &group) => {}
            Ok(group) => {
                queue.extend(check_inode_bitmap(fs, &group));
                if let Err(error) = self.check_block_bitmap(fs, &group, records, queue) {
                    self.report(error, queue);
                }
            }
            // The inode scan has already reported truncated and damaged descriptors.
            Err(Error::Truncated { .. }) => self.groups = 0..0,
            Err(Error::Damaged(_)) => {}
            Err(error) => self.report(error, queue),
        }
        true
    }

    fn repeats_a_bitmap<S>(&mut self, fs: &Filesystem<S>, group: &Group) -> bool {
        [group.block_bitmap_block(&fs.superblock), group.inode_bitmap_block(&fs.superblock)]
            .into_iter()
            .flatten()
            .any(|block| self.repeats.count(block).is_err())
    }

    fn report<E>(&mut self, error: Error<E>, queue: &mut Queue<E>) {
        let is_repeat = matches!(error, Error::Truncated { .. })
            && core::mem::replace(&mut self.has_met_image_end, true);
        if !is_repeat {
            queue.push_back(Finding::new(None, Problem::Error(error)));
        }
    }

    fn check_block_bitmap<S: Source>(
        &mut self,
        fs: &Filesystem<S>,
        group: &Group,
        records: &[PackedClaim],
        queue: &mut Queue<S::Error>,
    ) -> Result<(), Error<S::Error>> {
        group.block_bitmap_block(&fs.superblock)?;
        for free in BlockBitmap::read(&fs.source, &fs.superblock, group)?.free_ranges() {
            let mut report = |record: &PackedClaim| {
                // With `BLOCK_UNINIT`, the bitmap is computed, and marks only the group's own
                // tables as in use. Another group's table that is stored here therefore looks free.
                // Like e2fsck, do not report that.
                let is_implied = record.inode().is_none() && !group.block_bitmap.is_written;
                if record.end() > free.start && !is_implied {
                    let claim = record.first_claim(free.clone());
                    queue.push_back(Finding::new(claim.inode(), Problem::MarkedFree(claim)));
                }
            };
            self.furthest.iter().for_each(&mut report);
            for record in
                records[self.position..].iter().take_while(|record| record.start < free.end)
            {
                report(record);
                self.position += 1;
                if self.furthest.is_none_or(|furthest| furthest.end() < record.end()) {
                    self.furthest = Some(*record);
                }
            }
        }
        Ok(())
    }
}

/// Reports inodes that the inode bitmap marks in use, although `bg_itable_unused` counts them as
/// never used.
fn check_inode_bitmap<S: Source>(fs: &Filesystem<S>, group: &Group) -> Option<Finding<S::Error>> {
    let superblock = &fs.superblock;
    if !group.may_hide_inodes() {
        // The inode scan skips an uninitialized bitmap, so its location has not been validated yet.
        let damage = group.inode_bitmap_block(superblock).err()?;
        return Some(Finding::new(None, Problem::Error(damage.into())));
    }
    let unused_part = group.initialised..superblock.inodes_per_group;
    if group.is_stale || unused_part.is_empty() {
        return None;
    }
    let bitmap = match group.read_inode_bitmap(&fs.source, superblock) {
        Ok(bitmap) => bitmap,
        Err(error) if error.is_from_source() => {
            return Some(Finding::new(None, Problem::Error(error)));
        }
        // The inode scan has already reported the damaged bitmap.
        Err(_) => return None,
    };
    let fault = Fault::Field {
        field: "bg_itable_unused",
        found: unused_part.len() as u64,
        expected: "low enough to exclude every inode that the inode bitmap marks as in use",
    };
    let (marked, before) =
        (bitmap.marked_span(unused_part)?, group.number * superblock.inodes_per_group);
    Some(Finding::of_inodes(
        before + marked.start + 1..=before + marked.end,
        group.damage(fault).into(),
    ))
}
