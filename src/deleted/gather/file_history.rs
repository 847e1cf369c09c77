//! Builds each file's history from the journalled copies of its inode, to tell when it owned its
//! blocks.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};

use super::inode::InodeVersion;
use super::tables::is_users_file;
use crate::deleted::evidence::{Evidence, FileEvidence, Identity, LONG_AGO, NOW, Period};
use crate::inode::{InodeSlot, ParsedInode};
use crate::journal::{History, Moment};
use crate::source::Source;

#[derive(Default)]
pub(super) struct FileHistories {
    pub all: BTreeMap<Identity, Box<FileHistory>>,
    /// For each inode number, the file that has used it most recently in the transactions read so
    /// far.
    latest: BTreeMap<u32, Identity>,
}

pub(super) struct FileHistory {
    /// The first transaction that holds a copy of the file's inode.
    pub first_seen: Moment,
    /// A time in seconds at which the file already existed.
    pub created_by: u32,
    pub is_users_file: bool,
    /// The file's last name, and the directory that held that entry, if known.
    pub name: Option<(Box<[u8]>, Option<Identity>)>,
    /// The newest journalled copy of the inode that still maps the file's data.
    pub best: Option<JournalledInode>,
    /// The transaction since which the file has had no blocks, or `None` if it still has some.
    pub released: Option<Moment>,
    /// The transaction since which the inode has been unlinked with a deletion time in `i_dtime`,
    /// if any.
    pub deleted: Option<Moment>,
}

/// One copy of an inode in the journal. `moment` is the transaction that holds the copy; `filled` and
/// `written` tell when the data that it maps was written.
pub(super) struct JournalledInode {
    pub version: InodeVersion,
    pub moment: Moment,
    /// The transaction since which the file has continuously had data.
    pub filled: Moment,
    /// The last transaction in which the file's data may have changed.
    pub written: Moment,
}

impl FileHistories {
    /// Adds a journalled copy of an inode to its file's history. Copies must be added in
    /// transaction order.
    pub fn add_copy(&mut self, slot: &InodeSlot<'_>, inode: ParsedInode, moment: Moment) {
        let (identity, version) = (Identity::of(slot), InodeVersion::new(slot, inode));
        let earlier = self.latest.insert(identity.number, identity).filter(|&at| at != identity);
        if let Some(earlier) = earlier.and_then(|earlier| self.all.get_mut(&earlier)) {
            earlier.released.get_or_insert(moment);
        }
        let file_history = self.all.entry(identity).or_insert_with(|| {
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
        file_history.deleted = is_deleted.then(|| file_history.deleted.unwrap_or(moment));
        // A deleted inode has released its blocks even if it still points to them, as it does after a
        // tool such as `debugfs` deletes it.
        if !version.has_data() || is_deleted {
            file_history.released.get_or_insert(moment);
            return;
        }
        let was_empty = file_history.released.take().is_some();
        if file_history.is_users_file && version.is_intact() {
            let before = file_history.best.as_ref().filter(|_| !was_empty);
            // `same` is the previous copy, if the data has not changed since. A new `i_ctime` counts
            // as a change, unless the last name was unlinked, which also updates `i_ctime`.
            let same = before.filter(|old| {
                let is_unlinked = old.version.inode.life != inode.life;
                (old.version.changed == version.changed || is_unlinked)
                    && (old.version.inode.size, old.version.inode.i_block())
                        == (inode.size, inode.i_block())
            });
            let (filled, written) =
                (before.map_or(moment, |old| old.filled), same.map_or(moment, |old| old.written));
            file_history.best = Some(JournalledInode { version, moment, filled, written });
        }
    }
}

/// Sets the `period` in which `file` owned its blocks, and its `has_journal_gap`. `logging_mounts`
/// holds the first transaction of each mount that journalled file data.
pub(super) fn set_period<J: Source>(
    file: &mut FileEvidence,
    file_history: Option<&FileHistory>,
    history: Option<&History<'_, J>>,
    logging_mounts: &BTreeSet<Moment>,
) {
    let logged = file_history.and_then(|file_history| file_history.best.as_ref());
    let last_seen = logged.map_or(LONG_AGO, |logged| logged.moment);
    file.period = match (file.evidence, file.deleted_at, history) {
        (Evidence::Orphan, ..) => Period { held: NOW, latest: NOW, released: NOW },
        // The file may have been written or deleted without the journal recording it. So also convert
        // `i_dtime` to a transaction, by comparing it with the commit times.
        (_, Some(time), Some(history)) => {
            let deleted = file_history.and_then(|file_history| file_history.deleted);
            let latest = history.moment_at(time.into()).max(last_seen);
            let latest = latest.min(deleted.unwrap_or(NOW).saturating_sub(1));
            // Only an inode that kept its `i_size` is certain to give the file's final map. Otherwise
            // it is unknown when the file last owned all these blocks.
            let held = if file.size.is_some() { last_seen } else { LONG_AGO };
            Period { held, latest, released: deleted.unwrap_or(latest + 1) }
        }
        _ => {
            let released =
                file_history.and_then(|file_history| file_history.released).unwrap_or(NOW);
            Period { latest: last_seen, released, ..file.period }
        }
    };
    if let (Evidence::Journal, Some(history), Some(logged)) = (file.evidence, history, logged) {
        let mount = history.mount_start(logged.written);
        let may_lack_data = logged.filled.max(mount) < history.complete_since
            || Some(file.period.released) <= history.unwritten_until
                && !file.map.written().all(|blocks| file.superseded().covers(&blocks));
        file.has_journal_gap =
            last_seen < history.complete_since || may_lack_data && logging_mounts.contains(&mount);
    }
}
