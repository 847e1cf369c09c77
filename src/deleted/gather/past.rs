//! Reading a file as it was at an earlier moment.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::life::Logged;
use super::walk::Walks;
use crate::deleted::blocks::BlockSet;
use crate::deleted::gaps::Gaps;
use crate::deleted::lead::{DataLocation, Evidence, Lead};
use crate::error::{Error, Structure};
use crate::fs::Filesystem;
use crate::journal::{History, LoggedCopy, Moment};
use crate::repeat_guard::RepeatGuard;
use crate::source::{Source, fetch_new};

/// The filesystem's metadata as it was at one moment, as far as the journal shows that.
pub(super) struct Past<'a, S, J> {
    pub history: &'a History<'a, J>,
    pub fs: &'a Filesystem<S>,
    pub moment: Moment,
}

/// The bounds for [`Past::lead`]. Each copy of a block may be another file's node, and its data may
/// have been many files'.
pub(super) fn guards<'a, J: Source>(
    history: &History<'_, J>,
    gaps: &'a mut Gaps<J::Error>,
) -> (Walks<'a, J::Error>, RepeatGuard) {
    let (geometry, copies) = (history.log.geometry, history.copies_of(0..u64::MAX).len() as u64);
    let walks = Walks { geometry, repeats: RepeatGuard::allowing(copies), gaps };
    (walks, RepeatGuard::allowing(copies.saturating_mul(64)))
}

impl<S: Source, J: Source<Error = S::Error>> Past<'_, S, J> {
    /// The file that a copy of its inode from this moment describes. `traced` counts the logged
    /// blocks that are looked at, since files that claim the same ranges could make that quadratic.
    pub fn lead(
        &self,
        logged: &Logged,
        walks: &mut Walks<'_, S::Error>,
        traced: &mut RepeatGuard,
    ) -> Result<Option<Box<Lead>>, Error<S::Error>> {
        let lead = logged.version.lead(Evidence::Journal, self, &self.fs.superblock, walks)?;
        let Some(mut lead) = lead else { return Ok(None) };
        lead.period.held = self.moment;
        for node in &mut lead.map.nodes {
            node.is_logged = self.history.copy_at(node.block, self.moment).is_some();
        }
        match walks.gaps.note(self.own_copies(&lead, logged, traced, &mut walks.repeats))? {
            Some(copies)
                if !copies.is_empty() && matches!(lead.contents, DataLocation::InPlace) =>
            {
                let overlay = self.history.overlay_of(&copies)?;
                let superseded = overlay.superseded(0..u64::MAX).collect();
                lead.contents = DataLocation::Journalled(Box::new((overlay.into(), superseded)));
            }
            Some(_) => {}
            None => lead.evidence = Evidence::Slack,
        }
        Ok(Some(lead))
    }

    /// The copies of the file's data, in order of their homes.
    ///
    /// Within one mount, either all data is logged or each logged block is revoked when it is
    /// freed, so a copy in force is the file's own. A copy from an earlier mount may be an earlier
    /// owner's, or out of date; and whatever was right in it has been written in place.
    fn own_copies(
        &self,
        lead: &Lead,
        logged: &Logged,
        traced: &mut RepeatGuard,
        used: &mut RepeatGuard,
    ) -> Result<Vec<LoggedCopy>, Error<S::Error>> {
        let (history, inode, mut copies) = (self.history, &logged.version.inode, Vec::new());
        let period = logged.filled.max(history.mount_start(logged.written))..=self.moment;
        let damage = |fault| inode.damage(Structure::Inode, inode.block(), fault);
        let written = BlockSet::from_iter(lead.map.written());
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

/// Reads each block from its newest copy up to `moment`, or else from the image. Revoked copies
/// count too: deleting a file revokes its nodes, and those are the ones wanted here.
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
