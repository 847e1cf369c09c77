//! The records that the scan has found, and applying them.

use alloc::vec::Vec;

use super::files::Files;
use super::record::Record;
use crate::error::{Damage, Error, Fault, Structure, try_all};
use crate::journal::draft::Draft;
use crate::source::Source;

/// The complete fast commits of one transaction.
#[derive(Default)]
pub(crate) struct FastCommits {
    pub(super) sequence: u32,
    pub(super) count: u32,
    /// Each with the block that holds it.
    pub(super) records: Vec<(u64, Record)>,
}

impl FastCommits {
    /// Applies them, and returns how many there are. After an error, `draft` is of no use.
    pub fn apply<S: Source>(&self, draft: &mut Draft<'_, S>) -> Result<u32, Error<S::Error>> {
        let structure = Structure::FastCommit { sequence: self.sequence };
        let (fs, mut files) = (draft.fs, Files::default());
        let played = try_all(&self.records, |(block, record)| {
            let verdict = record.check(&fs.superblock);
            verdict
                .map_err(|fault| Damage::new(structure, *block, fault).in_inode(record.inode))?;
            files.play(draft, record)
        });
        match played.and_then(|()| files.write(draft, structure)) {
            Err(Error::Truncated { .. }) => {
                let what = "a block that it changes, which lies beyond the image's end";
                Err(Damage::new(structure, 0, Fault::Missing { what }).into())
            }
            written => written.map(|()| self.count),
        }
    }

    /// The inodes that they name and that can exist, in order.
    pub fn inodes(&self, inode_count: u32) -> Vec<u32> {
        let named = self.records.iter().flat_map(|(_, record)| record.inodes());
        let mut inodes: Vec<_> =
            named.filter(|number| (1..=inode_count).contains(number)).collect();
        inodes.sort_unstable();
        inodes.dedup();
        inodes
    }
}
