//! Collecting the blocks that the tables and the inodes own.

use alloc::vec::Vec;

use super::record::{Record, Role};
use crate::error::{Damage, Error};
use crate::fs::Filesystem;
use crate::geometry::Geometry;
use crate::inode::{FileKind, Inode, Storage};
use crate::node::Node;
use crate::repeat_guard::RepeatGuard;
use crate::run::Run;
use crate::source::{Internal, Source};
use crate::tree::{Lost, Tree};
use crate::volume::TableKind;

/// The records so far, in the order in which they were found.
pub(super) struct Survey {
    records: Vec<Record>,
    repeats: RepeatGuard,
}

impl Survey {
    pub fn new(geometry: Geometry) -> Self {
        Self { records: Vec::new(), repeats: RepeatGuard::for_many_files(geometry) }
    }

    pub fn records(&self) -> &[Record] {
        &self.records
    }

    /// Drops the records from index `first` on that `is_wanted` does not pick.
    pub fn retain_from(&mut self, first: usize, is_wanted: impl Fn(&Record) -> bool) {
        self.records.extract_if(first.., |record| !is_wanted(record)).for_each(drop);
    }

    /// Takes the records, in the order of their first blocks.
    pub fn take_sorted(&mut self) -> Vec<Record> {
        let mut records = core::mem::take(&mut self.records);
        records.sort_unstable_by_key(|record| record.start);
        for same_start in records.chunk_by_mut(|a, b| a.start == b.start) {
            same_start.sort_unstable_by_key(Record::inode);
        }
        records.shrink_to_fit();
        records
    }

    /// Adds the filesystem's own tables. Returns the errors that hid any.
    pub fn add_tables<S: Source>(&mut self, fs: &Filesystem<S>) -> Vec<Error<S::Error>> {
        const MERGED: [TableKind; 3] =
            [TableKind::BlockBitmap, TableKind::InodeBitmap, TableKind::InodeTable];
        // For each of those kinds, the record that the next table may continue.
        let mut growing = [None::<Record>; MERGED.len()];
        let mut errors = Vec::new();
        for table in fs.tables() {
            let Ok(table) = table.map_err(|error| errors.push(error)) else { continue };
            let record = Record::table(&table);
            let finished = match MERGED.iter().position(|&kind| kind == table.kind()) {
                Some(at) if growing[at].as_mut().is_some_and(|last| last.absorb(&record)) => None,
                Some(at) => growing[at].replace(record),
                None => Some(record),
            };
            finished.into_iter().for_each(|record| push(&mut self.records, record));
        }
        growing.into_iter().flatten().for_each(|record| push(&mut self.records, record));
        errors
    }

    /// Adds an inode's blocks. Returns the errors that hid any.
    #[inline]
    pub fn add_inode<S: Source>(&mut self, inode: &Inode<&S>) -> Vec<Error<S::Error>> {
        if let Some(block) = inode.attribute_block() {
            push(&mut self.records, Record::block(inode.number(), block, Role::Attributes));
        }
        let mut errors = Vec::new();
        let Ok(tree) = inode.tree() else { return errors };
        if may_have_nodes(inode) {
            self.add_tree(inode, &tree, &mut errors);
        } else {
            tree.extents().for_each(|extent| self.add_run(inode, extent, &mut errors));
        }
        errors
    }

    #[inline]
    fn add_run<S: Source, E>(
        &mut self,
        inode: &Inode<S>,
        run: Result<Run, E>,
        errors: &mut Vec<E>,
    ) {
        let is_directory = inode.kind() == FileKind::Directory;
        match run.map(|run| Record::data(inode.number(), run, is_directory)) {
            // Each made-up block of a directory is an extent of its own.
            Ok(Some(record)) if is_directory && is_made_up(inode, record.start) => {
                push(&mut self.records, Record::block(inode.number(), record.start, Role::MadeUp));
            }
            Ok(Some(record)) => push(&mut self.records, record),
            Ok(None) => {}
            Err(error) => errors.push(error),
        }
    }

    fn add_tree<S: Source>(
        &mut self,
        inode: &Inode<&S>,
        tree: &Tree<&S>,
        errors: &mut Vec<Error<S::Error>>,
    ) {
        let mut was_refused = false;
        let runs = tree.survey(&mut self.repeats, &mut |node| {
            let (block, role) = match node {
                Ok(node) if node.is_made_up() => (Some(node.place.block), Role::MadeUp),
                Ok(node) => (node.block(), Role::Node { depth: node.depth() }),
                Err(lost) => {
                    let is_refused = lost.cause().damage().is_some_and(Damage::is_refusal);
                    let depth = lost.depth().filter(|_| is_refused);
                    let block = lost.block();
                    errors.extend((!is_refused || !was_refused).then(|| lost.into_cause()));
                    was_refused |= is_refused;
                    (block, depth.map_or(Role::DamagedNode, |depth| Role::Node { depth }))
                }
            };
            if let Some(block) = block {
                push(&mut self.records, Record::block(inode.number(), block, role));
            }
        });
        runs.for_each(|run| self.add_run(inode, run.map_err(Lost::into_cause), errors));
    }
}

/// False for an extent tree that is only a root, as most are.
#[inline]
pub(super) fn may_have_nodes<S>(inode: &Inode<S>) -> bool {
    match inode.storage() {
        Storage::Extents => Node::stated_depth(inode.parsed.i_block()) > 0,
        storage => storage.has_tree(),
    }
}

fn is_made_up<S: Source>(inode: &Inode<S>, block: u64) -> bool {
    inode.source.is_made_up(inode.parsed.geometry.offset_of(block), Internal)
}

/// Grows the list by a quarter at a time. Doubling would leave up to half of it unused.
#[inline]
fn push(records: &mut Vec<Record>, record: Record) {
    if records.len() == records.capacity() {
        records.reserve_exact(records.len() / 4 + 16);
    }
    records.push(record);
}
