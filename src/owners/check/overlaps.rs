//! Finds blocks that several owners use, in one sweep over all *claims* (records of who uses a
//! range of blocks), sorted by first block.
//!
//! A thousand claims on one block make half a million pairs. To keep the number of findings linear,
//! each claim is compared with only one earlier claim of each [`Class`]: the one with the highest
//! end block. A claim that overlaps any earlier claim of that class also overlaps that one.

use alloc::vec::Vec;

use super::finding::{Finding, Problem, Queue};
use crate::owners::claim::{PackedClaim, Role};
use crate::volume::{BAD_BLOCKS_INODE, Feature, RESIZE_INODE, Superblock, TableKind};

/// A kind of block owner, which decides what other owners may use the same blocks. The variants go
/// from most to least trusted: when two owners conflict, the finding blames the less trusted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Table,
    /// A metadata table that e2fsprogs does not relocate when it contains a bad block.
    FixedTable,
    ReservedDescriptors,
    /// The journal may share no blocks. It has its own class so that a file that overlaps it is
    /// always reported against the journal.
    Journal,
    ResizeInode,
    BadBlocks,
    Attributes,
    /// File data under the `shared_blocks` feature.
    SharedData,
    Other,
}

impl Class {
    const COUNT: usize = Self::Other as usize + 1;

    fn may_share_with(self, other: Self) -> bool {
        use Class::{
            Attributes, BadBlocks, FixedTable, ReservedDescriptors, ResizeInode, SharedData,
        };
        let is_allowed = |pair| {
            matches!(
                pair,
                (Attributes, Attributes)
                    | (SharedData, SharedData)
                    // `make_ext4fs` maps one reserved GDT block twice, which `e2fsck` accepts.
                    | (ResizeInode, ReservedDescriptors | ResizeInode)
                    | (BadBlocks, FixedTable | ReservedDescriptors | ResizeInode)
            )
        };
        is_allowed((self, other)) || is_allowed((other, self))
    }
}

/// A claim (one owner's use of a range of blocks) that the overlap sweep has visited, with the
/// [`Class`] that decides which other claims may use the same blocks.
#[derive(Clone, Copy)]
struct Passed {
    record: PackedClaim,
    class: Class,
}

pub(super) struct OverlapCheck {
    journal_inode: u32,
    has_resize_inode: bool,
    has_shared_blocks: bool,
    blocks_per_cluster: u64,
    /// The index of the next ownership record to check.
    position: usize,
    /// Of the claims visited so far, the one with the highest end block. The next claim overlaps an
    /// earlier one only if it starts before this one ends.
    furthest: Option<Passed>,
    /// For each [`Class`] of owner, the visited claim with the highest end block.
    furthest_of_class: [Option<Passed>; Class::COUNT],
    /// For each [`Class`] of owner, the indexes of visited claims that may still overlap the next
    /// one, and are not yet in any finding. Many inodes may legitimately share a block, such as an
    /// xattr block. This list lets a conflicting claim on that block be reported against each of
    /// them.
    unreported: [Vec<usize>; Class::COUNT],
}

impl OverlapCheck {
    pub fn new(superblock: &Superblock) -> Self {
        Self {
            journal_inode: superblock.journal_inode(),
            has_resize_inode: superblock.features.has(Feature::RESIZE_INODE),
            has_shared_blocks: superblock.features.has(Feature::SHARED_BLOCKS),
            blocks_per_cluster: superblock.blocks_per_cluster(),
            position: 0,
            furthest: None,
            furthest_of_class: [None; Class::COUNT],
            unreported: Default::default(),
        }
    }

    fn class_of(&self, record: &PackedClaim) -> Class {
        match (record.role, record.inode()) {
            (Role::Table(TableKind::ReservedDescriptors), _) => Class::ReservedDescriptors,
            (
                Role::Table(
                    TableKind::Superblock | TableKind::BlockBitmap | TableKind::InodeBitmap,
                ),
                _,
            ) => Class::Table,
            (Role::Table(_), _) => Class::FixedTable,
            (Role::Attributes, _) => Class::Attributes,
            (_, Some(BAD_BLOCKS_INODE)) => Class::BadBlocks,
            (_, Some(RESIZE_INODE)) if self.has_resize_inode => Class::ResizeInode,
            (_, Some(inode)) if inode == self.journal_inode => Class::Journal,
            (Role::Data { is_directory: false, .. }, _) if self.has_shared_blocks => {
                Class::SharedData
            }
            _ => Class::Other,
        }
    }

    /// Checks the next ownership record for overlaps with earlier ones. Returns false if none is
    /// left.
    #[inline]
    pub fn check_next<E>(&mut self, records: &[PackedClaim], queue: &mut Queue<E>) -> bool {
        let Some(&record) = records.get(self.position) else { return false };
        let current = Passed { record, class: self.class_of(&record) };
        let findings_before = queue.len();
        match self.furthest {
            Some(last) if last.record.end() > record.start => {
                self.report_overlaps(current, records, queue);
            }
            Some(last) if self.shares_cluster(last, current) => {
                queue.push_back(self.shared_cluster(last, current));
            }
            _ => {}
        }

        let class = current.class as usize;
        if self.furthest_of_class[class].is_none_or(|last| last.record.end() <= record.start) {
            self.unreported[class].clear();
        }
        if queue.len() == findings_before {
            self.unreported[class].push(self.position);
        }
        for furthest in [&mut self.furthest, &mut self.furthest_of_class[class]] {
            if furthest.is_none_or(|last| last.record.end() < record.end()) {
                *furthest = Some(current);
            }
        }
        self.position += 1;
        true
    }

    fn report_overlaps<E>(
        &mut self,
        current: Passed,
        records: &[PackedClaim],
        queue: &mut Queue<E>,
    ) {
        let start = current.record.start;
        for (furthest, unreported) in self.furthest_of_class.iter().zip(&mut self.unreported) {
            let Some(furthest) = furthest.filter(|furthest| {
                furthest.record.end() > start && !furthest.class.may_share_with(current.class)
            }) else {
                continue;
            };
            let findings_before = queue.len();
            let earlier = unreported.drain(..).map(|at| Passed { record: records[at], ..furthest });
            let earlier = earlier.filter(|earlier| earlier.record.end() > start);
            queue.extend(earlier.map(|earlier| overlap(earlier, current)));
            if queue.len() == findings_before {
                queue.push_back(overlap(furthest, current));
            }
        }
    }

    /// Whether two claims that do not overlap use the same `bigalloc` cluster when they must not.
    #[inline]
    fn shares_cluster(&self, earlier: Passed, later: Passed) -> bool {
        // A cluster's size is a power of two, so two blocks are in the same cluster if the XOR of
        // their numbers is less than that size.
        (earlier.record.end() - 1) ^ later.record.start < self.blocks_per_cluster
            && earlier.record.inode() != later.record.inode()
            && !earlier.class.may_share_with(later.class)
            // Sharing a cluster is harmful because freeing one owner's blocks frees the other's.
            // The resize and bad blocks inodes point into the clusters of metadata tables, but
            // never free a block, so they are exempt.
            && ![earlier, later].iter().any(|claim| {
                matches!(claim.class, Class::ResizeInode | Class::BadBlocks)
            })
    }

    fn shared_cluster<E>(&self, earlier: Passed, later: Passed) -> Finding<E> {
        let first = later.record.start - later.record.start % self.blocks_per_cluster;
        let [claim, other] = suspect_first(earlier, later)
            .map(|record| record.first_claim(first..first + self.blocks_per_cluster));
        Finding::new(claim.inode(), Problem::SharedCluster { claim, other })
    }
}

fn overlap<E>(earlier: Passed, later: Passed) -> Finding<E> {
    let mut blocks = later.record.start..earlier.record.end().min(later.record.end());
    // A record may cover the contiguous tables of several groups. Narrow `blocks` to the first
    // table that overlaps, so that the finding is about one table.
    for passed in [earlier, later] {
        blocks = passed.record.first_claim(blocks).blocks;
    }
    let [claim, other] =
        suspect_first(earlier, later).map(|record| record.first_claim(blocks.clone()));
    Finding::new(claim.inode(), Problem::Overlap { claim, other })
}

/// Orders two conflicting claims so that the one more likely to be wrong comes first: a file's
/// claim before that of the journal or a metadata table.
fn suspect_first(earlier: Passed, later: Passed) -> [PackedClaim; 2] {
    let is_later_suspect = later.class as usize >= earlier.class as usize;
    if is_later_suspect { [later.record, earlier.record] } else { [earlier.record, later.record] }
}
