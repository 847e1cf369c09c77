//! What the journal's copies of inodes show of each file, and so when it had its blocks.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};

use super::inode::InodeVersion;
use super::tables::is_users_file;
use crate::deleted::lead::{Evidence, Identity, LONG_AGO, Lead, NOW, Period};
use crate::inode::{InodeSlot, ParsedInode};
use crate::journal::{History, Moment};
use crate::source::Source;

#[derive(Default)]
pub(super) struct FileHistories {
    pub all: BTreeMap<Identity, Box<FileHistory>>,
    /// The file that each inode number belongs to, so far.
    latest: BTreeMap<u32, Identity>,
}

pub(super) struct FileHistory {
    /// The first transaction that has a copy of its inode.
    pub first_seen: Moment,
    /// A time in seconds at which the file already existed.
    pub created_by: u32,
    pub is_users_file: bool,
    /// Its last name, and the directory that had that entry, if that is known.
    pub name: Option<(Box<[u8]>, Option<Identity>)>,
    /// The newest copy of its inode that is intact.
    pub best: Option<Logged>,
    /// Since when it has been without blocks, if it is.
    pub released: Option<Moment>,
    /// Since when it has a time of deletion.
    pub deleted: Option<Moment>,
}

/// One copy of an inode.
pub(super) struct Logged {
    pub version: InodeVersion,
    pub moment: Moment,
    /// Since when the file has had data without a break.
    pub filled: Moment,
    /// When its data may last have changed.
    pub written: Moment,
}

impl FileHistories {
    /// Copies must come in order of time.
    pub fn take_copy(&mut self, slot: &InodeSlot<'_>, inode: ParsedInode, moment: Moment) {
        let (identity, version) = (Identity::of(slot), InodeVersion::new(slot, inode));
        let earlier = self.latest.insert(identity.number, identity).filter(|&at| at != identity);
        if let Some(earlier) = earlier.and_then(|earlier| self.all.get_mut(&earlier)) {
            earlier.released.get_or_insert(moment);
        }
        let life = self.all.entry(identity).or_insert_with(|| {
            let times = [slot.extra().crtime.get(), slot.raw.ctime.get()];
            Box::new(FileHistory {
                first_seen: moment,
                created_by: times.into_iter().find(|&time| time != 0).unwrap_or(u32::MAX),
                is_users_file: is_users_file(slot),
                name: None,
                best: None,
                released: None,
                deleted: None,
            })
        });
        let is_deleted = version.deleted_at.is_some() && slot.raw.links_count == 0;
        life.deleted = is_deleted.then(|| life.deleted.unwrap_or(moment));
        // Tools such as debugfs leave the pointers in an inode that they delete.
        if !version.has_data() || is_deleted {
            life.released.get_or_insert(moment);
            return;
        }
        let was_empty = life.released.take().is_some();
        if life.is_users_file && version.is_intact() {
            let before = life.best.as_ref().filter(|_| !was_empty);
            // Removing the last name changes `i_ctime`, but no data.
            let same = before.filter(|old| {
                let is_unlinked = old.version.inode.life != inode.life;
                (old.version.changed == version.changed || is_unlinked)
                    && (old.version.inode.size, old.version.inode.i_block())
                        == (inode.size, inode.i_block())
            });
            let (filled, written) =
                (before.map_or(moment, |old| old.filled), same.map_or(moment, |old| old.written));
            life.best = Some(Logged { version, moment, filled, written });
        }
    }
}

/// `logging_mounts` has the start of each mount that has logged file data.
pub(super) fn date<J: Source>(
    lead: &mut Lead,
    life: Option<&FileHistory>,
    history: Option<&History<'_, J>>,
    logging_mounts: &BTreeSet<Moment>,
) {
    let logged = life.and_then(|life| life.best.as_ref());
    let last_seen = logged.map_or(LONG_AGO, |logged| logged.moment);
    lead.period = match (lead.evidence, lead.deleted_at, history) {
        (Evidence::Orphan, ..) => Period { held: NOW, latest: NOW, released: NOW },
        // The file may have been written or deleted without the journal, so the clock counts too.
        (_, Some(time), Some(history)) => {
            let deleted = life.and_then(|life| life.deleted);
            let latest = history.moment_at(time.into()).max(last_seen);
            let latest = latest.min(deleted.unwrap_or(NOW).saturating_sub(1));
            // Only an inode that has kept its size has a map that is sure to be the last.
            let held = if lead.size.is_some() { last_seen } else { LONG_AGO };
            Period { held, latest, released: deleted.unwrap_or(latest + 1) }
        }
        _ => {
            let released = life.and_then(|life| life.released).unwrap_or(NOW);
            Period { latest: last_seen, released, ..lead.period }
        }
    };
    if let (Evidence::Journal, Some(history), Some(logged)) = (lead.evidence, history, logged) {
        let mount = history.mount_start(logged.written);
        let may_lack_data = logged.filled.max(mount) < history.complete_since
            || Some(lead.period.released) <= history.unwritten_until
                && !lead.map.written().all(|blocks| lead.superseded().covers(&blocks));
        lead.has_gap =
            last_seen < history.complete_since || may_lack_data && logging_mounts.contains(&mount);
    }
}
