//! Edits an image in memory: locates its structures, and updates their checksums after a change.
//!
//! The layout is read once, from a valid image without `meta_bg`, so that checksums can be updated
//! however the image is corrupted later.

use std::ops::Range;

use super::crc::{crc16, crc32c, inode_seed, seal_node};
use super::{get, put};

pub const SUPERBLOCK: usize = 1024;
/// The offset of `i_block` in an inode.
pub const I_BLOCK: usize = 0x28;

#[derive(Clone)]
pub struct Image {
    pub bytes: Vec<u8>,
    pub block_size: usize,
    pub inodes_per_group: usize,
    inode_len: usize,
    descriptor_len: usize,
    /// The byte offsets of each group's inode bitmap and inode table.
    groups: Vec<(usize, usize)>,
    /// The filesystem's checksum seed, or `None` without `metadata_csum`.
    pub seed: Option<u32>,
}

impl Image {
    pub fn new(bytes: Vec<u8>) -> Self {
        let field = |offset| get::<4>(&bytes, SUPERBLOCK + offset) as usize;
        let seed = if field(0x60) & 0x2000 != 0 {
            field(0x270) as u32
        } else {
            crc32c(!0, &bytes[SUPERBLOCK + 0x68..][..16])
        };
        let group_count = field(0) / field(0x28);
        let mut image = Self {
            block_size: 1024 << field(0x18),
            inodes_per_group: field(0x28),
            inode_len: if field(0x4C) == 0 { 128 } else { field(0x58) & 0xFFFF },
            descriptor_len: if field(0x60) & 0x80 != 0 { field(0xFC) >> 16 } else { 32 },
            groups: Vec::new(),
            seed: (field(0x64) & 0x400 != 0).then_some(seed),
            bytes,
        };
        let locate = |group, offset| {
            get::<4>(&image.bytes[image.descriptor(group)], offset) as usize * image.block_size
        };
        image.groups = (0..group_count).map(|group| (locate(group, 4), locate(group, 8))).collect();
        image
    }

    pub fn block(&self, block: u64) -> Range<usize> {
        block as usize * self.block_size..(block as usize + 1) * self.block_size
    }

    pub fn descriptor(&self, group: usize) -> Range<usize> {
        let start =
            (SUPERBLOCK / self.block_size + 1) * self.block_size + group * self.descriptor_len;
        start..start + self.descriptor_len
    }

    pub fn inode_bitmap(&self, group: usize) -> Range<usize> {
        self.groups[group].0..self.groups[group].0 + self.inodes_per_group / 8
    }

    pub fn inode(&self, number: u32) -> Range<usize> {
        let (group, index) = (
            (number as usize - 1) / self.inodes_per_group,
            (number as usize - 1) % self.inodes_per_group,
        );
        let start = self.groups[group].1 + index * self.inode_len;
        start..start + self.inode_len
    }

    pub fn inode_seed(&self, number: u32) -> Option<u32> {
        Some(inode_seed(self.seed?, number, get::<4>(&self.bytes[self.inode(number)], 0x64) as u32))
    }

    pub fn edit_superblock(&mut self, edit: impl FnOnce(&mut [u8])) {
        let bytes = &mut self.bytes[SUPERBLOCK..SUPERBLOCK + 1024];
        edit(bytes);
        let checksum = crc32c(!0, &bytes[..1020]);
        put::<4>(bytes, 1020, checksum.into());
    }

    /// Edits a group descriptor, and updates its checksum and that of the group's inode bitmap.
    pub fn edit_descriptor(&mut self, group: usize, edit: impl FnOnce(&mut [u8])) {
        let (range, number) = (self.descriptor(group), (group as u32).to_le_bytes());
        let mut bytes = self.bytes[range.clone()].to_vec();
        edit(&mut bytes);
        let checksum = if let Some(seed) = self.seed {
            let bitmap_checksum = u64::from(crc32c(seed, &self.bytes[self.inode_bitmap(group)]));
            put::<2>(&mut bytes, 0x1A, bitmap_checksum);
            if bytes.len() > 32 {
                put::<2>(&mut bytes, 0x3A, bitmap_checksum >> 16);
            }
            put::<2>(&mut bytes, 0x1E, 0);
            crc32c(crc32c(seed, &number), &bytes) as u16
        } else {
            crc16(
                &[&self.bytes[SUPERBLOCK + 0x68..][..16], &number, &bytes[..0x1E], &bytes[0x20..]]
                    .concat(),
            )
        };
        put::<2>(&mut bytes, 0x1E, checksum.into());
        self.bytes[range].copy_from_slice(&bytes);
    }

    /// Marks a block as in use or free in the block bitmap. Does not support `bigalloc`.
    pub fn mark_block(&mut self, block: u64, is_in_use: bool) {
        let field = |offset| get::<4>(&self.bytes, SUPERBLOCK + offset) as usize;
        let (index, per_group) = (block as usize - field(0x14), field(0x20));
        let (group, bit) = (index / per_group, index % per_group);
        let start = self.block(get::<4>(&self.bytes[self.descriptor(group)], 0)).start;
        let bitmap = &mut self.bytes[start..start + per_group / 8];
        bitmap[bit / 8] = bitmap[bit / 8] & !(1 << (bit % 8)) | u8::from(is_in_use) << (bit % 8);
        let checksum = self.seed.map_or(0, |seed| u64::from(crc32c(seed, bitmap)));
        self.edit_descriptor(group, |descriptor| {
            put::<2>(descriptor, 0x18, checksum);
            if descriptor.len() > 32 {
                put::<2>(descriptor, 0x38, checksum >> 16);
            }
        });
    }

    pub fn edit_inode(&mut self, number: u32, edit: impl FnOnce(&mut [u8])) {
        let range = self.inode(number);
        edit(&mut self.bytes[range.clone()]);
        let Some(seed) = self.inode_seed(number) else { return };
        let bytes = &mut self.bytes[range];
        let halves = if bytes.len() > 128 && get::<2>(bytes, 128) >= 4 {
            &[0x7C, 0x82][..]
        } else {
            &[0x7C]
        };
        halves.iter().for_each(|&offset| put::<2>(bytes, offset, 0));
        let checksum = u64::from(crc32c(seed, bytes));
        halves
            .iter()
            .zip([checksum, checksum >> 16])
            .for_each(|(&offset, half)| put::<2>(bytes, offset, half));
    }

    /// Edits a node of an inode's extent tree, and updates its checksum. A `block` of `None` is the
    /// root.
    pub fn edit_node(&mut self, inode: u32, block: Option<u64>, edit: impl FnOnce(&mut [u8])) {
        let Some(block) = block else {
            return self.edit_inode(inode, |bytes| edit(&mut bytes[I_BLOCK..I_BLOCK + 60]));
        };
        let (range, seed) = (self.block(block), self.inode_seed(inode));
        edit(&mut self.bytes[range.clone()]);
        if let Some(seed) = seed {
            seal_node(&mut self.bytes[range], seed);
        }
    }

    pub fn edit_attributes(&mut self, block: u64, edit: impl FnOnce(&mut [u8])) {
        let range = self.block(block);
        let bytes = &mut self.bytes[range];
        edit(bytes);
        let Some(seed) = self.seed else { return };
        put::<4>(bytes, 16, 0);
        let checksum = crc32c(crc32c(seed, &block.to_le_bytes()), bytes);
        put::<4>(bytes, 16, checksum.into());
    }

    /// Edits a block of the orphan file, and updates its checksum.
    pub fn edit_orphans(&mut self, inode: u32, block: u64, edit: impl FnOnce(&mut [u8])) {
        let (range, seed) = (self.block(block), self.inode_seed(inode));
        let bytes = &mut self.bytes[range];
        edit(bytes);
        let Some(seed) = seed else { return };
        let checksum = crc32c(crc32c(seed, &block.to_le_bytes()), &bytes[..bytes.len() - 8]);
        put::<4>(bytes, bytes.len() - 4, checksum.into());
    }

    /// Edits a directory block, which may hold entries or an htree node, and updates its checksum.
    pub fn edit_directory(&mut self, inode: u32, block: u64, edit: impl FnOnce(&mut [u8])) {
        let (range, seed) = (self.block(block), self.inode_seed(inode));
        let bytes = &mut self.bytes[range];
        edit(bytes);
        let Some(seed) = seed else { return };
        let (end, covered) = (bytes.len(), get::<2>(bytes, 4) as usize);
        let index = if covered == end { 8 } else { 32 };
        if covered == end || covered == 12 && get::<2>(bytes, 16) as usize == end - 12 {
            let [tail, used] =
                [0, 2].map(|field| index + 8 * get::<2>(bytes, index + field) as usize);
            if used <= tail && tail + 8 <= end {
                let checksum =
                    crc32c(seed, &[&bytes[..used], &bytes[tail..tail + 4], &[0; 4]].concat());
                put::<4>(bytes, tail + 4, checksum.into());
            }
        } else {
            let checksum = crc32c(seed, &bytes[..end - 12]);
            put::<4>(bytes, end - 4, checksum.into());
        }
    }
}
