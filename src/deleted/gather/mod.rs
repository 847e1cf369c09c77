//! The first step: turning each kind of evidence into leads, and keeping the best for each file.

mod carve;
mod carved;
mod inode;
mod life;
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
use self::inode::{InodeVersion, has_remains, slack_lead};
use self::life::{FileHistories, date};
use self::names::Names;
use self::past::Past;
use self::paths::add_paths;
use self::tables::{InodeTables, is_users_file};
use self::walk::Walks;
use super::gaps::Gaps;
use super::lead::{Evidence, Identity, LONG_AGO, Lead, SlotState};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::geometry::Geometry;
use crate::inode::{Inode, Life};
use crate::journal::{History, Log, Moment};
use crate::source::Source;

/// Is told how many blocks have been read while carving.
pub(super) type Progress<'a> = &'a mut dyn FnMut(u64);

pub(super) fn without_superblock<S: Source>(
    source: &S,
    geometry: Geometry,
    progress: Progress<'_>,
    gaps: &mut Gaps<S::Error>,
) -> Result<Vec<Box<Lead>>, Error<S::Error>> {
    let carver = Carver { geometry, has_checksums: None, skipped: Default::default() };
    let carved = Carved::new(carver.run(source, gaps, progress)?, None);
    carved.merge_with(BTreeMap::new(), source, &mut Walks::new(geometry, gaps))
}

pub(super) struct Gatherer<'a, S, J> {
    fs: &'a Filesystem<S>,
    log: Option<&'a Log>,
    tables: InodeTables<'a>,
    history: Option<History<'a, J>>,
    lives: FileHistories,
}

impl<'a, S: Source, J: Source<Error = S::Error>> Gatherer<'a, S, J> {
    /// Reads the journal, which lies on `device`.
    pub fn new(
        fs: &'a Filesystem<S>,
        log: Option<&'a Log>,
        device: &'a J,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<Self, Error<S::Error>> {
        let tables = InodeTables::locate(fs, gaps)?;
        let (mut lives, mut names) = (FileHistories::default(), Names::default());
        let history = log.map(|log| {
            History::read(log, device, |copy, bytes| match tables.slots(copy.home, bytes) {
                Some(slots) => {
                    for slot in slots.filter(|slot| slot.raw.mode != 0) {
                        let Ok(inode) = slot.verify() else { continue };
                        lives.take_copy(&slot, inode, copy.transaction);
                        names.note_inode(inode, copy.transaction);
                    }
                }
                None => names.note_block(copy, bytes, &fs.superblock),
            })
        });
        let history = gaps.note(history.transpose())?.flatten();
        if let Some(history) = &history {
            names.give_to(&mut lives, history, fs)?;
        }
        Ok(Self { fs, log, tables, history, lives })
    }

    /// Drops all else, which is no longer needed once there are leads.
    pub fn into_history(self) -> Option<History<'a, J>> {
        self.history
    }

    /// Carves only if there is a `progress` to tell.
    pub fn leads(
        &self,
        progress: Option<Progress<'_>>,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<Vec<Box<Lead>>, Error<S::Error>> {
        let (fs, mut nodes) = (self.fs, Vec::new());
        if let Some(progress) = progress {
            let internal = self.log.filter(|log| !log.is_external).into_iter();
            let skipped = internal.flat_map(|log| log.blocks_of(0..u32::MAX)).collect();
            let has_checksums = Some(fs.superblock.seed.is_some());
            nodes = Carver { geometry: fs.geometry(), has_checksums, skipped }
                .run(&fs.source, gaps, progress)?;
        }
        let (mut carved, mut best) = (Carved::new(nodes, fs.superblock.seed), BTreeMap::new());
        // The journal's own tree is no deleted file, even if its inode is gone.
        for number in fs.superblock.required_inodes {
            carved.identify(Identity { number, generation: 0 }, false);
        }
        self.add_from_journal(&mut best, &mut carved, gaps)?;
        self.add_from_tables(&mut best, &mut carved, gaps)?;
        carved.drop_known(&best);
        carved.drop_live(fs)?;
        let mut leads =
            carved.merge_with(best, &fs.source, &mut Walks::new(fs.geometry(), gaps))?;
        let logging_mounts = self.mounts_that_log_data()?;
        for lead in &mut leads {
            let Some(identity) = lead.identity else { continue };
            let life = self.lives.all.get(&identity).map(|life| &**life);
            lead.slot = self.slot_of(identity)?.unwrap_or(SlotState::Open);
            date(lead, life, self.history.as_ref(), &logging_mounts);
            // Only the replay would show that it has been closed.
            lead.has_gap |= lead.evidence == Evidence::Orphan && fs.needs_recovery();
        }
        add_paths(&mut leads, &self.lives, fs)?;
        Ok(leads)
    }

    /// The start of each mount that has logged a file's data, if a gap makes that matter.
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
        for logged in self.lives.all.values().filter_map(|life| life.best.as_ref()) {
            let (past, mount) =
                (Past { history, fs, moment: logged.moment }, history.mount_start(logged.written));
            if !mounts.contains(&mount)
                && past
                    .lead(logged, &mut walks, &mut traced)?
                    .is_some_and(|lead| !lead.superseded().0.is_empty())
            {
                mounts.insert(mount);
            }
        }
        Ok(mounts)
    }

    fn add_from_journal(
        &self,
        best: &mut BTreeMap<Identity, Box<Lead>>,
        carved: &mut Carved,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<(), Error<S::Error>> {
        let (fs, Some(history)) = (self.fs, &self.history) else { return Ok(()) };
        let (mut walks, mut traced) = past::guards(history, gaps);
        for (&identity, life) in &self.lives.all {
            if self.slot_of(identity)?.is_none() {
                continue;
            }
            carved.identify(identity, life.is_users_file);
            if let Some(logged) = &life.best {
                let past = Past { history, fs, moment: logged.moment };
                best.extend(
                    past.lead(logged, &mut walks, &mut traced)?.map(|lead| (identity, lead)),
                );
            }
        }
        Ok(())
    }

    fn add_from_tables(
        &self,
        best: &mut BTreeMap<Identity, Box<Lead>>,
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
                    // Boxed, so that each is freed as soon as it has become a lead.
                    remains.push((identity, Box::new(version), is_marked && !has_dtime));
                }
            }
        })?;
        let walks = &mut Walks::new(fs.geometry(), gaps);
        for (identity, version, is_open) in remains {
            // An inode that still has its data is the file's last state, whatever the journal has.
            // Linux too leaves inline data in an inode that it deletes.
            let is_last = version.is_intact() && (is_open || version.inode.storage.has_tree());
            // The journal last shows it empty but alive, so it was written again without the journal.
            let has_lived_on = version.deleted_at.is_some()
                && self
                    .lives
                    .all
                    .get(&identity)
                    .is_some_and(|life| life.released.is_some() && life.deleted.is_none());
            let rival = best.get(&identity).filter(|_| !is_last && !has_lived_on);
            let lead = if rival.is_some_and(|rival| rival.is_whole()) {
                None
            } else if version.has_data() {
                let evidence =
                    if is_open && version.is_intact() { Evidence::Orphan } else { Evidence::Slack };
                version.lead(evidence, &fs.source, &fs.superblock, walks)?
            } else {
                slack_lead(Inode::new(&fs.source, version.inode), walks)?
            };
            if let Some(mut lead) =
                lead.filter(|lead| rival.is_none_or(|old| old.map.mapped() < lead.map.mapped()))
            {
                lead.deleted_at = version.deleted_at;
                best.insert(identity, lead);
            }
        }
        Ok(())
    }

    /// `None` if the file is live.
    fn slot_of(&self, identity: Identity) -> Result<Option<SlotState>, Error<S::Error>> {
        Ok(match self.fs.inode(identity.number) {
            Ok(inode) if inode.generation() != identity.generation => Some(SlotState::GivenUp),
            Ok(inode) => (inode.parsed.life == Life::Deleted).then_some(SlotState::Open),
            Err(error) if error.is_from_source() => return Err(error),
            Err(Error::Damaged(_)) => Some(SlotState::Destroyed),
            Err(_) => Some(SlotState::GivenUp),
        })
    }
}
