//! Applies fast-commit records, in order, to the inodes that they refer to.

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::vec::Vec;

use super::groups::Groups;
use super::inode::EditedInode;
use super::scan::{Action, Change, FastRecord};
use crate::error::{Damage, Error, Fault, Structure, try_all};
use crate::inode::{FileKind, InodeSlot};
use crate::journal::draft::Draft;
use crate::source::Source;
use crate::volume::ROOT_INODE;

/// `EXT4_LINK_MAX`. Linux sets `i_links_count` to 1 in a directory with more links than this.
const MAX_LINKS: u16 = 65_000;

/// The in-memory state of every inode that a fast-commit record has referred to so far.
#[derive(Default)]
pub(super) struct EditedInodes {
    inodes: BTreeMap<u32, EditedInode>,
}

impl EditedInodes {
    /// Applies one fast-commit record, or skips it if it refers to a file that does not exist. That
    /// is normal for a file that was created and deleted between two fast commits. Linux skips most
    /// such records, and fails on the rest.
    ///
    /// `next_inode` is the on-disk inode from the next `EXT4_FC_TAG_INODE` record for the same
    /// file, if any. It is needed when a link record refers to an inode without links, such as one
    /// created with `O_TMPFILE`: only that later record shows that the file exists.
    pub fn play<S: Source>(
        &mut self,
        draft: &mut Draft<'_, S>,
        record: &FastRecord,
        next_inode: Option<&[u8]>,
    ) -> Result<(), Error<S::Error>> {
        let fs = draft.fs;
        try_all(record.inodes(), |number| {
            let is_ordinary =
                (fs.superblock.first_ordinary_inode..=fs.inode_count()).contains(&number);
            if let Entry::Vacant(place) = self.inodes.entry(number)
                && (is_ordinary || number == ROOT_INODE)
            {
                place.insert(EditedInode::read(fs, number)?);
            }
            Ok(())
        })?;
        let Some(file) = self.inodes.get_mut(&record.inode).filter(|_| record.inode != ROOT_INODE)
        else {
            return Ok(());
        };
        match &record.change {
            Change::Inode(bytes) => file.overwrite(bytes, &fs.superblock),
            Change::Extent(extent) => file.assign(extent.run()),
            Change::Hole(hole) => file.assign(*hole),
            Change::Name { action, directory, name } => {
                if file.links() == 0 {
                    let is_file = |bytes: &&[u8]| {
                        InodeSlot::new(bytes, record.inode, 0, &fs.superblock)
                            .kind()
                            .is_ok_and(|kind| kind != FileKind::Directory)
                    };
                    let Some(bytes) =
                        next_inode.filter(is_file).filter(|_| *action == Action::Link)
                    else {
                        return Ok(());
                    };
                    file.overwrite(bytes, &fs.superblock);
                    file.set_links(0);
                }
                return self.change_name(draft, *action, *directory, name, record.inode);
            }
        }
        Ok(())
    }

    fn change_name<S: Source>(
        &mut self,
        draft: &mut Draft<'_, S>,
        action: Action,
        parent: u32,
        name: &[u8],
        number: u32,
    ) -> Result<(), Error<S::Error>> {
        let Some(kind) = self.inodes.get(&number).map(|file| file.kind) else { return Ok(()) };
        let Some(directory) = self.inodes.get_mut(&parent) else { return Ok(()) };
        let Some(names) = directory.names() else { return Ok(()) };
        // An unlink takes effect if the name exists, even if its entry now points to another inode,
        // because Linux decrements the link count in that case too.
        let takes_effect = match action {
            Action::Create | Action::Link => names.add(draft, name, number, kind)?,
            Action::Unlink => names.remove(draft, name, number)?,
        };
        // A subdirectory's `..` counts as a link to its parent. No record mentions that link, so
        // adjust the parent's link count here.
        let is_directory = kind == FileKind::Directory;
        directory.set_links(match (directory.links(), action) {
            (links, _) if !takes_effect || !is_directory => links,
            (links @ 2..MAX_LINKS, Action::Create) => links + 1,
            (_, Action::Create) => 1,
            (links @ 3.., Action::Unlink) => links - 1,
            (links, _) => links,
        });

        let Some(file) = self.inodes.get_mut(&number) else { return Ok(()) };
        if action == Action::Create {
            file.set_parent(parent);
        }
        file.set_links(match action {
            _ if !takes_effect => file.links(),
            Action::Create => 1 + u16::from(is_directory),
            Action::Link => file.links().saturating_add(1),
            Action::Unlink if is_directory => 0,
            Action::Unlink => file.links().saturating_sub(1),
        });
        Ok(())
    }

    /// Writes every edited inode to `draft`, with its blocks and its bitmap bits. Errors are
    /// attributed to `structure`.
    pub fn write<S: Source>(
        self,
        draft: &mut Draft<'_, S>,
        structure: Structure,
    ) -> Result<(), Error<S::Error>> {
        let mut groups = Groups::new(draft, structure);
        // Mark file data as in use first, so that none of its blocks is allocated for metadata.
        groups.mark_runs(self.inodes.values().flat_map(EditedInode::new_runs))?;
        try_all(self.inodes.into_values(), |inode| inode.write(&mut groups))?;
        groups.finish()
    }
}

/// The complete fast commits of one transaction.
#[derive(Default)]
pub(crate) struct FastCommits {
    pub(super) sequence: u32,
    pub(super) count: u32,
    /// The records, each with the physical block that stores it.
    pub(super) records: Vec<(u64, FastRecord)>,
}

impl FastCommits {
    /// Applies the fast commits to `draft`, and returns their number. After an error, discard
    /// `draft`.
    pub fn apply<S: Source>(&self, draft: &mut Draft<'_, S>) -> Result<u32, Error<S::Error>> {
        let structure = Structure::FastCommit { sequence: self.sequence };
        let (fs, mut files) = (draft.fs, EditedInodes::default());
        let inodes =
            self.records.iter().enumerate().filter_map(|(index, (_, record))| {
                match &record.change {
                    Change::Inode(bytes) => Some(((record.inode, index), &bytes[..])),
                    _ => None,
                }
            });
        let inodes = BTreeMap::from_iter(inodes);
        let played = try_all(self.records.iter().enumerate(), |(index, (block, record))| {
            let verdict = record.check(&fs.superblock);
            verdict
                .map_err(|fault| Damage::new(structure, *block, fault).in_inode(record.inode))?;
            let next_inode = inodes.range((record.inode, index)..(record.inode, usize::MAX)).next();
            files.play(draft, record, next_inode.map(|(_, &bytes)| bytes))
        });
        match played.and_then(|()| files.write(draft, structure)) {
            Err(Error::Truncated { .. }) => {
                let what = "a block to modify: the block is beyond the end of the image";
                Err(Damage::new(structure, 0, Fault::Missing { what }).into())
            }
            written => written.map(|()| self.count),
        }
    }

    /// Returns the valid inode numbers that the records refer to, sorted and without duplicates.
    pub fn inodes(&self, inode_count: u32) -> Vec<u32> {
        let named = self.records.iter().flat_map(|(_, record)| record.inodes());
        let mut inodes: Vec<_> =
            named.filter(|number| (1..=inode_count).contains(number)).collect();
        inodes.sort_unstable();
        inodes.dedup();
        inodes
    }
}
