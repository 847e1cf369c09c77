//! The first step: turning each kind of evidence into leads, and keeping the best for each file.

mod assemble;
mod carve;
mod carved;
mod inode;
mod life;
mod names;
mod past;
mod seed;
mod slack;
mod tables;
mod walk;

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use self::carve::Carver;
use self::carved::Carved;
use self::inode::Version;
use self::life::Lives;
use self::names::Names;
use self::past::Past;
use self::tables::{InodeTables, is_users_file};
use self::walk::Walks;
use super::gaps::Gaps;
use super::lead::{Contents, Evidence, Identity, LONG_AGO, Lead, NOW, Period, Slot};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::geometry::Geometry;
use crate::inode::{Inode, Life};
use crate::journal::{History, Log};
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;

/// Is told how many blocks have been read while carving.
pub(super) type Progress<'a> = &'a mut dyn FnMut(u64);

pub(super) fn without_superblock<S: Source>(
    source: &S,
    geometry: Geometry,
    progress: Progress<'_>,
    gaps: &mut Gaps<S::Error>,
) -> Result<Vec<Lead>, Error<S::Error>> {
    let carver = Carver { geometry, has_checksums: None, skipped: Default::default() };
    let carved = Carved::new(carver.run(source, gaps, progress)?, None);
    carved.merge_with(BTreeMap::new(), source, &mut Walks::new(geometry, gaps))
}

pub(super) struct Gatherer<'a, S, J> {
    fs: &'a Filesystem<S>,
    log: Option<&'a Log>,
    tables: InodeTables<'a>,
    pub history: Option<History<'a, J>>,
    lives: Lives,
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
        let (mut lives, mut names) = (Lives::default(), Names::default());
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
            names.give_to(&mut lives, |moment| Past { history, fs, moment })?;
        }
        Ok(Self { fs, log, tables, history, lives })
    }

    /// Carves only if there is a `progress` to tell.
    pub fn leads(
        &self,
        progress: Option<Progress<'_>>,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<Vec<Lead>, Error<S::Error>> {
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
        let logs_data = leads.iter().any(|lead| matches!(lead.contents, Contents::Journalled(_)));
        leads.iter_mut().try_for_each(|lead| self.complete(lead, logs_data))?;
        Ok(leads)
    }

    fn add_from_journal(
        &self,
        best: &mut BTreeMap<Identity, Lead>,
        carved: &mut Carved,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<(), Error<S::Error>> {
        let (fs, Some(history)) = (self.fs, &self.history) else { return Ok(()) };
        // Each copy of a block may be another file's node. Its data may have been many files'.
        let copies = history.copies_of(0..u64::MAX).len() as u64;
        let mut walks =
            Walks { repeats: RepeatGuard::allowing(copies), ..Walks::new(fs.geometry(), gaps) };
        let mut traced = RepeatGuard::allowing(copies.saturating_mul(64));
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
        best: &mut BTreeMap<Identity, Lead>,
        carved: &mut Carved,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<(), Error<S::Error>> {
        let (fs, mut remains) = (self.fs, Vec::new());
        self.tables.scan(&fs.source, gaps, |slot, is_marked| {
            let identity = Identity::of(slot);
            let is_deleted_file = slot.raw.links_count == 0 && is_users_file(slot);
            if (is_deleted_file || carved.seed_of(identity).is_some())
                && let Ok(inode) = slot.verify()
            {
                carved.identify(identity, is_deleted_file);
                let version = Version::new(slot, inode);
                if is_deleted_file && (version.has_data() || slack::has_remains(&inode)) {
                    remains.push((identity, version, is_marked));
                }
            }
        })?;
        let walks = &mut Walks::new(fs.geometry(), gaps);
        for (identity, version, is_marked) in remains {
            let logged = self.lives.all.get(&identity).and_then(|life| life.best.as_ref());
            // An inode that still has its data is the file's last state, whatever the journal has.
            let is_newer = version.is_intact()
                && (is_marked || logged.is_none_or(|logged| !logged.version.has_map_of(&version)));
            let rival = best.get(&identity).filter(|_| !is_newer);
            if rival.is_some_and(Lead::is_whole) {
                continue;
            }
            let lead = if version.has_data() {
                let (evidence, held) = if is_marked && is_newer {
                    (Evidence::Orphan, NOW)
                } else {
                    (Evidence::Slack, LONG_AGO)
                };
                // Linux empties the inodes that it deletes, so the journal does not date this one.
                let period = Period { held, latest: NOW, released: NOW };
                let lead = version.lead(evidence, &fs.source, &fs.superblock, walks)?;
                lead.map(|lead| Lead { period, ..lead })
            } else {
                slack::lead(Inode { source: &fs.source, parsed: version.inode }, walks)?
            };
            if let Some(lead) =
                lead.filter(|lead| rival.is_none_or(|old| old.map.mapped() < lead.map.mapped()))
            {
                best.insert(identity, lead);
            }
        }
        Ok(())
    }

    /// `None` if the file is live.
    fn slot_of(&self, identity: Identity) -> Result<Option<Slot>, Error<S::Error>> {
        Ok(match self.fs.inode(identity.number) {
            Ok(inode) if inode.generation() != identity.generation => Some(Slot::GivenUp),
            Ok(inode) => (inode.parsed.life == Life::Deleted).then_some(Slot::Open),
            Err(error) if error.is_from_source() => return Err(error),
            Err(Error::Damaged(_)) => Some(Slot::Destroyed),
            Err(_) => Some(Slot::GivenUp),
        })
    }

    /// Adds what is known of a file, whichever evidence gave its map.
    fn complete(&self, lead: &mut Lead, logs_data: bool) -> Result<(), Error<S::Error>> {
        let Some(identity) = lead.identity else { return Ok(()) };
        lead.slot = self.slot_of(identity)?.unwrap_or(Slot::GivenUp);
        let life = self.lives.all.get(&identity);
        // An encrypted file's name is ciphertext.
        if !matches!(lead.contents, Contents::Encrypted) {
            lead.name = life.and_then(|life| life.name.clone());
        }
        if lead.period.latest != NOW {
            let unlogged = if lead.slot == Slot::GivenUp { LONG_AGO } else { NOW };
            lead.period.released = life.map_or(unlogged, |life| life.released.unwrap_or(NOW));
            lead.period.latest =
                life.and_then(|life| Some(life.best.as_ref()?.moment)).unwrap_or(LONG_AGO);
        }
        if let Some(history) = self.history.as_ref().filter(|_| lead.evidence == Evidence::Journal)
        {
            lead.has_gap = lead.period.held < history.complete_since
                || logs_data && Some(lead.period.released) <= history.unwritten_until;
        }
        Ok(())
    }
}
