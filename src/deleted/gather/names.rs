//! The former names of files, from old copies of directories in the journal.

use alloc::vec::Vec;

use super::life::Lives;
use super::past::Past;
use crate::deleted::lead::Identity;
use crate::dir::entries_in;
use crate::error::Error;
use crate::inode::{FileKind, Inode, ParsedInode, Storage};
use crate::journal::{LoggedCopy, Moment};
use crate::source::{FullRead, Source};
use crate::volume::Superblock;

/// When and where the journal shows directory entries, in order of time.
#[derive(Default)]
pub(super) struct Names(Vec<(Moment, Listing)>);

enum Listing {
    Block(u64),
    Inline(ParsedInode),
}

impl Names {
    /// Notes a copy that looks like a directory block.
    pub fn note_block(&mut self, copy: &LoggedCopy, bytes: &[u8], superblock: &Superblock) {
        let is_directory = entries_in(bytes, superblock.geometry).all(|entry| {
            entry.is_ok_and(|entry| {
                entry.inode <= superblock.inode_count
                    && !entry.name.is_empty()
                    && !entry.name.iter().any(|byte| matches!(byte, b'/' | 0))
            })
        });
        self.0.extend(is_directory.then_some((copy.transaction, Listing::Block(copy.home))));
    }

    /// Notes a copy of an inode if it is a directory that holds its entries itself.
    pub fn note_inode(&mut self, inode: ParsedInode, moment: Moment) {
        if inode.kind == FileKind::Directory && inode.storage == Storage::Inline {
            self.0.push((moment, Listing::Inline(inode)));
        }
    }

    /// Gives each file the last name that led to it.
    pub fn give_to<'a, S: Source + 'a, J: Source<Error = S::Error> + 'a>(
        self,
        lives: &mut Lives,
        past_at: impl Fn(Moment) -> Past<'a, S, J>,
    ) -> Result<(), Error<S::Error>> {
        let mut holders: Vec<_> =
            lives.all.iter().map(|(id, life)| (*id, life.first_seen)).collect();
        holders.sort_unstable_by_key(|&(identity, since)| (identity.number, since));
        for (moment, listing) in self.0 {
            let past = past_at(moment);
            let time = past.history.commits.get(&moment).copied().unwrap_or(0);
            let outcome = listing.visit(&past, |number, name| {
                let life =
                    holder_at(&holders, number, moment).and_then(|id| lives.all.get_mut(&id));
                // Before the first copy of its inode, only the clock shows that the file existed.
                if let Some(life) = life
                    && (life.first_seen <= moment || u64::from(life.created_by) < time)
                {
                    life.name = Some(name.to_vec());
                }
            });
            outcome.or_else(|error| if error.is_from_source() { Err(error) } else { Ok(()) })?;
        }
        Ok(())
    }
}

impl Listing {
    /// Shows `visit` the inode number and the name in each entry.
    fn visit<S: Source, J: Source<Error = S::Error>>(
        self,
        past: &Past<'_, S, J>,
        mut visit: impl FnMut(u32, &[u8]),
    ) -> Result<(), Error<S::Error>> {
        let geometry = past.fs.geometry();
        match self {
            Self::Block(home) => {
                let bytes = FullRead::fetch(past, geometry.offset_of(home), geometry.block_len())?;
                let entries = entries_in(bytes.as_ref(), geometry).flatten();
                entries.for_each(|entry| visit(entry.inode, entry.name));
                Ok(())
            }
            Self::Inline(parsed) => Inode::new(past, parsed)
                .entries()?
                .try_for_each(|entry| entry.map(|entry| visit(entry.inode(), entry.name()))),
        }
    }
}

/// The file that had inode `number` at `moment`, or else the first that is known to have had it.
fn holder_at(holders: &[(Identity, Moment)], number: u32, moment: Moment) -> Option<Identity> {
    let (earlier, later) = holders
        .split_at(holders.partition_point(|&(id, since)| (id.number, since) <= (number, moment)));
    let nearest = earlier.last().into_iter().chain(later.first());
    nearest.map(|&(identity, _)| identity).find(|identity| identity.number == number)
}
