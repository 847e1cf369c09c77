//! What the journal shows of each file.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::candidate::Identity;
use super::tables::is_users_file;
use crate::inode::{InodeSlot, ParsedInode, Storage};
use crate::journal::Moment;
use crate::layout::read_padded;
use crate::raw::Header;

/// What the journal shows of one file.
pub(super) struct Life {
    /// The first transaction that has a copy of its inode.
    pub first_seen: Moment,
    /// A time in seconds at which the file already existed.
    pub created_by: u32,
    pub is_users_file: bool,
    pub name: Option<Vec<u8>>,
    /// The newest copy of its inode that still leads to data.
    pub best: Option<Version>,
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

pub(super) fn take_inode(
    lives: &mut Lives,
    slot: &InodeSlot<'_>,
    inode: ParsedInode,
    moment: Moment,
) {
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
