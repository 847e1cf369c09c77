//! One inode that fast commits change.

use alloc::vec::Vec;

use super::directory::EditedDirectory;
use super::groups::Groups;
use super::tree::{RunMap, edit_tree};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::inode::raw::{InodeFlags, RawInode};
use crate::inode::{FileKind, InodeSlot, ParsedInode, Storage};
use crate::layout::{edit_padded, read_padded};
use crate::run::Run;
use crate::source::{FullRead, Source};
use crate::volume::{Group, Superblock};

pub(super) struct EditedInode {
    number: u32,
    pub kind: FileKind,
    group: Group,
    bytes: Vec<u8>,
    /// The file as of the last full commit, unless the number was free or has been reused since.
    stored: Option<ParsedInode>,
    had_links: bool,
    /// `i_blocks` of the stored file, in sectors.
    stored_sectors: u64,
    runs: RunMap,
    names: Option<EditedDirectory>,
}

impl EditedInode {
    pub fn read<S: Source>(fs: &Filesystem<S>, number: u32) -> Result<Self, Error<S::Error>> {
        let superblock = &fs.superblock;
        let group =
            Group::read(&fs.source, superblock, (number - 1) / superblock.inodes_per_group)?;
        let (stored, bytes) = match fs.inode(number) {
            Ok(inode) => {
                let bytes = FullRead::fetch(&fs.source, inode.parsed.offset, superblock.inode_len)?;
                (Some(inode.parsed), bytes.as_ref().to_vec())
            }
            Err(Error::Request(_)) => (None, alloc::vec![0; superblock.inode_len]),
            Err(error) => return Err(error),
        };
        let kind = stored.map_or(FileKind::Regular, |stored| stored.kind);
        let slot = InodeSlot::new(&bytes, number, 0, superblock);
        let (had_links, stored_sectors) = (slot.raw.links_count != 0, slot.sector_count());
        Ok(Self {
            number,
            kind,
            group,
            bytes,
            stored,
            had_links,
            stored_sectors,
            runs: RunMap::default(),
            names: None,
        })
    }

    fn raw(&self) -> RawInode {
        read_padded(&self.bytes)
    }

    /// The file is written only if this is above 0 in the end.
    pub fn links(&self) -> u16 {
        self.raw().links_count.get()
    }

    pub fn set_links(&mut self, links: u16) {
        edit_padded(&mut self.bytes, |raw: &mut RawInode| raw.links_count.set(links));
    }

    /// Takes the bytes of a record that has been checked.
    pub fn overwrite(&mut self, bytes: &[u8], superblock: &Superblock) {
        let new = InodeSlot::new(bytes, self.number, 0, superblock);
        let Some(kind) = new.kind().ok() else {
            return self.set_links(0);
        };
        // Another generation means another file, except that without checksums the ioctl
        // `EXT4_IOC_SETVERSION` can change it.
        let may_change_generation = self.links() > 0 && superblock.seed.is_none();
        if kind != self.kind
            || new.raw.generation != self.raw().generation && !may_change_generation
        {
            (self.kind, self.stored, self.names) = (kind, None, None);
            (self.runs, self.stored_sectors) = (RunMap::default(), 0);
            self.bytes.fill(0);
        }
        self.bytes.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
    }

    pub fn assign(&mut self, run: Run) {
        // A directory's blocks follow from its names, since their contents are not recorded.
        let is_free = self.raw().mode == 0;
        if self.kind != FileKind::Directory && !is_free {
            self.runs.assign(run);
        }
    }

    /// Says where the `..` of a new directory leads.
    pub fn set_parent(&mut self, parent: u32) {
        self.names().into_iter().for_each(|names| names.parent = parent);
    }

    /// `None` unless it is a directory that exists.
    pub fn names(&mut self) -> Option<&mut EditedDirectory> {
        let flags = InodeFlags(self.raw().flags.get());
        (self.kind == FileKind::Directory && self.links() > 0).then(|| {
            self.names.get_or_insert_with(|| EditedDirectory::new(self.number, flags, self.stored))
        })
    }

    pub fn new_runs(&self) -> impl Iterator<Item = Run> {
        (self.links() > 0).then(|| self.runs.iter()).into_iter().flatten()
    }

    pub fn write<S: Source>(
        mut self,
        groups: &mut Groups<'_, '_, S>,
    ) -> Result<(), Error<S::Error>> {
        let (superblock, mut raw) = (&groups.draft.fs.superblock, self.raw());
        if self.links() == 0 && !self.had_links {
            return Ok(());
        }
        let index = (self.number - 1) % superblock.inodes_per_group;
        let offset = self.group.inode_offset(superblock, index);
        if self.links() == 0 {
            raw.dtime = raw.ctime;
        } else {
            self.write_blocks(&mut raw, offset, groups)?;
        }
        groups.mark_inode(&self.group, index, self.links() > 0)?;
        edit_padded(&mut self.bytes, |old| *old = raw);
        groups
            .draft
            .write(offset, &InodeSlot::new(&self.bytes, self.number, offset, superblock).sealed())
    }

    /// Writes the directory's blocks and the tree's nodes, and makes `raw` describe them.
    fn write_blocks<S: Source>(
        &mut self,
        raw: &mut RawInode,
        offset: u64,
        groups: &mut Groups<'_, '_, S>,
    ) -> Result<(), Error<S::Error>> {
        let (superblock, number, generation) =
            (&groups.draft.fs.superblock, self.number, raw.generation.get());
        let seed = superblock.seed.map(|seed| seed.for_inode(number, generation));
        let (mut flags, taken_before) = (InodeFlags(raw.flags.get()), groups.clusters_taken);
        if let Some(names) = self.names() {
            let listing = names.write(groups, seed)?;
            flags = flags
                .with(InodeFlags::INLINE_DATA, false)
                .with(InodeFlags::HASHED, listing.has_index);
            raw.size_lo.set(listing.size as u32);
            raw.size_hi.set((listing.size >> 32) as u32);
            self.runs = listing.new_runs;
        } else {
            // An inline file, a short link or a device has no tree, and keeps the record's `i_block`.
            let slot = InodeSlot::new(&self.bytes, number, offset, superblock);
            if !slot.parse_fields().is_ok_and(|(_, _, storage)| storage.has_tree()) {
                return Ok(());
            }
        }
        let stored = self.stored.filter(|stored| stored.storage.has_tree());
        let is_indirect;
        (raw.block, is_indirect) = match stored {
            Some(stored) if self.runs.is_empty() => {
                (*stored.i_block(), stored.storage == Storage::Indirect)
            }
            _ => (edit_tree(stored, &self.runs, self.kind, seed, groups)?, false),
        };
        // A file's record has its block count. A directory's blocks have been chosen here.
        if self.names.is_some() {
            let added =
                (groups.clusters_taken - taken_before) * (superblock.cluster_size / 512) as i64;
            let sectors = self.stored_sectors.saturating_add_signed(added);
            (raw.blocks_lo, raw.blocks_hi) =
                ((sectors as u32).into(), ((sectors >> 32) as u16).into());
            flags = flags.with(InodeFlags::HUGE_FILE, false);
        }
        raw.flags.set(flags.with(InodeFlags::EXTENTS, !is_indirect).0);
        Ok(())
    }
}
