//! Fast commits: small records of changes to single files, which follow the last full commit.
//!
//! They say which runs a file has gained or lost, and which names a directory has. They hold no
//! tree nodes, directory blocks or bitmaps: Linux works those out when it mounts, and takes free
//! blocks for the new ones. The same is done here, in memory, so that the result reads as an
//! ordinary filesystem.
//!
//! `scan` finds the records, and `files` plays them on each inode that they name. Then each such
//! inode is written once: `listing` lays out a directory, `tree` the extents, and `groups` keeps
//! the bitmaps.

mod directory;
mod files;
mod groups;
mod inode;
mod listing;
mod record;
mod run_map;
mod scan;
mod tree;

use alloc::vec::Vec;

pub(super) use scan::FastCommitScan;

use self::files::Files;
use self::record::Record;
use super::draft::Draft;
use crate::error::{Damage, Error, Fault, Structure};
use crate::source::Source;

/// The complete fast commits of one transaction.
#[derive(Default)]
pub(super) struct FastCommits {
    sequence: u32,
    count: u32,
    /// Each with the block that holds it.
    records: Vec<(u64, Record)>,
}

impl FastCommits {
    /// Applies them, and returns how many there are. After an error, `draft` is of no use.
    pub fn apply<S: Source>(&self, draft: &mut Draft<'_, S>) -> Result<u32, Error<S::Error>> {
        let structure = Structure::FastCommit { sequence: self.sequence };
        let (fs, mut files) = (draft.fs, Files::new(draft.fs));
        let played = try_all(&self.records, |(block, record)| {
            let verdict = record.check(&fs.superblock);
            verdict
                .map_err(|fault| Damage::new(structure, *block, fault).in_inode(record.inode))?;
            files.play(record)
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

/// Calls `work` for each item, up to the first error. If that is a failed read, it goes on all the
/// same, so that a cache learns of all the blocks that it lacks at once.
fn try_all<T, E>(
    items: impl IntoIterator<Item = T>,
    mut work: impl FnMut(T) -> Result<(), Error<E>>,
) -> Result<(), Error<E>> {
    let mut failed_read = None;
    for item in items {
        match work(item) {
            Err(error) if failed_read.is_none() && error.is_from_source() => {
                failed_read = Some(error)
            }
            Err(error) if failed_read.is_none() => return Err(error),
            _ => {}
        }
    }
    failed_read.map_or(Ok(()), Err)
}
