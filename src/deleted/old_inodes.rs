//! Files that old copies of their inodes in the journal describe.

use alloc::vec::Vec;

use super::candidate::Candidate;
use super::gaps::Gaps;
use super::life::{Lives, take_inode};
use super::names::Names;
use super::past::Past;
use super::tables::InodeTables;
use super::walk::Walks;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::journal::{History, Log};
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;

pub(super) fn search<S: Source, J: Source<Error = S::Error>>(
    fs: &Filesystem<S>,
    log: &Log,
    journal_device: &J,
    tables: &InodeTables<'_>,
    gaps: &mut Gaps<S::Error>,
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
    // Each copy of a block may be another file's node. Its data may have been many files'.
    let copies = history.copy_count() as u64;
    let mut walks = Walks { repeats: RepeatGuard::allowing(copies), gaps };
    let mut traced = RepeatGuard::allowing(copies.saturating_mul(64));
    for (identity, life) in lives {
        match fs.inode(identity.number) {
            Ok(inode) if inode.generation() == identity.generation => continue,
            Err(error) if error.is_from_source() => return Err(error),
            _ => {}
        }
        if let Some(version) = &life.best {
            let past = past_at(version.moment);
            if let Some(mut candidate) = past.recover(version, &mut walks)? {
                past.trace_data(&mut candidate, life.first_seen, &mut traced);
                candidates.push(Candidate { identity: Some(identity), ..candidate });
            }
        }
        gone.insert(identity, life);
    }
    Ok((candidates, gone))
}
