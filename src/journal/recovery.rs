//! A replay as a state machine, so that blocking and async callers share it.

use alloc::boxed::Box;

use super::Report;
use super::fast_commit::FastCommitScan;
use super::ledger::Ledger;
use super::log::Log;
use super::overlay::Overlay;
use super::scan::{End, Scan};
use crate::error::{Damage, Error, Fault, RequestError, Structure};
use crate::fs::Filesystem;
use crate::source::Source;
use crate::volume::{Feature, Superblock};

/// A replay in progress: call [`step`](Self::step) until it is done, then [`finish`](Self::finish).
///
/// After an [`Error::Source`], any of the calls can be made again, and nothing is lost.
pub(crate) struct Recovery {
    superblock: Superblock,
    stops_at_damage: bool,
    /// `None` if there is no journal to look at.
    log: Option<Log>,
    stage: Stage,
    ledger: Ledger,
    /// All but the counts, which [`finish`](Self::finish) adds.
    report: Report,
}

enum Stage {
    Log(Box<Scan>),
    FastCommits(FastCommitScan),
    Done,
}

impl Recovery {
    /// Finds the journal and reads its superblock. Reads nothing if `fs` needs no recovery.
    pub fn new<S: Source>(
        fs: &Filesystem<S>,
        external: Option<&S>,
        stops_at_damage: bool,
    ) -> Result<Self, Error<S::Error>> {
        let log = if fs.backup_group().is_some() {
            // Linux sets the flag only in the first superblock, so with a backup the log decides.
            match Log::find_despite_damage(fs, external) {
                Err(Error::Request(RequestError::JournalNeeded { .. })) if !fs.needs_recovery() => {
                    None
                }
                found => found?,
            }
        } else if fs.needs_recovery() {
            Log::find(fs, external)?
        } else {
            None
        };
        let scan = log.as_ref().and_then(|log| {
            Some(Box::new(Scan::new(log, log.superblock.start?, fs.superblock.verifies)))
        });
        Ok(Self {
            superblock: fs.superblock,
            stops_at_damage,
            log,
            stage: scan.map_or(Stage::Done, Stage::Log),
            ledger: Ledger::default(),
            report: Report::NOTHING,
        })
    }

    pub fn is_done(&self) -> bool {
        matches!(self.stage, Stage::Done)
    }

    /// The byte ranges of the journal's device that hold the next `length` bytes of the journal,
    /// in the order in which [`step`](Self::step) reads them. The log may end sooner.
    #[cfg(target_has_atomic = "ptr")]
    pub fn upcoming(&self, length: u64) -> impl Iterator<Item = core::ops::Range<u64>> {
        let geometry = self.superblock.geometry;
        let blocks = self.log.iter().flat_map(|log| {
            let positions = match &self.stage {
                Stage::Log(scan) => scan.positions_ahead(log),
                Stage::FastCommits(scan) => [scan.ahead.clone(), 0..0],
                Stage::Done => [0..0, 0..0],
            };
            positions.into_iter().flat_map(|positions| log.blocks_of(positions))
        });
        blocks.scan(geometry.blocks_for(length), move |wanted, blocks| {
            let count = (blocks.end - blocks.start).min(*wanted);
            *wanted -= count;
            let bytes = geometry.offset_of(blocks.start)..geometry.offset_of(blocks.start + count);
            (count > 0).then_some(bytes)
        })
    }

    /// Makes at most one read, of at most 128 KiB, from the device that holds the journal.
    pub fn step<S: Source>(&mut self, journal_device: &S) -> Result<(), Error<S::Error>> {
        let Some(log) = &self.log else { return Ok(()) };
        match &mut self.stage {
            Stage::Log(scan) => {
                let end = match scan.step(log, journal_device) {
                    Ok(None) => return Ok(()),
                    Ok(Some(end)) => end,
                    Err(Error::Damaged(damage)) => End::Damaged(damage),
                    Err(error) => return Err(error),
                };
                self.ledger = core::mem::take(&mut scan.ledger);
                self.ledger.close();
                self.report.has_torn_tail = matches!(end, End::Torn);
                self.stage = if let End::Damaged(damage) = end {
                    self.report.damage = Some(damage);
                    Stage::Done
                } else {
                    let sequence = self.ledger.sequence_of(self.ledger.committed);
                    Stage::FastCommits(FastCommitScan::new(log, sequence, &self.superblock))
                };
            }
            Stage::FastCommits(scan) => {
                match scan.step(log, journal_device) {
                    Ok(()) if !scan.ahead.is_empty() => return Ok(()),
                    Ok(()) => {}
                    Err(Error::Damaged(damage)) => self.report.damage = Some(damage),
                    Err(error) => return Err(error),
                }
                self.report.fast_commit_inodes = scan.inodes();
                self.stage = Stage::Done;
            }
            Stage::Done => {}
        }
        Ok(())
    }

    /// The table of newest copies, and the superblock as it reads through them.
    pub fn finish<S: Source>(
        &self,
        device: &S,
        external: Option<&S>,
    ) -> Result<(Overlay, Superblock), Error<S::Error>> {
        let Some(log) = &self.log else {
            return Ok((Overlay::empty(self.superblock.geometry), self.superblock));
        };
        let replay = |count| Overlay::new(log, self.ledger.newest(count));
        let read_superblock = |overlay: &Overlay| self.read_superblock(overlay, device, external);

        let mut report = Report { transactions: self.ledger.committed, ..self.report.clone() };
        let mut overlay = replay(report.transactions);
        // The log may have grown the filesystem, and then holds blocks beyond the old end.
        let block_count = match read_superblock(&overlay) {
            Err(error) if error.is_from_source() => return Err(error),
            grown => grown.map_or(0, |grown| grown.geometry.block_count()),
        };
        let block_count = block_count.max(self.superblock.geometry.block_count());
        if let Some((damage, transactions)) = self.ledger.first_damage(block_count) {
            report = Report { transactions, damage: Some(damage), ..Report::NOTHING };
            overlay = replay(transactions);
        }
        if let Some(damage) = report.damage.clone().filter(|_| !self.stops_at_damage) {
            return Err(damage.into());
        }

        let mut superblock = read_superblock(&overlay)?;
        // Linux skips the records of inodes that cannot exist.
        report.fast_commit_inodes.retain(|number| (1..=superblock.inode_count).contains(number));
        if report.damage.is_none() && report.fast_commit_inodes.is_empty() {
            superblock.features = superblock.features.without(Feature::NEEDS_RECOVERY);
        }
        if log.superblock.has_error {
            superblock.record_error();
        }
        Ok((overlay.with_report(report), superblock))
    }

    fn read_superblock<S: Source>(
        &self,
        overlay: &Overlay,
        device: &S,
        external: Option<&S>,
    ) -> Result<Superblock, Error<S::Error>> {
        let superblock = self.superblock.read_again(&overlay.over(device, external))?;
        let size = superblock.geometry.block_size();
        let is_unchanged = size == self.superblock.geometry.block_size();
        Fault::require(is_unchanged, "the block size", size, "the same after a replay as before")
            .map_err(|fault| Damage::new(Structure::Superblock, 0, fault))?;
        Ok(superblock)
    }
}
