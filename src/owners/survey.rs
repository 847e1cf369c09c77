//! Collects the blocks owned by inodes and by the filesystem's own metadata tables.

use alloc::vec::Vec;

use super::claim::{PackedClaim, Role};
use crate::error::{Damage, Error};
use crate::fs::Filesystem;
use crate::geometry::Geometry;
use crate::inode::{FileKind, Inode};
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;
use crate::tree::TreePart;
use crate::volume::TableKind;

/// Collects a record ([`PackedClaim`]) for each range of blocks that an inode or a metadata table
/// uses, in the order in which they are found.
pub(super) struct Survey {
    pub records: Vec<PackedClaim>,
    repeats: RepeatGuard,
}

impl Survey {
    pub fn new(geometry: Geometry) -> Self {
        Self { records: Vec::new(), repeats: RepeatGuard::for_many_files(geometry) }
    }

    /// Removes the records, from index `first` on, for which `is_wanted` returns false.
    pub fn retain_from(&mut self, first: usize, is_wanted: impl Fn(&PackedClaim) -> bool) {
        self.records.extract_if(first.., |record| !is_wanted(record)).for_each(drop);
    }

    /// Removes all records and returns them, sorted by first physical block and then by inode.
    pub fn take_sorted(&mut self) -> Vec<PackedClaim> {
        let mut records = core::mem::take(&mut self.records);
        records.sort_unstable_by_key(|record| record.start);
        for same_start in records.chunk_by_mut(|a, b| a.start == b.start) {
            same_start.sort_unstable_by_key(PackedClaim::inode);
        }
        records.shrink_to_fit();
        records
    }

    /// Records the blocks of the filesystem's own tables, such as bitmaps and inode tables. Returns
    /// the errors that kept any from being located.
    pub fn add_tables<S: Source>(&mut self, fs: &Filesystem<S>) -> Vec<Error<S::Error>> {
        const MERGED: [TableKind; 3] =
            [TableKind::BlockBitmap, TableKind::InodeBitmap, TableKind::InodeTable];
        // Under `flex_bg`, consecutive groups' tables are contiguous and can share one record. This
        // holds, for each kind in `MERGED`, the record that the next group's table may extend.
        let mut growing = [None::<PackedClaim>; MERGED.len()];
        let mut errors = Vec::new();
        for table in fs.tables() {
            let Ok(table) = table.map_err(|error| errors.push(error)) else { continue };
            let record = PackedClaim::table(&table);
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

    /// Records an inode's data blocks, tree nodes and xattr block. Returns the errors that kept any
    /// from being found.
    #[inline]
    pub fn add_inode<S: Source>(&mut self, inode: &Inode<&S>) -> Vec<Error<S::Error>> {
        if let Some(block) = inode.attribute_block() {
            push(&mut self.records, PackedClaim::block(inode.number(), block, Role::Attributes));
        }
        let mut errors = Vec::new();
        let Ok(tree) = inode.tree() else { return errors };
        let (number, is_directory) = (inode.number(), inode.kind() == FileKind::Directory);
        let alone = |block, role| PackedClaim::block(number, block, role);
        let mut was_refused = false;
        let visit = |part| {
            let record = match part {
                // Fast-commit replay gives each directory block that it synthesizes an extent of
                // its own, so testing the extent's first block is enough.
                TreePart::Extent(run) => PackedClaim::data(number, run, is_directory).map(|data| {
                    let offset = inode.parsed.geometry.offset_of(data.start);
                    let is_synthesized = is_directory && inode.source.is_synthesized(offset);
                    if is_synthesized { alone(data.start, Role::Synthesized) } else { data }
                }),
                TreePart::Node(node) if node.is_made_up() => {
                    Some(alone(node.place.block, Role::Synthesized))
                }
                TreePart::Node(node) => {
                    Some(alone(node.place.block, Role::Node { depth: node.depth() }))
                }
                TreePart::Lost(lost) => {
                    let is_refused = lost.cause().damage().is_some_and(Damage::is_refusal);
                    let depth = lost.depth().filter(|_| is_refused);
                    let role = depth.map_or(Role::DamagedNode, |depth| Role::Node { depth });
                    let record = lost.block().map(|block| alone(block, role));
                    errors.extend((!is_refused || !was_refused).then(|| lost.into_cause()));
                    was_refused |= is_refused;
                    record
                }
            };
            record.into_iter().for_each(|record| push(&mut self.records, record));
        };
        tree.survey(&mut self.repeats, |_| true, visit);
        errors
    }
}

/// Appends `record`, growing the vector by a quarter when it is full. Doubling would leave up to
/// half of it unused.
#[inline]
fn push(records: &mut Vec<PackedClaim>, record: PackedClaim) {
    if records.len() == records.capacity() {
        records.reserve_exact(records.len() / 4 + 16);
    }
    records.push(record);
}
