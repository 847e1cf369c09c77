//! Recovers the names of deleted files from old directory blocks in the journal.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use super::file_history::FileHistories;
use super::past::{Past, guards};
use super::walk::Walks;
use crate::deleted::evidence::Identity;
use crate::deleted::gaps::Gaps;
use crate::dir::{entries_in, is_dots};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::inode::{FileKind, Inode, Life, ParsedInode, Storage};
use crate::journal::{History, LoggedCopy, Moment};
use crate::source::{FullRead, Source};
use crate::volume::Superblock;

/// The journalled directory blocks and directory inodes, in transaction order.
#[derive(Default)]
pub(super) struct Names(Vec<(Moment, DirectoryCopy)>);

enum DirectoryCopy {
    Block(u64),
    Directory(Box<ParsedInode>),
}

impl Names {
    /// Records a journalled block if it parses as a directory block.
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

    /// Records a journalled inode if it is a directory.
    pub fn note_inode(&mut self, inode: ParsedInode, moment: Moment) {
        if inode.kind == FileKind::Directory {
            self.0.push((moment, DirectoryCopy::Directory(inode.into())));
        }
    }

    /// Stores in each file's history the last name that referred to it, and the directory of that
    /// name.
    pub fn assign_to<S: Source, J: Source<Error = S::Error>>(
        self,
        histories: &mut FileHistories,
        history: &History<'_, J>,
        fs: &Filesystem<S>,
    ) -> Result<(), Error<S::Error>> {
        let mut holders: Vec<_> =
            histories.all.iter().map(|(id, file_history)| (*id, file_history.first_seen)).collect();
        holders.sort_unstable_by_key(|&(identity, since)| (identity.number, since));
        // Of the two limits on repeated reads that `guards` returns, use the larger for tree nodes,
        // since a large directory's tree is walked again for each transaction that changes it.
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
                    let file_history = holder_at(&holders, number, moment)
                        .and_then(|id| histories.all.get_mut(&id));
                    // An entry that is older than the first journalled copy of the inode may refer to
                    // an earlier file with the same inode number. Accept it only if this file's
                    // timestamp shows that it existed before the entry's transaction was committed.
                    if let Some(file_history) = file_history.filter(|_| !is_dots(name))
                        && (file_history.first_seen <= moment
                            || u64::from(file_history.created_by) < time)
                    {
                        // If this block's directory is unknown, keep the one found earlier for the
                        // same name.
                        let earlier =
                            file_history.name.take().filter(|(earlier, _)| **earlier == *name);
                        file_history.name =
                            Some((name.into(), directory.or(earlier.and_then(|it| it.1))));
                    }
                });
                outcome
                    .or_else(|error| if error.is_from_source() { Err(error) } else { Ok(()) })?;
            }
        }
        Ok(())
    }
}

/// Finds the directory that owns each directory block in `listings`, which holds the directory blocks
/// and inodes of one transaction. Linux updates a directory's timestamps along with its entries, so
/// the owner's inode is in the same transaction.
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
    /// Calls `visit` with the inode number and the name of each directory entry.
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

/// Returns the file that used inode `number` at `moment`, or else the first file known to have used
/// it.
fn holder_at(holders: &[(Identity, Moment)], number: u32, moment: Moment) -> Option<Identity> {
    let (earlier, later) = holders
        .split_at(holders.partition_point(|&(id, since)| (id.number, since) <= (number, moment)));
    let nearest = earlier.last().into_iter().chain(later.first());
    nearest.map(|&(identity, _)| identity).find(|identity| identity.number == number)
}
