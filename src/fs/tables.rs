//! Locates the metadata of each block group, and reads block bitmaps.

use core::iter::FusedIterator;
use core::mem::offset_of;
use core::ops::{Range, RangeInclusive};

use super::Filesystem;
use crate::debug::debug_fields;
use crate::error::{Damage, Error, Fault, RequestError, Structure};
use crate::layout::read_padded;
use crate::ranges::alone;
use crate::source::{FullRead, Source};
use crate::volume::raw::RawSuperblock;
use crate::volume::{BlockBitmap, Feature, Group, Table, TableKind};

impl<S: Source> Filesystem<S> {
    /// The number of block groups.
    #[must_use]
    pub fn group_count(&self) -> u32 {
        self.superblock.group_count()
    }

    /// Lists the locations of each group's metadata: superblocks, group descriptors, bitmaps and inode
    /// tables. The journal is not included, because it belongs to an inode.
    ///
    /// ```
    /// use ext4_extents::{Filesystem, TableKind};
    ///
    /// let image = std::fs::read("examples/demo.img")?;
    /// let fs = Filesystem::open(&image[..])?;
    /// let table = fs.tables().last().unwrap()?;
    /// assert_eq!((table.kind(), table.blocks()), (TableKind::InodeTable, 35..39));
    /// assert_eq!(table.to_string(), "inode table of group 0");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn tables(&self) -> Tables<'_, S> {
        Tables { fs: self, groups: 0..self.group_count(), step: 0, descriptor: None }
    }

    /// The numbers of the inodes, in use or not, that are stored in one block of an inode table. Returns
    /// `None` if `table` is not an inode table, or does not contain `block`. Does no I/O.
    ///
    /// A table comes from [`tables`](Self::tables), or from the block's owner in an
    /// [`OwnerMap`](crate::owners::OwnerMap).
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let numbers = fs.tables().flatten().find_map(|table| fs.inodes_in_block(&table, 37));
    /// assert_eq!(numbers, Some(9..=12));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn inodes_in_block(&self, table: &Table, block: u64) -> Option<RangeInclusive<u32>> {
        if table.kind != TableKind::InodeTable || !table.blocks.contains(&block) {
            return None;
        }
        let per_block = (self.geometry().block_len() / self.superblock.inode_len) as u64;
        let per_group = u64::from(self.superblock.inodes_per_group);
        let (in_earlier_groups, index) =
            (u64::from(table.group) * per_group, (block - table.blocks.start) * per_block);
        let last = u32::try_from(in_earlier_groups + per_group.min(index + per_block)).ok()?;
        Some(u32::try_from(in_earlier_groups + index + 1).ok()?..=last)
    }

    /// Whether the block bitmap marks a physical block as in use. This takes two reads; for many
    /// blocks, use [`block_bitmap`](Self::block_bitmap).
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// assert!(fs.is_block_in_use(35)?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`RequestError::NoSuchBlock`], or as for [`block_bitmap`](Self::block_bitmap).
    pub fn is_block_in_use(&self, block: u64) -> Result<bool, Error<S::Error>> {
        let count = self.geometry().block_count();
        match self.superblock.group_of(block) {
            Some(group) => Ok(self.block_bitmap(group)?.is_in_use(block) == Some(true)),
            // The boot block precedes the first group, and is never allocated to a file.
            None if block < count => Ok(true),
            None => Err(RequestError::NoSuchBlock { block, count }.into()),
        }
    }

    /// Reads and verifies a group's block bitmap. If the bitmap is uninitialized (`BLOCK_UNINIT`), only
    /// the group's own metadata blocks count as in use.
    ///
    /// After [`open_by_backup`](Self::open_by_backup), a group may have only a backup descriptor, whose
    /// bitmap checksum and `BLOCK_UNINIT` flag cannot be trusted. The bitmap is then not verified, and
    /// free blocks may be reported as in use.
    ///
    /// # Errors
    ///
    /// [`RequestError::NoSuchGroup`], or if the group's descriptor or bitmap is damaged or cannot
    /// be read.
    pub fn block_bitmap(&self, group: u32) -> Result<BlockBitmap<S>, Error<S::Error>> {
        if group >= self.group_count() {
            return Err(RequestError::NoSuchGroup { group, count: self.group_count() }.into());
        }
        let group = Group::read(&self.source, &self.superblock, group)?;
        BlockBitmap::read(&self.source, &self.superblock, &group)
    }

    /// Reads `s_mmp_block`, which is needed too rarely to be kept with the superblock's fields.
    fn multi_mount_block(&self) -> Result<Option<u64>, Error<S::Error>> {
        let offset = self.superblock.offset() + offset_of!(RawSuperblock, mmp_block) as u64;
        let bytes = FullRead::fetch(&self.source, offset, size_of::<u64>())?;
        let block = u64::from_le_bytes(read_padded(bytes.as_ref()));
        let is_inside = block == 0 || self.geometry().holds(block, 1);
        Fault::require(is_inside, "s_mmp_block", block, "a block within the filesystem")
            .map_err(|fault| Damage::new(Structure::Superblock, 0, fault))?;
        Ok(Some(block).filter(|&block| block != 0))
    }
}

/// An iterator over the locations of the filesystem's metadata, group by group, from
/// [`Filesystem::tables`].
///
/// If some tables cannot be located, an error takes their place and the iteration goes on. It stops
/// early only if the image ends before a group's descriptor.
#[must_use = "iterators are lazy"]
pub struct Tables<'a, S> {
    fs: &'a Filesystem<S>,
    /// The current group, and those after it.
    groups: Range<u32>,
    /// The index in [`STEPS`] of what to look for next in the current group.
    step: usize,
    /// The current group's descriptor, once it has been read.
    descriptor: Option<Group>,
}

debug_fields!(Tables<'a, S>, |tables| { groups: tables.groups });

/// The kinds of metadata that [`Tables`] looks for in each group, in order. The `Superblock` and
/// `Descriptors` steps yield `BackupSuperblock` and `BackupDescriptors` in a group that holds backups.
const STEPS: [TableKind; 8] = [
    TableKind::BootBlock,
    TableKind::Superblock,
    TableKind::Descriptors,
    TableKind::ReservedDescriptors,
    TableKind::MultiMountProtection,
    TableKind::BlockBitmap,
    TableKind::InodeBitmap,
    TableKind::InodeTable,
];

impl<S: Source> Tables<'_, S> {
    /// Locates the metadata of this `kind` in `group`. The block range is empty if the group has none.
    fn locate(&mut self, kind: TableKind, group: u32) -> Result<Table, Error<S::Error>> {
        let superblock = &self.fs.superblock;
        let table = |kind, blocks| Table { kind, group, blocks };
        Ok(match kind {
            TableKind::BootBlock if group == 0 => {
                table(kind, 0..superblock.block_after_superblock(0) - 1)
            }
            TableKind::Superblock if superblock.has_superblock(group) => {
                let kind = if group == 0 { kind } else { TableKind::BackupSuperblock };
                table(kind, alone(superblock.block_after_superblock(group) - 1))
            }
            TableKind::Descriptors => {
                let [blocks, _] = superblock.descriptor_areas(group);
                let is_primary = superblock.has_primary_descriptors(group);
                table(if is_primary { kind } else { TableKind::BackupDescriptors }, blocks)
            }
            TableKind::ReservedDescriptors => {
                let [_, blocks] = superblock.descriptor_areas(group);
                table(kind, blocks)
            }
            TableKind::MultiMountProtection
                if group == 0 && superblock.features.has(Feature::MMP) =>
            {
                let Some(block) = self.fs.multi_mount_block()? else {
                    return Ok(table(kind, 0..0));
                };
                Table { kind, group: superblock.group_of(block).unwrap_or(0), blocks: alone(block) }
            }
            TableKind::BlockBitmap => {
                table(kind, alone(self.descriptor(group)?.block_bitmap_block(superblock)?))
            }
            TableKind::InodeBitmap => {
                table(kind, alone(self.descriptor(group)?.inode_bitmap_block(superblock)?))
            }
            TableKind::InodeTable => table(kind, self.descriptor(group)?.inode_table(superblock)),
            _ => table(kind, 0..0),
        })
    }

    /// Returns the current group's descriptor. If it is corrupt or unreadable, the rest of the group is
    /// skipped.
    fn descriptor(&mut self, group: u32) -> Result<&Group, Error<S::Error>> {
        let read = || Group::read(&self.fs.source, &self.fs.superblock, group);
        let descriptor = self.descriptor.map_or_else(read, Ok).inspect_err(|error| {
            self.step = STEPS.len();
            // Descriptors are stored in order, so if the image ends before this one, it lacks all later
            // ones.
            if matches!(error, Error::Truncated { .. }) {
                self.groups = 0..0;
            }
        })?;
        Ok(self.descriptor.insert(descriptor))
    }
}

impl<S: Source> Iterator for Tables<'_, S> {
    type Item = Result<Table, Error<S::Error>>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.groups.is_empty() {
            let Some(&kind) = STEPS.get(self.step) else {
                (self.step, self.descriptor) = (0, None);
                self.groups.start += 1;
                continue;
            };
            self.step += 1;
            let mut table = match self.locate(kind, self.groups.start) {
                Ok(table) => table,
                Err(error) => return Some(Err(error)),
            };
            table.blocks.end = table.blocks.end.min(self.fs.geometry().block_count());
            if !table.blocks.is_empty() {
                return Some(Ok(table));
            }
        }
        None
    }
}

impl<S: Source> FusedIterator for Tables<'_, S> {}
