//! Files that old copies of their inodes in the journal describe.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::candidate::{Candidate, Identity};
use super::names::Names;
use super::past::Past;
use super::tables::{InodeTables, is_users_file};
use super::walk::Walks;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::inode::{InodeSlot, ParsedInode, Storage};
use crate::journal::{History, Log, Moment};
use crate::layout::read_padded;
use crate::raw::Header;
use crate::source::Source;

/// What the journal shows of one file.
pub(super) struct Life {
    /// The first transaction that has a copy of its inode.
    pub first_seen: Moment,
    /// A time in seconds at which the file already existed.
    pub created_by: u32,
    pub is_users_file: bool,
    pub name: Option<Vec<u8>>,
    /// The newest copy of its inode that still leads to data.
    best: Option<Version>,
}

/// One copy of an inode.
pub(super) struct Version {
    pub moment: Moment,
    pub inode: ParsedInode,
    /// `i_blocks`
    pub sectors: u64,
}

/// Every file that the journal shows and that is not live.
pub(super) type Lives = BTreeMap<Identity, Life>;

pub(super) fn search<S: Source, J: Source<Error = S::Error>>(
    fs: &Filesystem<S>,
    log: &Log,
    journal_device: &J,
    tables: &InodeTables<'_>,
    walks: &Walks,
) -> Result<(Vec<Candidate>, Lives), Error<S::Error>> {
    let (mut lives, mut names) = (Lives::new(), Names::default());
    let history =
        History::read(log, journal_device, |copy, bytes| match tables.slots(copy.home, bytes) {
            Some(slots) => {
                for slot in slots.filter(|slot| slot.raw.mode != 0) {
                    let Ok(inode) = slot.verify() else { continue };
                    take_inode(&mut lives, &slot, inode, copy.transaction);
                    names.note_inode(inode, copy.transaction);
                }
            }
            None => names.note_block(copy, bytes, &fs.superblock),
        })?;
    let past_at = |moment| Past { history: &history, journal_device, fs, moment };
    // Live files are still in `lives` here. If one has reused an inode number, its name must not go
    // to the deleted file that had the number before.
    names.give_to(&mut lives, past_at)?;

    let (mut candidates, mut gone) = (Vec::new(), Lives::new());
    let mut allowance = history.copy_count().saturating_mul(64);
    for (identity, life) in lives {
        match fs.inode(identity.number) {
            Ok(inode) if inode.generation() == identity.generation => continue,
            Err(error) if error.is_from_source() => return Err(error),
            _ => {}
        }
        if let Some(version) = &life.best {
            let past = past_at(version.moment);
            if let Some(mut candidate) = past.recover(version, walks)? {
                past.trace_data(&mut candidate, life.first_seen, &mut allowance);
                candidates.push(Candidate { identity: Some(identity), ..candidate });
            }
        }
        gone.insert(identity, life);
    }
    Ok((candidates, gone))
}

fn take_inode(lives: &mut Lives, slot: &InodeSlot<'_>, inode: ParsedInode, moment: Moment) {
    let life = lives.entry(Identity::of(slot)).or_insert_with(|| {
        let times = [slot.extra().crtime.get(), slot.raw.ctime.get()];
        Life {
            first_seen: moment,
            created_by: times.into_iter().find(|&time| time != 0).unwrap_or(u32::MAX),
            is_users_file: is_users_file(slot),
            name: None,
            best: None,
        }
    });
    life.first_seen = life.first_seen.min(moment);
    // Deleting a large file takes several transactions, and the first sets the size to 0.
    let is_being_deleted = slot.raw.links_count == 0 && inode.size == 0;
    let has_data = match inode.storage {
        Storage::Extents => read_padded::<Header>(inode.i_block()).entry_count() > 0,
        Storage::Indirect => inode.i_block().iter().any(|&byte| byte != 0),
        _ => inode.size > 0,
    };
    let is_newest = life.best.as_ref().is_none_or(|best| best.moment <= moment);
    if life.is_users_file && has_data && !is_being_deleted && is_newest {
        life.best = Some(Version { moment, inode, sectors: slot.sector_count() });
    }
}
