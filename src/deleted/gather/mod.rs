//! The first step of recovery: collects each kind of evidence, and keeps the best for each file.

mod carve;
mod carved;
mod file_history;
mod inode;
mod names;
mod past;
mod paths;
mod seed;
mod tables;
mod walk;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use self::carve::Carver;
use self::carved::Carved;
use self::file_history::{FileHistories, set_period};
use self::inode::{InodeVersion, has_remains, slack_evidence};
use self::names::Names;
use self::past::Past;
use self::paths::add_paths;
use self::tables::{InodeTables, is_users_file};
use self::walk::Walks;
use super::evidence::{Evidence, FileEvidence, Identity, LONG_AGO, SlotState};
use super::gaps::Gaps;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::geometry::Geometry;
use crate::inode::{Inode, Life};
use crate::journal::{History, Log, Moment};
use crate::source::Source;

/// A callback that receives the number of blocks read so far while carving.
pub(super) type Progress<'a> = &'a mut dyn FnMut(u64);

pub(super) fn without_superblock<S: Source>(
    source: &S,
    geometry: Geometry,
    progress: Progress<'_>,
    gaps: &mut Gaps<S::Error>,
) -> Result<Vec<Box<FileEvidence>>, Error<S::Error>> {
    let carver = Carver { geometry, has_checksums: None, skipped: Default::default() };
    let carved = Carved::new(carver.run(source, gaps, progress)?, None);
    carved.merge_with(BTreeMap::new(), source, &mut Walks::new(geometry, gaps))
}

pub(super) struct Gatherer<'a, S, J> {
    fs: &'a Filesystem<S>,
    log: Option<&'a Log>,
    tables: InodeTables<'a>,
    history: Option<History<'a, J>>,
    histories: FileHistories,
}

impl<'a, S: Source, J: Source<Error = S::Error>> Gatherer<'a, S, J> {
    /// Locates the inode tables, and reads the journal from `device`.
    pub fn new(
        fs: &'a Filesystem<S>,
        log: Option<&'a Log>,
        device: &'a J,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<Self, Error<S::Error>> {
        let tables = InodeTables::locate(fs, gaps)?;
        let (mut histories, mut names) = (FileHistories::default(), Names::default());
        let history = log.map(|log| {
            History::read(log, device, |copy, bytes| match tables.slots(copy.home, bytes) {
                Some(slots) => {
                    for slot in slots.filter(|slot| slot.raw.mode != 0) {
                        let Ok(inode) = slot.verify() else { continue };
                        histories.add_copy(&slot, inode, copy.transaction);
                        names.note_inode(inode, copy.transaction);
                    }
                }
                None => names.note_block(copy, bytes, &fs.superblock),
            })
        });
        let history = gaps.note(history.transpose())?.flatten();
        if let Some(history) = &history {
            names.assign_to(&mut histories, history, fs)?;
        }
        Ok(Self { fs, log, tables, history, histories })
    }

    /// Returns the journal's history, and frees the rest, which is not needed after gathering.
    pub fn into_history(self) -> Option<History<'a, J>> {
        self.history
    }

    /// Gathers the best evidence for each deleted file. Carves the device only if `progress` is
    /// `Some`.
    pub fn gather(
        &self,
        progress: Option<Progress<'_>>,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<Vec<Box<FileEvidence>>, Error<S::Error>> {
        let (fs, mut nodes) = (self.fs, Vec::new());
        if let Some(progress) = progress {
            let internal = self.log.filter(|log| !log.is_external).into_iter();
            let skipped = internal.flat_map(|log| log.blocks_of(0..u32::MAX)).collect();
            let has_checksums = Some(fs.superblock.seed.is_some());
            nodes = Carver { geometry: fs.geometry(), has_checksums, skipped }
                .run(&fs.source, gaps, progress)?;
        }
        let (mut carved, mut best) = (Carved::new(nodes, fs.superblock.seed), BTreeMap::new());
        // Mark the carved nodes of the filesystem's own inodes, such as the journal's, to be dropped.
        // They are not deleted files, even if the inode is gone.
        for number in fs.superblock.required_inodes {
            carved.identify(Identity { number, generation: 0 }, false);
        }
        self.add_from_journal(&mut best, &mut carved, gaps)?;
        self.add_from_tables(&mut best, &mut carved, gaps)?;
        carved.drop_known(&best);
        carved.drop_live(fs)?;
        let mut files =
            carved.merge_with(best, &fs.source, &mut Walks::new(fs.geometry(), gaps))?;
        let logging_mounts = self.mounts_that_log_data()?;
        for file in &mut files {
            let Some(identity) = file.identity else { continue };
            let file_history =
                self.histories.all.get(&identity).map(|file_history| &**file_history);
            file.slot = self.slot_of(identity)?.unwrap_or(SlotState::Open);
            set_period(file, file_history, self.history.as_ref(), &logging_mounts);
            // If the journal has not been replayed, it may hold a transaction that closes this orphan
            // and frees its blocks.
            file.has_journal_gap |= file.evidence == Evidence::Orphan && fs.needs_recovery();
        }
        add_paths(&mut files, &self.histories, fs)?;
        Ok(files)
    }

    /// Returns the first transaction of each mount that journalled file data, as under `data=journal`.
    /// [`set_period`] uses them to tell whether missing transactions may have held a file's data, so
    /// the set is left empty if none are missing.
    fn mounts_that_log_data(&self) -> Result<BTreeSet<Moment>, Error<S::Error>> {
        let (fs, mut mounts) = (self.fs, BTreeSet::new());
        let history = self.history.as_ref();
        let Some(history) =
            history.filter(|it| it.complete_since > LONG_AGO || it.unwritten_until.is_some())
        else {
            return Ok(mounts);
        };
        let gaps = &mut Gaps(Vec::new());
        let (mut walks, mut traced) = past::guards(history, gaps);
        for logged in
            self.histories.all.values().filter_map(|file_history| file_history.best.as_ref())
        {
            let (past, mount) =
                (Past { history, fs, moment: logged.moment }, history.mount_start(logged.written));
            if !mounts.contains(&mount)
                && past
                    .evidence(logged, &mut walks, &mut traced)?
                    .is_some_and(|file| !file.superseded().0.is_empty())
            {
                mounts.insert(mount);
            }
        }
        Ok(mounts)
    }

    fn add_from_journal(
        &self,
        best: &mut BTreeMap<Identity, Box<FileEvidence>>,
        carved: &mut Carved,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<(), Error<S::Error>> {
        let (fs, Some(history)) = (self.fs, &self.history) else { return Ok(()) };
        let (mut walks, mut traced) = past::guards(history, gaps);
        for (&identity, file_history) in &self.histories.all {
            if self.slot_of(identity)?.is_none() {
                continue;
            }
            carved.identify(identity, file_history.is_users_file);
            if let Some(logged) = &file_history.best {
                let past = Past { history, fs, moment: logged.moment };
                best.extend(
                    past.evidence(logged, &mut walks, &mut traced)?.map(|file| (identity, file)),
                );
            }
        }
        Ok(())
    }

    fn add_from_tables(
        &self,
        best: &mut BTreeMap<Identity, Box<FileEvidence>>,
        carved: &mut Carved,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<(), Error<S::Error>> {
        let (fs, mut remains) = (self.fs, Vec::new());
        self.tables.scan(&fs.source, gaps, |slot, is_marked| {
            let (identity, has_dtime) =
                (Identity::of(slot), slot.raw.dtime.get() > fs.inode_count());
            let is_deleted_file =
                (slot.raw.links_count == 0 || has_dtime && !is_marked) && is_users_file(slot);
            if (is_deleted_file || carved.seed_of(identity).is_some())
                && let Ok(inode) = slot.verify()
            {
                carved.identify(identity, is_deleted_file);
                let version = InodeVersion::new(slot, inode);
                if is_deleted_file && (version.has_data() || has_remains(&inode)) {
                    // Boxed, so that each inode is freed as soon as it has been turned into
                    // evidence.
                    remains.push((identity, Box::new(version), is_marked && !has_dtime));
                }
            }
        })?;
        let walks = &mut Walks::new(fs.geometry(), gaps);
        for (identity, version, is_open) in remains {
            // If the inode in the table still has its data, it is the file's final state, and takes
            // priority over any journalled copy. For inline data that holds only if the file is still
            // open, since Linux also leaves inline data in an inode that it deletes.
            let is_last = version.is_intact() && (is_open || version.inode.storage.has_tree());
            // The table shows the file deleted, but the journal last shows it empty and not deleted.
            // So something that bypassed the journal changed it later, and the journal's map is
            // outdated.
            let has_lived_on = version.deleted_at.is_some()
                && self.histories.all.get(&identity).is_some_and(|file_history| {
                    file_history.released.is_some() && file_history.deleted.is_none()
                });
            let rival = best.get(&identity).filter(|_| !is_last && !has_lived_on);
            let file = if rival.is_some_and(|rival| rival.is_whole()) {
                None
            } else if version.has_data() {
                let evidence =
                    if is_open && version.is_intact() { Evidence::Orphan } else { Evidence::Slack };
                version.evidence(evidence, &fs.source, &fs.superblock, walks)?
            } else {
                slack_evidence(Inode::new(&fs.source, version.inode), walks)?
            };
            if let Some(mut file) =
                file.filter(|file| rival.is_none_or(|old| old.map.mapped() < file.map.mapped()))
            {
                file.deleted_at = version.deleted_at;
                best.insert(identity, file);
            }
        }
        Ok(())
    }

    /// Returns the current state of the file's inode table slot, or `None` if the file is live.
    fn slot_of(&self, identity: Identity) -> Result<Option<SlotState>, Error<S::Error>> {
        Ok(match self.fs.inode(identity.number) {
            Ok(inode) if inode.generation() != identity.generation => Some(SlotState::Released),
            Ok(inode) => (inode.parsed.life == Life::Deleted).then_some(SlotState::Open),
            Err(error) if error.is_from_source() => return Err(error),
            Err(Error::Damaged(_)) => Some(SlotState::Destroyed),
            Err(_) => Some(SlotState::Released),
        })
    }
}
