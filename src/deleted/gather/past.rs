//! Reads a file as it was at an earlier journal transaction.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::file_history::JournalledInode;
use super::walk::Walks;
use crate::deleted::blocks::BlockSet;
use crate::deleted::evidence::{DataLocation, Evidence, FileEvidence};
use crate::deleted::gaps::Gaps;
use crate::error::{Error, Structure};
use crate::fs::Filesystem;
use crate::journal::{History, LoggedCopy, Moment};
use crate::repeat_guard::RepeatGuard;
use crate::source::{Source, fetch_new};

/// A view of the filesystem's metadata as of one transaction, as far as the journal preserves it.
pub(super) struct Past<'a, S, J> {
    pub history: &'a History<'a, J>,
    pub fs: &'a Filesystem<S>,
    pub moment: Moment,
}

/// Creates the two limits on repeated block reads that [`Past::evidence`] takes: `walks` for tree
/// nodes, and `traced` for journalled data blocks. Both allowances grow with the number of journalled
/// blocks, since valid files repeat block numbers too: each journalled version of a block may be a
/// different file's node, and a data block may have belonged to many files.
pub(super) fn guards<'a, J: Source>(
    history: &History<'_, J>,
    gaps: &'a mut Gaps<J::Error>,
) -> (Walks<'a, J::Error>, RepeatGuard) {
    let (geometry, copies) = (history.log.geometry, history.copies_of(0..u64::MAX).len() as u64);
    let walks = Walks { geometry, repeats: RepeatGuard::allowing(copies), gaps };
    (walks, RepeatGuard::allowing(copies.saturating_mul(64)))
}

impl<S: Source, J: Source<Error = S::Error>> Past<'_, S, J> {
    /// Maps the file that a journalled inode from this transaction describes. `traced` limits how
    /// many journalled blocks are examined, since files that claim the same ranges could make that
    /// work quadratic.
    pub fn evidence(
        &self,
        logged: &JournalledInode,
        walks: &mut Walks<'_, S::Error>,
        traced: &mut RepeatGuard,
    ) -> Result<Option<Box<FileEvidence>>, Error<S::Error>> {
        let file = logged.version.evidence(Evidence::Journal, self, &self.fs.superblock, walks)?;
        let Some(mut file) = file else { return Ok(None) };
        file.period.held = self.moment;
        for node in &mut file.map.nodes {
            node.is_journalled = self.history.copy_at(node.block, self.moment).is_some();
        }
        match walks.gaps.note(self.own_copies(&file, logged, traced, &mut walks.repeats))? {
            Some(copies)
                if !copies.is_empty() && matches!(file.contents, DataLocation::InPlace) =>
            {
                let overlay = self.history.overlay_of(&copies)?;
                let superseded = overlay.superseded(0..u64::MAX).collect();
                file.contents = DataLocation::Journalled(Box::new((overlay.into(), superseded)));
            }
            Some(_) => {}
            None => file.evidence = Evidence::Slack,
        }
        Ok(Some(file))
    }

    /// Returns the journalled versions of the file's data blocks, sorted by filesystem block.
    ///
    /// Within one mount, either all data is journalled or each journalled block is revoked when it
    /// is freed, so an unrevoked version belongs to this file. A version from an earlier mount is
    /// ignored: it may be stale or a previous owner's, and anything valid in it has been
    /// checkpointed.
    fn own_copies(
        &self,
        file: &FileEvidence,
        logged: &JournalledInode,
        traced: &mut RepeatGuard,
        used: &mut RepeatGuard,
    ) -> Result<Vec<LoggedCopy>, Error<S::Error>> {
        let (history, inode, mut copies) = (self.history, &logged.version.inode, Vec::new());
        let period = logged.filled.max(history.mount_start(logged.written))..=self.moment;
        let damage = |fault| inode.damage(Structure::Inode, inode.block(), fault);
        let written = BlockSet::from_iter(file.map.written());
        for home in written.0.into_iter().flat_map(|blocks| history.homes_in(blocks)) {
            traced.count(home).map_err(damage)?;
            if let Some(copy) = history.copy_in_force(home, period.clone()) {
                used.count(copy.block).map_err(damage)?;
                copies.push(copy);
            }
        }
        Ok(copies)
    }
}

/// Reads each block from its newest journalled version up to `moment`, or else from the image.
/// Revoke records are ignored, because deleting a file revokes the very nodes that are wanted here.
impl<S: Source, J: Source<Error = S::Error>> Source for Past<'_, S, J> {
    type Bytes = Vec<u8>;
    type Error = S::Error;

    fn fetch(&self, offset: u64, _: usize) -> Result<Vec<u8>, S::Error> {
        let geometry = self.fs.geometry();
        let home = geometry.block_at(offset);
        let mut bytes = match self.history.copy_at(home, self.moment) {
            Some(copy) => self.history.fetch(copy)?,
            None => fetch_new(&self.fs.source, geometry.offset_of(home), geometry.block_len())?,
        };
        bytes.drain(..bytes.len().min((offset - geometry.offset_of(home)) as usize));
        Ok(bytes)
    }
}
