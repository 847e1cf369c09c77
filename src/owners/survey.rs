//! Collecting the blocks that the tables and the inodes own.

use alloc::vec::Vec;
use core::ops::Range;

use super::ration::{Ration, Rationed};
use super::record::{Record, Role};
use crate::error::{Damage, Error, Fault, Structure};
use crate::fs::Filesystem;
use crate::geometry::Geometry;
use crate::inode::{FileKind, Inode, Storage};
use crate::node::Node;
use crate::run::{LOGICAL_END, Run};
use crate::source::{Internal, Source};
use crate::tree::Tree;
use crate::volume::TableKind;

/// The records so far, in the order in which they were found.
pub(super) struct Survey {
    records: Vec<Record>,
    nodes: Ration,
}

impl Survey {
    pub fn new(geometry: Geometry) -> Self {
        Self { records: Vec::new(), nodes: Ration::new(geometry) }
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
            for logical in self.add_nodes(inode, &tree, &mut errors) {
                for run in tree.runs_in(logical).salvage() {
                    self.add_run(inode, run.map_err(|lost| lost.into_cause()), &mut errors);
                }
            }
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

    /// Adds a tree's own blocks. Returns the ranges of logical blocks that can be mapped without
    /// reading a node that is damaged or over the ration.
    fn add_nodes<S: Source>(
        &mut self,
        inode: &Inode<&S>,
        tree: &Tree<&S>,
        errors: &mut Vec<Error<S::Error>>,
    ) -> Vec<Range<u64>> {
        let source = Rationed::counted_by_hand(inode.source, &mut self.nodes);
        let mut add =
            |block, role| push(&mut self.records, Record::block(inode.number(), block, role));
        let (mut sound, mut start) = (Vec::new(), 0);
        // A range without a leaf has no data, except at the start of an indirect map.
        let (mut has_leaf, mut was_refused) = (true, false);
        for node in Tree::new(tree.root(), &source).nodes() {
            let lost = match node {
                Ok(node) => {
                    // Only a node that verifies counts, so that wrong pointers to a node cannot
                    // use up the ration before its rightful owner comes.
                    if let Some(block) = node.block() {
                        source.count(block);
                        let on_disk = Role::Node { depth: node.depth() };
                        add(block, if is_made_up(inode, block) { Role::MadeUp } else { on_disk });
                    }
                    has_leaf |= node.depth() == 0;
                    continue;
                }
                Err(lost) => lost,
            };
            let logical = lost.logical_range();
            sound.extend((has_leaf && start < logical.start).then_some(start..logical.start));
            (start, has_leaf) = (logical.end, false);
            match lost.block().zip(lost.depth()) {
                Some((block, depth)) if source.refused_block(lost.cause()).is_some() => {
                    add(block, Role::Node { depth });
                    if !core::mem::replace(&mut was_refused, true) {
                        errors.push(shared_node(inode, block).into());
                    }
                }
                node => {
                    node.into_iter().for_each(|(block, _)| add(block, Role::DamagedNode));
                    errors.push(lost.into_cause());
                }
            }
        }
        sound.extend((has_leaf && start < LOGICAL_END).then_some(start..LOGICAL_END));
        sound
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

fn shared_node<S>(inode: &Inode<S>, block: u64) -> Damage {
    let is_indirect = inode.storage() == Storage::Indirect;
    let structure = if is_indirect { Structure::IndirectBlock } else { Structure::ExtentNode };
    inode.parsed.damage(structure, block, Fault::CrossLinked { block })
}

/// Grows the list by a quarter at a time. Doubling would leave up to half of it unused.
#[inline]
fn push(records: &mut Vec<Record>, record: Record) {
    if records.len() == records.capacity() {
        records.reserve_exact(records.len() / 4 + 16);
    }
    records.push(record);
}
