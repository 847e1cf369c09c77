//! The in-memory state of an inode that fast commits change.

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
    /// The inode as of the last full commit. `None` if its number was free, or has been reused
    /// since.
    stored: Option<ParsedInode>,
    had_links: bool,
    /// `i_blocks` as of the last full commit, in 512-byte sectors.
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

    /// Returns `i_links_count`. The replay writes the file's extent tree and directory blocks only
    /// if this count is above 0 once all fast-commit records are applied.
    pub fn links(&self) -> u16 {
        self.raw().links_count.get()
    }

    pub fn set_links(&mut self, links: u16) {
        edit_padded(&mut self.bytes, |raw: &mut RawInode| raw.links_count.set(links));
    }

    /// Overwrites the inode with the `bytes` of a validated fast-commit inode record.
    pub fn overwrite(&mut self, bytes: &[u8], superblock: &Superblock) {
        let new = InodeSlot::new(bytes, self.number, 0, superblock);
        let Some(kind) = new.kind().ok() else {
            return self.set_links(0);
        };
        // A different file type or `i_generation` means that the inode was reused for another file,
        // so the old file's state is dropped. The exception: without `metadata_csum`,
        // `EXT4_IOC_SETVERSION` can change the generation of a file that still has links.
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
        // Ignore extent changes to a directory. Fast commits do not record the contents of its
        // blocks, so the replay builds those blocks from the directory's entries instead.
        let is_free = self.raw().mode == 0;
        if self.kind != FileKind::Directory && !is_free {
            self.runs.assign(run);
        }
    }

    /// Sets the inode that `..` points to in a newly created directory.
    pub fn set_parent(&mut self, parent: u32) {
        self.names().into_iter().for_each(|names| names.parent = parent);
    }

    /// Returns the directory's editable entries, or `None` if the inode is not a directory or has
    /// no links.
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
        groups.draft.write(
            offset,
            &InodeSlot::new(&self.bytes, self.number, offset, superblock).with_checksum(),
        )
    }

    /// Writes the inode's directory blocks, if any, and its extent tree, and updates `raw` to
    /// match.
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
            // An inline file, a fast symlink or a device has no extent tree, and keeps the record's
            // `i_block`.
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
        // For a file, the fast commit's inode record has the correct `i_blocks`. A directory's new
        // blocks were allocated by this replay, so add them to its count from the last full commit.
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
