//! The checks of one inode: its tree, and the target or the names that it holds.

use alloc::collections::VecDeque;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::RangeInclusive;

use super::{Finding, Problem, Queue};
use crate::error::{Error, Structure};
use crate::fs::Filesystem;
use crate::inode::{FileKind, Inode, ScanError, Storage};
use crate::owners::listing::list;
use crate::owners::ration::{Ration, Rationed};
use crate::owners::record::{Record, Role};
use crate::owners::survey::{Survey, may_have_nodes};
use crate::source::{Internal, Source, fetch_some};
use crate::tree::{self, Tree};
use crate::volume::RESIZE_INODE;

pub(super) struct InodeCheck<'a, S> {
    fs: &'a Filesystem<S>,
    pub survey: Survey,
    /// How many inodes have been checked.
    pub count: u32,
    /// How many of the filesystem's blocks the source has.
    blocks_present: u64,
    /// The inodes that are in use or could not be read, in order. Entries may name only these.
    nameable: Vec<RangeInclusive<u32>>,
    /// The directories whose entries wait until all of those are known.
    directories: VecDeque<Inode<&'a S>>,
    damaged_trees: Ration,
    directory_blocks: Ration,
}

impl<'a, S: Source> InodeCheck<'a, S> {
    pub fn new(fs: &'a Filesystem<S>) -> Self {
        Self {
            fs,
            survey: Survey::new(fs.geometry()),
            count: 0,
            blocks_present: fs.geometry().block_count(),
            nameable: Vec::new(),
            directories: VecDeque::new(),
            damaged_trees: Ration::new(fs.geometry()),
            directory_blocks: Ration::new(fs.geometry()),
        }
    }

    /// Finds where the image ends, and where the tables lie.
    pub fn prepare(&mut self, queue: &mut Queue<S::Error>) {
        let failure = count_blocks_present(self.fs).map(|count| self.blocks_present = count).err();
        // A descriptor that is damaged or missing is reported later, along with what it costs.
        let errors = self.survey.add_tables(self.fs).into_iter().filter(|error| match error {
            Error::Damaged(damage) => !matches!(damage.structure(), Structure::Descriptor { .. }),
            other => other.is_from_source(),
        });
        queue.extend(errors.chain(failure).map(|error| Finding::new(None, Problem::Error(error))));
    }

    pub fn pass_over(&mut self, error: ScanError<S::Error>, queue: &mut Queue<S::Error>) {
        self.allow_names(error.inodes());
        queue.push_back(Finding::of_inodes(error.inodes(), error.into_cause()));
    }

    /// `inodes` must not start before any that were given earlier.
    #[inline]
    fn allow_names(&mut self, inodes: RangeInclusive<u32>) {
        match self.nameable.last_mut() {
            Some(last) if inodes.start().saturating_sub(1) <= *last.end() => {
                *last = *last.start()..=*inodes.end().max(last.end());
            }
            _ => self.nameable.push(inodes),
        }
    }

    #[inline]
    pub fn check_inode(&mut self, inode: &Inode<&'a S>, queue: &mut Queue<S::Error>) {
        let number = inode.number();
        self.count += 1;
        self.allow_names(number..=number);
        let mut is_sound = true;
        let mut report = |problem| {
            is_sound &= matches!(problem, Problem::Note(_));
            queue.push_back(Finding::new(Some(number), problem));
        };
        let first_record = self.survey.records().len();
        let errors = self.survey.add_inode(inode);
        if may_have_nodes(inode) || !errors.is_empty() {
            self.check_tree(inode, errors, &mut report);
        }
        if let Some(block) = self.first_missing(&self.survey.records()[first_record..]) {
            report(Problem::DataCutOff { block });
        }
        // Where group 0 starts before the superblock, this inode lists each copy of the reserved
        // descriptor blocks one block late. Linux and `e2fsck` expect just that.
        if number == RESIZE_INODE
            && self.fs.geometry().block_size() == 1024
            && self.fs.superblock.first_data_block == 0
        {
            self.survey
                .retain_from(first_record, |record| !matches!(record.role, Role::Data { .. }));
        }
        // Through a damaged tree, the contents would only repeat its findings.
        if is_sound && inode.kind() == FileKind::Directory {
            self.directories.push_back(*inode);
        } else if is_sound
            && (inode.kind() == FileKind::Symlink || inode.storage() == Storage::Inline)
        {
            queue.extend(check_contents(inode).map(|problem| Finding::new(Some(number), problem)));
        }
    }

    /// `errors` are those that the survey met in this tree. It stops at a node's first fault, where
    /// [`Tree::check`] lists them all.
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
        // That check also goes below nodes with a wrong checksum, so it needs a ration of its own.
        let source = Rationed::new(inode.source, &mut self.damaged_trees);
        for problem in Tree::new(tree.root(), &source).check().map(problem_in_tree) {
            match &problem {
                Problem::UnreadableNode(lost) if source.refused_block(lost.cause()).is_some() => {
                    continue;
                }
                Problem::Note(_) => {}
                _ => errors.clear(),
            }
            report(problem);
        }
        errors.into_iter().map(Problem::Error).for_each(report);
    }

    /// The first block of written data that lies past the image's end.
    #[inline]
    fn first_missing(&self, records: &[Record]) -> Option<u64> {
        let is_cut_off = |record: &&Record| {
            record.end() > self.blocks_present
                && matches!(record.role, Role::Data { is_written: true, .. })
        };
        records.iter().find(is_cut_off).map(|record| record.start.max(self.blocks_present))
    }

    /// Returns false if no directory is left.
    pub fn check_next_directory(&mut self, queue: &mut Queue<S::Error>) -> bool {
        let Some(directory) = self.directories.pop_front() else { return false };
        let mut report = |problem| queue.push_back(Finding::new(Some(directory.number()), problem));
        let mut is_listed_whole = true;
        list(&directory, &mut self.directory_blocks, |entry| match entry {
            Ok((name, target)) => {
                let at = self.nameable.partition_point(|inodes| *inodes.end() < target);
                if !self.nameable.get(at).is_some_and(|inodes| inodes.contains(&target)) {
                    report(Problem::DanglingEntry { name: name.into(), target });
                }
            }
            Err(error) => {
                is_listed_whole = false;
                report(Problem::Error(error));
            }
        });
        if is_listed_whole && let Err(error) = directory.check_hash_index(&self.fs.superblock) {
            report(Problem::Error(error));
        }
        true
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
    // A link's size was verified to be at most one block.
    let mut target =
        vec![0; if inode.kind() == FileKind::Symlink { inode.size() as usize } else { 0 }];
    match inode.reader().and_then(|mut reader| reader.read_at(0, &mut target)) {
        Ok(_) => target.contains(&0).then_some(Problem::ZeroInLink),
        Err(error) => Some(Problem::Error(error)),
    }
}

/// How many of the filesystem's blocks the source has in full, found by bisection.
fn count_blocks_present<S: Source>(fs: &Filesystem<S>) -> Result<u64, Error<S::Error>> {
    let geometry = fs.geometry();
    let (mut enough, mut too_many) = (0, geometry.block_count() + 1);
    // Most images are whole, so that is tried first.
    let mut count = geometry.block_count();
    while count > enough {
        // A made-up block can be read even if the image lacks it.
        let mut ends = (1..=count).map(|count| geometry.offset_of(count) - 1);
        let end = ends.rfind(|&end| !fs.source.is_made_up(end, Internal)).unwrap_or(0);
        let last_byte = fetch_some(&fs.source, end, 1)?;
        *if last_byte.as_ref().is_empty() { &mut too_many } else { &mut enough } = count;
        count = enough.midpoint(too_many);
    }
    Ok(enough)
}
