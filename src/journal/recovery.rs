//! Journal replay in steps, each of which can be retried after a failed read. The blocking and
//! async APIs both drive these steps, through [`Recovery`].

use alloc::boxed::Box;

use zerocopy::IntoBytes;

use super::draft::Draft;
use super::fast_commit::{FastCommitScan, FastCommits};
use super::ledger::Ledger;
use super::log::Log;
use super::overlay::{Overlay, Patches};
use super::scan::{End, Scan};
use super::{Replayed, Report};
use crate::error::{Damage, Error, Fault, RequestError, Structure};
use crate::fs::Filesystem;
use crate::source::Source;
use crate::volume::raw::RawSuperblock;
use crate::volume::{Feature, Superblock};

/// The kinds of journal damage that a replay tolerates instead of failing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Tolerance {
    pub stops_at_damage: bool,
    pub skips_bad_copies: bool,
}

/// A replay in progress: call [`step`](Self::step) until it is done, then [`finish`](Self::finish).
///
/// Any call that fails with [`Error::Source`] can be retried without losing progress.
pub(crate) struct Recovery {
    superblock: Superblock,
    tolerance: Tolerance,
    /// The journal, or `None` if the filesystem has none that needs to be read.
    log: Option<Log>,
    stage: RecoveryStage,
    ledger: Ledger,
    fast_commits: FastCommits,
    /// The report so far. [`finish`](Self::finish) fills in the rest.
    report: Report,
}

enum RecoveryStage {
    Log(Box<Scan>),
    FastCommits(FastCommitScan),
    Done,
}

impl Recovery {
    /// Finds the journal and reads its superblock. Reads nothing if `fs` needs no recovery.
    pub fn new<S: Source>(
        fs: &Filesystem<S>,
        external: Option<&S>,
        tolerance: Tolerance,
    ) -> Result<Self, Error<S::Error>> {
        // Linux sets `needs_recovery` only in the primary superblock. So if `fs` was opened by a
        // backup superblock, open the journal anyway, and let its `s_start` tell whether it is
        // empty.
        let may_need_recovery = fs.needs_recovery() || fs.backup_group().is_some();
        let log = match may_need_recovery.then(|| Log::find(fs, external)) {
            Some(Err(Error::Request(RequestError::JournalNeeded { .. })))
                if !fs.needs_recovery() =>
            {
                None
            }
            found => found.transpose()?.flatten(),
        };
        let scan = log.as_ref().and_then(|log| {
            Some(Box::new(Scan::new(log, log.superblock.start?, fs.superblock.verifies)))
        });
        let journal_inode_damage = log.as_ref().and_then(|log| log.inode_damage.clone());
        Ok(Self {
            superblock: fs.superblock,
            tolerance,
            log,
            stage: scan.map_or(RecoveryStage::Done, RecoveryStage::Log),
            ledger: Ledger::default(),
            fast_commits: FastCommits::default(),
            report: Report { journal_inode_damage, ..Report::NOTHING },
        })
    }

    pub fn is_done(&self) -> bool {
        matches!(self.stage, RecoveryStage::Done)
    }

    /// Returns the byte ranges of the journal's device that hold the next `length` bytes of the
    /// journal, in the order in which [`step`](Self::step) reads them. Stops where the log wraps.
    /// The log may end before the ranges do.
    pub fn upcoming(&self, length: u64) -> impl Iterator<Item = core::ops::Range<u64>> {
        let geometry = self.superblock.geometry;
        let blocks = self.log.iter().flat_map(|log| {
            let positions = match &self.stage {
                RecoveryStage::Log(scan) => scan.positions_ahead(log),
                RecoveryStage::FastCommits(scan) => scan.ahead.clone(),
                RecoveryStage::Done => 0..0,
            };
            log.blocks_of(positions)
        });
        blocks.scan(geometry.blocks_for(length), move |wanted, blocks| {
            let count = (blocks.end - blocks.start).min(*wanted);
            *wanted -= count;
            let bytes = geometry.offset_of(blocks.start)..geometry.offset_of(blocks.start + count);
            (count > 0).then_some(bytes)
        })
    }

    /// Advances the replay by at most one read, of at most 128 KiB, from the journal's device.
    pub fn step<S: Source>(&mut self, journal_device: &S) -> Result<(), Error<S::Error>> {
        let Some(log) = &self.log else { return Ok(()) };
        match &mut self.stage {
            RecoveryStage::Log(scan) => match scan.step(log, journal_device) {
                Ok(end) => end.into_iter().for_each(|end| self.end_log(end)),
                Err(Error::Damaged(damage)) => self.end_log(End::Damaged(damage)),
                Err(error) => return Err(error),
            },
            RecoveryStage::FastCommits(scan) => match scan.step(log, journal_device) {
                Ok(()) if scan.ahead.is_empty() => self.end_fast_commits(None),
                Err(Error::Damaged(damage)) => self.end_fast_commits(Some(damage)),
                outcome => return outcome,
            },
            RecoveryStage::Done => {}
        }
        Ok(())
    }

    /// Moves the replay on after a [step](Self::step) whose read the caller has given up retrying.
    /// If the replay needs the unreadable block, records it as damage with [`Fault::Unreadable`].
    pub fn pass_failure(&mut self) {
        let Some(log) = &self.log else { return };
        match &mut self.stage {
            RecoveryStage::Log(scan) => {
                scan.pass_failure(log).into_iter().for_each(|end| self.end_log(end))
            }
            RecoveryStage::FastCommits(scan) => {
                let sequence = self.ledger.sequence_of(self.ledger.committed);
                let block = log.block_at(scan.ahead.start).unwrap_or(0);
                let damage =
                    Damage::new(Structure::FastCommit { sequence }, block, Fault::Unreadable);
                self.end_fast_commits(Some(damage));
            }
            RecoveryStage::Done => {}
        }
    }

    /// If an unreadable block makes the replay fail, returns its byte offset on the journal's
    /// device. The caller can then return the error of that read, instead of the recorded damage.
    pub fn fatal_failure(&self) -> Option<u64> {
        let damage = self.report.damage.as_ref().filter(|_| !self.tolerance.stops_at_damage)?;
        (damage.fault() == Fault::Unreadable)
            .then_some(self.superblock.geometry.offset_of(damage.block()?))
    }

    fn end_log(&mut self, end: End) {
        let (Some(log), RecoveryStage::Log(scan)) = (&self.log, &mut self.stage) else { return };
        self.ledger = core::mem::take(&mut scan.ledger);
        self.ledger.close();
        if self.tolerance.skips_bad_copies {
            self.report.stale_blocks = self.ledger.drop_bad_copies();
        }
        match (self.ledger.first_damage(), end) {
            (Some((damage, valid_count)), _) => {
                (self.report.damage, self.ledger.committed) = (Some(damage), valid_count);
            }
            (None, End::Damaged(damage)) => self.report.damage = Some(damage),
            (None, end) => self.report.has_torn_tail = matches!(end, End::Torn),
        }
        let sequence = self.ledger.sequence_of(self.ledger.committed);
        self.stage = match self.report.damage {
            Some(_) => RecoveryStage::Done,
            None => {
                RecoveryStage::FastCommits(FastCommitScan::new(log, sequence, &self.superblock))
            }
        };
    }

    fn end_fast_commits(&mut self, damage: Option<Damage>) {
        if let RecoveryStage::FastCommits(mut scan) =
            core::mem::replace(&mut self.stage, RecoveryStage::Done)
        {
            (self.fast_commits, self.report.damage) = (scan.take_complete(), damage);
        }
    }

    /// Applies the fast commits. Returns the overlay of replayed blocks, and the filesystem's
    /// superblock as it is after the replay.
    pub fn finish<S: Source>(
        &self,
        device: &S,
        external: Option<&S>,
    ) -> Result<(Overlay, Superblock), Error<S::Error>> {
        let Some(log) = &self.log else {
            return Ok((Overlay::empty(self.superblock.geometry), self.superblock));
        };
        let mut report = Report { transactions: self.ledger.committed, ..self.report.clone() };
        if let Some(damage) = report.damage.clone().filter(|_| !self.tolerance.stops_at_damage) {
            return Err(damage.into());
        }
        let overlay = |patches| Overlay::new(log, self.ledger.newest(), patches);
        let source = Replayed::new(device, external, overlay(Patches::new()));
        let fs = Filesystem { superblock: self.read_superblock(&source)?, source };

        let mut draft = Draft::new(&fs);
        match self.fast_commits.apply(&mut draft) {
            Ok(count) => report.fast_commits = count,
            Err(error @ (Error::Damaged(_) | Error::Source { .. }))
                if self.tolerance.stops_at_damage =>
            {
                let sequence = self.ledger.sequence_of(self.ledger.committed);
                draft = Draft::new(&fs);
                report.damage = error.as_damage(Structure::FastCommit { sequence }, fs.geometry());
                report.fast_commit_inodes = self.fast_commits.inodes(fs.inode_count());
            }
            Err(error) => return Err(error),
        }
        let state = self.carry_errors_over(log, device, &mut draft)?;
        let (mut superblock, patches) = (Superblock { state, ..fs.superblock }, draft.patches);
        if report.damage.is_none() && report.stale_blocks.is_empty() {
            superblock.features = superblock.features.without(Feature::NEEDS_RECOVERY);
        }
        drop(fs);
        Ok((overlay(patches).with_report(report), superblock))
    }

    fn read_superblock<S: Source>(&self, replayed: &S) -> Result<Superblock, Error<S::Error>> {
        let superblock = self.superblock.read_again(replayed)?;
        let size = superblock.geometry.block_size();
        let is_unchanged = size == self.superblock.geometry.block_size();
        Fault::require(is_unchanged, "the block size", size, "unchanged by the journal replay")
            .map_err(|fault| Damage::new(Structure::Superblock, 0, fault))?;
        Ok(superblock)
    }

    /// Copies the error flag and error record of the on-disk superblock into the replayed
    /// superblock. When Linux aborts after an error, it writes both directly to the disk, bypassing
    /// the journal, so a journalled superblock lacks them. Returns the resulting `s_state`.
    fn carry_errors_over<S: Source, V: Source<Error = S::Error>>(
        &self,
        log: &Log,
        device: &S,
        draft: &mut Draft<'_, V>,
    ) -> Result<u16, Error<S::Error>> {
        let offset = self.superblock.offset();
        let in_place = Superblock::read_raw(device, offset)?;
        let logged = Superblock::read_raw(&draft.fs.source, offset)?;
        let mut merged = RawSuperblock { error_record: in_place.error_record, ..logged };
        merged.state |= in_place.state & RawSuperblock::HAS_ERRORS;
        if merged.as_bytes() != logged.as_bytes() {
            if draft.fs.superblock.seed.is_some() {
                merged.checksum.set(merged.compute_checksum());
            }
            draft.write(offset, merged.as_bytes())?;
        }
        Ok(merged.state.get()
            | if log.superblock.has_error { RawSuperblock::HAS_ERRORS } else { 0 })
    }
}
