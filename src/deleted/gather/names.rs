//! The former names of files, from old copies of directories in the journal.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use super::life::FileHistories;
use super::past::{Past, guards};
use super::walk::Walks;
use crate::deleted::gaps::Gaps;
use crate::deleted::lead::Identity;
use crate::dir::{entries_in, is_dots};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::inode::{FileKind, Inode, Life, ParsedInode, Storage};
use crate::journal::{History, LoggedCopy, Moment};
use crate::source::{FullRead, Source};
use crate::volume::Superblock;

/// The copies of directories' blocks and inodes in the journal, in order of time.
#[derive(Default)]
pub(super) struct Names(Vec<(Moment, DirectoryCopy)>);

enum DirectoryCopy {
    Block(u64),
    Directory(Box<ParsedInode>),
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
        self.0.extend(is_directory.then_some((copy.transaction, DirectoryCopy::Block(copy.home))));
    }

    /// Notes a copy of an inode if it is a directory.
    pub fn note_inode(&mut self, inode: ParsedInode, moment: Moment) {
        if inode.kind == FileKind::Directory {
            self.0.push((moment, DirectoryCopy::Directory(inode.into())));
        }
    }

    /// Gives each file the last name that led to it, with that name's directory.
    pub fn give_to<S: Source, J: Source<Error = S::Error>>(
        self,
        lives: &mut FileHistories,
        history: &History<'_, J>,
        fs: &Filesystem<S>,
    ) -> Result<(), Error<S::Error>> {
        let mut holders: Vec<_> =
            lives.all.iter().map(|(id, life)| (*id, life.first_seen)).collect();
        holders.sort_unstable_by_key(|&(identity, since)| (identity.number, since));
        // A large directory is walked again for each transaction that changes it.
        let gaps = &mut Gaps(Vec::new());
        let (walks, repeats) = guards(history, gaps);
        let mut walks = Walks { repeats, ..walks };
        for listings in self.0.chunk_by(|a, b| a.0 == b.0) {
            let (moment, past) = (listings[0].0, Past { history, fs, moment: listings[0].0 });
            let time = history.commits.get(&moment).copied().unwrap_or(0);
            let directories = directories_of_blocks(listings, &past, &mut walks)?;
            for (_, listing) in listings {
                let directory = match listing {
                    DirectoryCopy::Block(home) => directories.get(home).copied(),
                    DirectoryCopy::Directory(inode) => Some(identity_of(inode)),
                };
                let outcome = listing.visit(&past, |number, name| {
                    let life =
                        holder_at(&holders, number, moment).and_then(|id| lives.all.get_mut(&id));
                    // Before the first copy of its inode, only the clock shows that the file existed.
                    if let Some(life) = life.filter(|_| !is_dots(name))
                        && (life.first_seen <= moment || u64::from(life.created_by) < time)
                    {
                        // A copy whose directory is not known does not erase what an earlier one showed.
                        let earlier = life.name.take().filter(|(earlier, _)| **earlier == *name);
                        life.name = Some((name.into(), directory.or(earlier.and_then(|it| it.1))));
                    }
                });
                outcome
                    .or_else(|error| if error.is_from_source() { Err(error) } else { Ok(()) })?;
            }
        }
        Ok(())
    }
}

/// The directory of each block among the `listings` of one transaction. Linux changes a directory's times
/// with its entries, so its inode is in the same transaction.
fn directories_of_blocks<S: Source, J: Source<Error = S::Error>>(
    listings: &[(Moment, DirectoryCopy)],
    past: &Past<'_, S, J>,
    walks: &mut Walks<'_, S::Error>,
) -> Result<BTreeMap<u64, Identity>, Error<S::Error>> {
    let homes = listings.iter().filter_map(|(_, listing)| match listing {
        DirectoryCopy::Block(home) => Some(*home),
        DirectoryCopy::Directory(_) => None,
    });
    let (mut unclaimed, mut claimed) = (BTreeSet::from_iter(homes), BTreeMap::new());
    for (_, listing) in listings {
        if let DirectoryCopy::Directory(inode) = listing
            && inode.life != Life::Deleted
            && !unclaimed.is_empty()
            && let Ok(tree) = Inode::new(past, **inode).tree()
        {
            for blocks in walks.tree(tree)?.data() {
                while let Some(&home) = unclaimed.range(blocks.clone()).next() {
                    unclaimed.remove(&home);
                    claimed.insert(home, identity_of(inode));
                }
            }
        }
    }
    Ok(claimed)
}

fn identity_of(inode: &ParsedInode) -> Identity {
    Identity { number: inode.number, generation: inode.generation() }
}

impl DirectoryCopy {
    /// Shows `visit` the inode number and the name in each entry.
    fn visit<S: Source, J: Source<Error = S::Error>>(
        &self,
        past: &Past<'_, S, J>,
        mut visit: impl FnMut(u32, &[u8]),
    ) -> Result<(), Error<S::Error>> {
        let geometry = past.fs.geometry();
        match self {
            Self::Block(home) => {
                let bytes = FullRead::fetch(past, geometry.offset_of(*home), geometry.block_len())?;
                let entries = entries_in(bytes.as_ref(), geometry).flatten();
                entries.for_each(|entry| visit(entry.inode, entry.name));
                Ok(())
            }
            Self::Directory(parsed) if parsed.storage != Storage::Inline => Ok(()),
            Self::Directory(parsed) => Inode::new(past, **parsed)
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
