//! Finds a backup superblock without knowing the block size or the group size.

use core::cmp::Reverse;
use core::num::NonZeroU32;

use super::raw::RawSuperblock;
use super::{Feature, Group, Superblock};
use crate::error::Error;
use crate::geometry::SUPERBLOCK_OFFSET;
use crate::layout::read_padded;
use crate::source::{Source, fetch_some};

/// The block sizes that ext4 supports, in bytes.
const BLOCK_SIZES: [u64; 7] = [1024, 2048, 4096, 8192, 16384, 32768, 65536];
/// The first block groups that hold a backup superblock under `sparse_super`: the powers of 3, 5 and
/// 7.
const BACKUP_GROUPS: [u64; 12] = [1, 3, 5, 7, 9, 25, 27, 49, 81, 125, 243, 343];
/// The most blocks or clusters that `mke2fs` puts in a group.
const LARGEST_GROUP: u64 = 65528;
/// How far [`BackupSearch::try_every_place`] searches for a backup superblock, in blocks. Without
/// `bigalloc`, this is past the start of group 3, which holds the second backup, for every group
/// size.
const SEARCHED_BLOCKS: u64 = 1 << 18;
/// How many bytes [`BackupSearch::try_every_place`] searches even after finding a backup superblock
/// through which the root inode can be read, since that backup may belong to an earlier filesystem.
/// With blocks of up to 4 KiB, this reaches the first backup (in group 1) for any group size.
const SEARCHED_IN_DOUBT: u64 = 128 << 20;
/// How many group descriptors are sampled to rate a backup superblock.
const SAMPLED_DESCRIPTORS: u32 = 16;

/// A score for ranking backup superblocks. Fields are compared in order, and greater is better.
///
/// A valid backup may still be the wrong one. It may be left over from an earlier filesystem on the
/// same disk, predate a resize, or belong to a disk image that is stored as a file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Credibility {
    has_uuid_of_primary: bool,
    has_size_of_primary: bool,
    /// Whether [`BackupSearch::is_overwritten`] found no sign of a newer filesystem. Ranked above the
    /// timestamps because it does not depend on a correct clock.
    is_not_overwritten: bool,
    /// Whether group 0's descriptor is valid when read using this backup. If not, the backup may be
    /// all that is left of a filesystem that was overwritten.
    has_first_descriptor: bool,
    creation_time: u32,
    /// Whether the root inode can be read using this backup. Ranked below `creation_time` because an
    /// old filesystem's root inode may survive while the current one's is destroyed.
    leads_to_root: bool,
    /// `s_kbytes_written`, which keeps growing over a filesystem's life even if the clock is set
    /// back.
    kbytes_written: u64,
    write_time: u32,
    /// The number of corrupt group descriptors among up to [`SAMPLED_DESCRIPTORS`] that are read
    /// using this backup; fewer is better. Counting valid ones instead would favour the larger of two
    /// filesystems, since a small one has fewer descriptors to sample.
    damaged_descriptors: Reverse<usize>,
}

struct BackupSearch<'a, S: Source, F> {
    source: &'a S,
    verifies: bool,
    leads_to_root: F,
    /// The primary superblock's bytes, unverified and probably corrupt.
    primary: RawSuperblock,
    best: Option<(Credibility, Superblock)>,
    /// The first read error. The search continues past it, because a failing disk is one reason to
    /// need a backup.
    failure: Option<Error<S::Error>>,
}

impl Superblock {
    /// Finds the most credible backup superblock. `leads_to_root` tests whether the root directory's
    /// inode can be read using a given backup.
    pub fn find_backup<S: Source>(
        source: &S,
        verifies: bool,
        leads_to_root: impl Fn(&Self) -> bool,
    ) -> Result<Option<Self>, Error<S::Error>> {
        let primary = fetch_some(source, SUPERBLOCK_OFFSET, size_of::<RawSuperblock>());
        let primary = read_padded(primary.as_ref().map_or(&[], AsRef::as_ref));
        let mut search =
            BackupSearch { source, verifies, leads_to_root, primary, best: None, failure: None };
        search.try_usual_places();
        search.try_every_place();
        search.try_every_group();
        match search.best {
            Some((_, backup)) => Ok(Some(backup)),
            None => search.failure.map_or(Ok(None), Err),
        }
    }
}

impl<S: Source, F: Fn(&Superblock) -> bool> BackupSearch<'_, S, F> {
    /// Tries the backup locations implied by the corrupt primary superblock, then those implied by
    /// the default group size for each block size and cluster size.
    fn try_usual_places(&mut self) {
        let primary = self.primary;
        let block_size = BLOCK_SIZES.get(primary.log_block_size.get() as usize).unwrap_or(&0);
        let stated_size = block_size * u64::from(primary.blocks_per_group.get());
        let stated_groups = primary.backup_bgs.map(|group| group.get().into());
        self.try_groups(stated_size, &stated_groups);
        self.try_groups(stated_size, &BACKUP_GROUPS);
        for log_cluster_size in 10..=30 {
            // By default a group has one cluster per bit of a bitmap block, up to `LARGEST_GROUP`.
            for clusters in [8 * 1024, 8 * 2048, 8 * 4096, LARGEST_GROUP] {
                self.try_groups(clusters << log_cluster_size, &BACKUP_GROUPS);
            }
        }
    }

    /// Looks for a backup at the start of each of `groups`, assuming groups of `group_size` bytes.
    fn try_groups(&mut self, group_size: u64, groups: &[u64]) {
        let starts = groups.iter().filter_map(|group| group.checked_mul(group_size));
        for start in starts.filter(|&start| start > 0) {
            if !self.try_group_start(start) {
                break;
            }
        }
    }

    /// Searches exhaustively for a backup superblock, up to [`SEARCHED_BLOCKS`] for each block size.
    /// Tries every eighth block as the start of a group, since group sizes are multiples of 8 blocks.
    fn try_every_place(&mut self) {
        // If the best backup so far agrees with group 0's primary descriptor, `Group::read` returns
        // that descriptor rather than a stale copy. The backup then belongs to the current
        // filesystem, not to an earlier one, so there is no minimum distance (`least`) to search for
        // a better one.
        let is_present = |best: &Superblock| {
            Group::read(self.source, best, 0).is_ok_and(|first| !first.is_stale)
        };
        let least = if self.best.is_some_and(|(_, best)| is_present(&best)) {
            0
        } else {
            SEARCHED_IN_DOUBT
        };
        let mut start = 0;
        for block_size in BLOCK_SIZES {
            while start < SEARCHED_BLOCKS * block_size {
                start += 8 * block_size;
                let is_done =
                    start > least && self.best.is_some_and(|(best, _)| best.leads_to_root);
                if is_done || !self.try_group_start(start) {
                    return;
                }
            }
        }
    }

    /// If the best backup so far has `sparse_super2` and is not in group 1, looks for a newer one at
    /// the start of every group. With that feature, a resize moves the last backup to another group
    /// and may leave the outdated copy in place.
    fn try_every_group(&mut self) {
        let Some((_, best)) = self.best else { return };
        if best.features.has(Feature::SPARSE_SUPER2) && best.backup_group != NonZeroU32::new(1) {
            (1..SEARCHED_BLOCKS as u32).all(|group| {
                self.try_offset(
                    Superblock { backup_group: NonZeroU32::new(group), ..best }.offset(),
                )
            });
        }
    }

    /// Looks for a backup in a group that starts at byte `start`. Returns false if the source ends
    /// first.
    fn try_group_start(&mut self, start: u64) -> bool {
        // With 1 KiB blocks, group 0 starts at block 1 (except under `bigalloc`), which shifts every
        // group by 1024 bytes.
        self.try_offset(start) && self.try_offset(start.saturating_add(1024))
    }

    /// Looks for a backup at byte `offset`. Returns false if the source ends first.
    fn try_offset(&mut self, offset: u64) -> bool {
        match Superblock::read_raw(self.source, offset) {
            Ok(raw) => self.consider(&raw, offset),
            Err(Error::Truncated { .. }) => return false,
            Err(error) => drop(self.failure.get_or_insert(error)),
        }
        true
    }

    fn consider(&mut self, raw: &RawSuperblock, offset: u64) {
        let Ok(backup) = Superblock::verify_backup::<S::Error>(raw, offset, self.verifies) else {
            return;
        };
        let step = backup.group_count().div_ceil(SAMPLED_DESCRIPTORS);
        let sample = (0..backup.group_count()).step_by(step as usize);
        let damaged = sample
            .clone()
            .filter(|&group| Group::read(self.source, &backup, group).is_err())
            .count();
        let credibility = Credibility {
            has_uuid_of_primary: raw.uuid == self.primary.uuid,
            has_size_of_primary: raw.blocks_count_lo == self.primary.blocks_count_lo,
            leads_to_root: (self.leads_to_root)(&backup),
            is_not_overwritten: !self.is_overwritten(&backup, raw),
            has_first_descriptor: Group::read(self.source, &backup, 0).is_ok(),
            creation_time: raw.mkfs_time.get(),
            kbytes_written: raw.kbytes_written.get(),
            write_time: raw.wtime.get(),
            damaged_descriptors: Reverse(damaged),
        };
        // Require `s_block_group_nr` to be the group in which the backup was found, capped at 65535.
        // Older versions of Linux write 0 there when they grow a filesystem, so accept a mismatch if
        // the root inode is readable using this backup.
        let group = backup.backup_group.map_or(0, |group| group.get().min(u16::MAX.into()));
        let is_in_place = u32::from(raw.block_group_nr.get()) == group || credibility.leads_to_root;
        let is_better = self.best.is_none_or(|(best, _)| credibility > best);
        if is_in_place && damaged < sample.len() && is_better {
            self.best = Some((credibility, backup));
        }
    }

    /// Whether `backup` is left over from an overwritten or resized filesystem.
    ///
    /// Compares it with the first valid backup superblock in an earlier group, located using
    /// `backup`'s own group size. Backups are written in group order, so if that copy has a different
    /// UUID, creation time, hash seed or block count, it is the newer one and `backup` is outdated.
    fn is_overwritten(&self, backup: &Superblock, raw: &RawSuperblock) -> bool {
        let identity = |raw: &RawSuperblock| {
            (raw.uuid, raw.mkfs_time, raw.hash_seed, raw.blocks_count_lo, raw.blocks_count_hi)
        };
        let earlier = BACKUP_GROUPS.map(|group| group as u32).into_iter().filter(|&group| {
            NonZeroU32::new(group) < backup.backup_group && backup.has_superblock(group)
        });
        let mut copies = earlier.filter_map(|group| {
            let offset = Superblock { backup_group: NonZeroU32::new(group), ..*backup }.offset();
            let copy = Superblock::read_raw(self.source, offset).ok()?;
            Superblock::verify_backup::<S::Error>(&copy, offset, self.verifies)
                .ok()
                .map(|_| identity(&copy))
        });
        copies.next().is_some_and(|first| first != identity(raw))
    }
}
