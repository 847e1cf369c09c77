//! Checks one inode: its extent tree, its xattrs, and its symlink target or inline data.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec;
use alloc::vec::Vec;

use super::attributes::AttributeCheck;
use super::finding::{Finding, Problem, Queue};
use super::orphans;
use crate::error::{Damage, Error, Fault, Structure};
use crate::fs::Filesystem;
use crate::inode::{FileKind, Inode, Life, ScanError, Storage};
use crate::journal::Log;
use crate::owners::claim::{PackedClaim, Role};
use crate::owners::hierarchy::Hierarchy;
use crate::owners::survey::Survey;
use crate::owners::{Claim, Owner};
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;
use crate::tree;
use crate::volume::{BAD_BLOCKS_INODE, RESIZE_INODE};

pub(super) struct InodeCheck<'a, S> {
    fs: &'a Filesystem<S>,
    pub survey: Survey,
    /// How many inodes have been checked.
    pub count: u32,
    pub hierarchy: Hierarchy<'a, S>,
    attributes: AttributeCheck<'a, S>,
    pub damaged_directories: BTreeSet<u32>,
    pub orphans: BTreeSet<u32>,
    knows_all_orphans: bool,
    /// The block ranges listed in the bad blocks inode, as a map from start to end.
    bad_blocks: BTreeMap<u64, u64>,
    /// Limits how often the same nodes are read when damaged extent trees share them. The
    /// [`Survey`]'s own limit is not enough, because this check also descends below nodes with a
    /// wrong checksum.
    repeats: RepeatGuard,
}

impl<'a, S: Source> InodeCheck<'a, S> {
    pub fn new(fs: &'a Filesystem<S>) -> Self {
        Self {
            fs,
            survey: Survey::new(fs.geometry()),
            count: 0,
            hierarchy: Hierarchy::new(fs),
            attributes: AttributeCheck::new(fs),
            damaged_directories: BTreeSet::new(),
            orphans: BTreeSet::new(),
            knows_all_orphans: false,
            bad_blocks: BTreeMap::new(),
            repeats: RepeatGuard::for_many_files(fs.geometry()),
        }
    }

    /// Finds the end of the image, the blocks of the metadata tables, and the orphan inodes.
    pub fn prepare(&mut self, queue: &mut Queue<S::Error>) {
        self.attributes.blocks_present = self.fs.blocks_present();
        // The inode scan reports a damaged or missing descriptor later, with the inodes that it
        // affects.
        let errors = self.survey.add_tables(self.fs).into_iter().filter(|error| match error {
            Error::Damaged(damage) => !matches!(damage.structure(), Structure::Descriptor { .. }),
            other => other.is_from_source(),
        });
        queue.extend(errors.map(|error| Finding::new(None, Problem::Error(error))));
        (self.orphans, self.knows_all_orphans) = orphans::read(self.fs, queue);
    }

    pub fn pass_over(&mut self, error: ScanError<S::Error>, queue: &mut Queue<S::Error>) {
        let damage = error.cause().damage().filter(|damage| damage.structure() == Structure::Inode);
        if damage.and_then(Damage::block).is_some_and(|block| self.is_bad(block)) {
            return;
        }
        self.hierarchy.add_unreadable(error.inodes());
        queue.push_back(Finding::of_inodes(error.inodes(), error.into_cause()));
    }

    /// Whether the bad blocks inode lists `block`. The check skips the inodes in such an inode
    /// table block: e2fsck abandons them, but marks them in use so that none is allocated.
    #[inline]
    fn is_bad(&self, block: u64) -> bool {
        !self.bad_blocks.is_empty()
            && self.bad_blocks.range(..=block).next_back().is_some_and(|(_, &end)| block < end)
    }

    #[inline]
    pub fn check_inode(&mut self, inode: &Inode<&'a S>, bytes: &[u8], queue: &mut Queue<S::Error>) {
        let number = inode.number();
        if self.is_bad(inode.parsed.block()) && self.fs.superblock.is_users_inode(number) {
            return;
        }
        self.count += 1;
        self.hierarchy.add(inode);
        let mut is_valid = true;
        let mut report = |problem| {
            is_valid &= matches!(problem, Problem::Note(_));
            queue.push_back(Finding::new(Some(number), problem));
        };
        let first_record = self.survey.records.len();
        let errors = self.survey.add_inode(inode);
        let is_node =
            |record: &PackedClaim| matches!(record.role, Role::Node { .. } | Role::Synthesized);
        if self.survey.records[first_record..].iter().any(is_node) || !errors.is_empty() {
            self.check_tree(inode, errors, &mut report);
        }
        if let Some(block) = self.first_missing(&self.survey.records[first_record..]) {
            report(Problem::DataCutOff { block });
        }
        if number == BAD_BLOCKS_INODE {
            let records = self.survey.records[first_record..].iter();
            self.bad_blocks.extend(records.map(|record| (record.start, record.end())));
        } else if self.fs.superblock.blocks_per_cluster() > 1
            && number != RESIZE_INODE
            && let Some(claim) = self.first_misaligned(&self.survey.records[first_record..])
        {
            report(Problem::Misaligned(claim));
        }
        // With 1 KiB blocks and `s_first_data_block` 0, the resize inode maps each backup of the
        // reserved GDT blocks one block too high. Linux and `e2fsck` expect exactly that, so drop
        // the inode's data records, which would otherwise be reported as overlaps.
        if number == RESIZE_INODE
            && self.fs.geometry().block_size() == 1024
            && self.fs.superblock.first_data_block == 0
        {
            self.survey
                .retain_from(first_record, |record| !matches!(record.role, Role::Data { .. }));
        }
        // Skip the contents if the tree is damaged, since reading them would repeat its findings.
        if inode.kind() == FileKind::Directory {
            self.damaged_directories.extend((!is_valid).then_some(number));
        } else if is_valid
            && (inode.kind() == FileKind::Symlink || inode.storage() == Storage::Inline)
        {
            queue.extend(check_contents(inode).map(|problem| Finding::new(Some(number), problem)));
        }
        self.attributes.check(&inode.parsed, bytes, queue);
        if let Some(problem) = self.check_role(inode, is_valid) {
            queue.push_back(Finding::new(Some(number), problem));
        }
    }

    /// Checks an inode's extent tree in full. `errors` are those that the [`Survey`] met while
    /// collecting this tree's blocks. The tree is walked again because the survey stops at a node's
    /// first fault, whereas [`Tree::check`](crate::Tree::check) lists them all.
    fn check_tree(
        &mut self,
        inode: &Inode<&S>,
        mut errors: Vec<Error<S::Error>>,
        report: &mut impl FnMut(Problem<S::Error>),
    ) {
        let Ok(tree) = inode.tree() else { return };
        if errors.is_empty() {
            return tree.check().map(problem_in_tree).for_each(report);
        }
        tree.check_among(&mut self.repeats, |finding| {
            // Drop the errors from the first walk (`errors`) that this finding repeats. Keep a read
            // error that did not recur, since it still left some of the file's blocks unrecorded.
            errors.retain(|error| match (&finding, error) {
                (tree::Finding::Unreadable(lost), Error::Source { offset, .. }) => {
                    lost.block() != Some(inode.parsed.geometry.block_at(*offset))
                }
                (tree::Finding::Note(_), _) => true,
                _ => error.is_from_source(),
            });
            report(problem_in_tree(finding));
        });
        errors.into_iter().map(Problem::Error).for_each(report);
    }

    /// Returns the first block of written data that is past the end of the image.
    #[inline]
    fn first_missing(&self, records: &[PackedClaim]) -> Option<u64> {
        let is_cut_off = |record: &&PackedClaim| {
            record.end() > self.attributes.blocks_present
                && matches!(record.role, Role::Data { is_written: true, .. })
        };
        records
            .iter()
            .find(is_cut_off)
            .map(|record| record.start.max(self.attributes.blocks_present))
    }

    /// Returns the first extent that breaks `bigalloc` cluster alignment. `records` must be in
    /// logical order.
    fn first_misaligned(&self, records: &[PackedClaim]) -> Option<Claim> {
        let per_cluster = self.fs.superblock.blocks_per_cluster();
        let mut last: Option<(u64, u64)> = None;
        records.iter().map(|record| record.first_claim(0..u64::MAX)).find(|claim| {
            let Owner::Data { run, .. } = claim.owner() else { return false };
            let logical = u64::from(run.logical());
            let shift = claim.blocks().start.wrapping_sub(logical);
            let before = last.replace(((run.end() - 1) / per_cluster, shift));
            !shift.is_multiple_of(per_cluster)
                || before
                    .is_some_and(|before| before.0 == logical / per_cluster && before.1 != shift)
        })
    }

    /// Runs the checks that apply only to orphans, linked inodes with `i_dtime` set, and the
    /// journal inode.
    #[inline]
    fn check_role(&self, inode: &Inode<&S>, is_valid: bool) -> Option<Problem<S::Error>> {
        let parsed = &inode.parsed;
        let is_journal = parsed.number == self.fs.superblock.journal_inode();
        let what = match parsed.life {
            _ if self.orphans.contains(&parsed.number) => return Some(Problem::Orphan),
            Life::LinkedWithDtime if self.knows_all_orphans => {
                "a valid deletion time: i_dtime is set, but the inode is linked and is not an orphan"
            }
            Life::Deleted if is_journal => "a link: the journal inode is marked as deleted",
            _ if is_journal && is_valid => return self.check_journal().map(Problem::Error),
            _ => return None,
        };
        let damage = parsed.damage(Structure::Inode, parsed.block(), Fault::Missing { what });
        Some(Problem::Error(damage.into()))
    }

    fn check_journal(&self) -> Option<Error<S::Error>> {
        match Log::find(self.fs, None::<&S>) {
            Ok(log) => {
                log.and_then(|log| log.inode_damage.clone().or(log.first_hole())).map(Into::into)
            }
            Err(error) => Some(error),
        }
    }
}

fn problem_in_tree<E>(finding: tree::Finding<E>) -> Problem<E> {
    match finding {
        tree::Finding::Damaged(damage) => Problem::Error(damage.into()),
        tree::Finding::Unreadable(lost) => Problem::UnreadableNode(lost),
        tree::Finding::Note(note) => Problem::Note(note),
    }
}

/// Checks a symbolic link's target, or that a file's inline data can be found.
fn check_contents<S: Source>(inode: &Inode<&S>) -> Option<Problem<S::Error>> {
    if inode.is_encrypted() {
        return None;
    }
    // A symlink's `i_size` has already been verified to be at most one block.
    let mut target =
        vec![0; if inode.kind() == FileKind::Symlink { inode.size() as usize } else { 0 }];
    match inode.reader().and_then(|mut reader| reader.read_at(0, &mut target)) {
        Ok(_) => target.contains(&0).then_some(Problem::ZeroInLink),
        Err(error) => Some(Problem::Error(error)),
    }
}
