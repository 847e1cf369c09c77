//! Writes jbd2 journals, and replays them naively. This module shares no code with the crate.
//!
//! The journals are external, so their filesystem needs nothing but a superblock.

use std::collections::BTreeMap;

use super::crc::crc32c;
use super::fast_commit::{Record, encode};
use super::sources::Sparse;
use super::{Random, put};

pub const MAGIC: [u8; 4] = [0xC0, 0x3B, 0x39, 0x98];
pub const UUID: [u8; 16] = *b"a journal's UUID";
/// The journal block at which the log begins (`s_first`).
pub const FIRST: u64 = 3;

/// A device's blocks by number. Missing blocks read as zeros.
pub type Blocks = BTreeMap<u64, Vec<u8>>;

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub block_size: usize,
    /// The jbd2 checksum version, or 0 for no checksums.
    pub version: u8,
    pub is_64bit: bool,
    pub is_async: bool,
    /// The size of the fast-commit area, or 0 without `fast_commit`.
    pub fast_commit_blocks: u64,
    /// The position after the log's last block.
    pub end: u64,
    pub start: u64,
    pub sequence: u32,
}

#[derive(Clone, Debug)]
pub enum Entry {
    Copies(Vec<(u64, Vec<u8>)>),
    Revokes(Vec<u64>),
}

/// The journal blocks to which one transaction was written.
#[derive(Clone, Debug, Default)]
pub struct Written {
    /// The positions of the transaction's descriptor and revoke blocks.
    pub records: Vec<u64>,
    pub copies: Vec<u64>,
    pub commit: u64,
}

#[derive(Clone)]
pub struct Journal {
    pub layout: Layout,
    pub blocks: Blocks,
    /// The sequence number and commit time of the next transaction.
    pub sequence: u32,
    pub time: u64,
    head: u64,
    checksum_v1: u32,
}

impl Layout {
    pub fn plain(version: u8) -> Self {
        Self {
            block_size: 1024,
            version,
            is_64bit: true,
            is_async: false,
            fast_commit_blocks: 0,
            end: 1024,
            start: FIRST,
            sequence: 70,
        }
    }

    /// Returns a random layout. Often the log wraps around, and so do its sequence numbers.
    pub fn random(random: &mut Random) -> Self {
        let end = 1024 + random.below(3);
        let back = random.below(30);
        Self {
            block_size: random.pick(&[1024, 1024, 2048, 4096]),
            version: random.below(4) as u8,
            is_64bit: random.below(2) == 0,
            is_async: random.below(4) == 0,
            fast_commit_blocks: random.pick(&[8, 0, 0, 0]),
            end,
            start: random.pick(&[FIRST, end - 1 - back, end - 1 - back]),
            sequence: random.pick(&[1, u32::MAX, u32::MAX - 2, (1 << 31) - 2]),
        }
    }

    /// Returns the block of the jbd2 superblock: the first after the device's ext4 superblock.
    pub fn superblock_position(&self) -> u64 {
        1024 / self.block_size as u64 + 1
    }

    /// Returns the filesystem's block count, which exceeds 2^32 if tags hold 64-bit block numbers.
    pub fn fs_block_count(&self) -> u64 {
        if self.is_64bit { 1 << 34 } else { 1 << 20 }
    }

    /// Returns a filesystem that consists of only a superblock, and needs this journal replayed.
    pub fn filesystem(&self, block_count: u64) -> Blocks {
        let (size, first) = (self.block_size as u64, u64::from(self.block_size == 1024));
        let inodes_per_group = 32;
        self.device_with_superblock(|superblock| {
            put::<4>(superblock, 0x00, (block_count - first).div_ceil(8 * size) * inodes_per_group);
            put::<4>(superblock, 0x04, block_count);
            put::<4>(superblock, 0x150, block_count >> 32);
            put::<4>(superblock, 0x14, first);
            put::<4>(superblock, 0x20, 8 * size);
            put::<4>(superblock, 0x28, inodes_per_group);
            put::<4>(superblock, 0x54, 11);
            put::<2>(superblock, 0x58, 256);
            put::<2>(superblock, 0xFE, 64);
            put::<4>(superblock, 0x60, 0x80);
            attach(superblock, true);
        })
    }

    fn device_with_superblock(&self, fill: impl FnOnce(&mut [u8])) -> Blocks {
        let mut block = vec![0; self.block_size];
        let superblock = &mut block[1024 % self.block_size..][..1024];
        put::<2>(superblock, 0x38, 0xEF53);
        put::<2>(superblock, 0x3A, 1);
        put::<4>(superblock, 0x4C, 1);
        for field in [0x18, 0x1C] {
            put::<4>(superblock, field, (self.block_size / 1024).ilog2().into());
        }
        fill(superblock);
        Blocks::from([(self.superblock_position() - 1, block)])
    }

    pub fn source<'a>(&self, blocks: &'a Blocks) -> Sparse<'a> {
        Sparse { chunks: blocks, chunk_size: self.block_size as u64 }
    }
}

/// Edits an ext4 superblock to use the model's journal as its external journal.
pub fn attach(superblock: &mut [u8], needs_recovery: bool) {
    superblock[0x5C] |= 0x4;
    superblock[0x60] |= if needs_recovery { 0x4 } else { 0 };
    superblock[0xD0..0xE0].copy_from_slice(&UUID);
    put::<4>(superblock, 0xE0, 0);
}

impl Journal {
    pub fn new(layout: Layout) -> Self {
        let fast_blocks = layout.fast_commit_blocks;
        let blocks = layout.device_with_superblock(|superblock| {
            put::<4>(superblock, 0x04, layout.end + fast_blocks);
            put::<4>(superblock, 0x60, 0x8);
            superblock[0x68..0x78].copy_from_slice(&UUID);
        });
        let (sequence, head) = (layout.sequence, layout.start);
        let mut journal = Self { layout, blocks, sequence, time: 1000, head, checksum_v1: !0 };
        let incompat = [
            (layout.is_64bit, 0x2),
            (layout.is_async, 0x4),
            (layout.version == 2, 0x8),
            (layout.version == 3, 0x10),
            (fast_blocks > 0, 0x20),
        ];
        let mut block = journal.record(4);
        for (offset, value) in [
            (0x0C, layout.block_size as u64),
            (0x10, layout.end + fast_blocks),
            (0x14, FIRST),
            (0x18, sequence.into()),
            (0x1C, head),
            (0x24, (layout.version == 1).into()),
            (0x28, incompat.iter().filter(|flag| flag.0).map(|flag| flag.1).sum()),
            (0x40, 1),
            (0x50, 4 << 24),
            (0x54, fast_blocks),
        ] {
            put_big::<4>(&mut block, offset, value);
        }
        block[0x30..0x40].copy_from_slice(&UUID);
        journal.blocks.insert(layout.superblock_position(), block);
        journal.edit(layout.superblock_position(), |_| ());
        journal
    }

    pub fn source(&self) -> Sparse<'_> {
        self.layout.source(&self.blocks)
    }

    /// Edits a journal block, and updates its checksum if it is a jbd2 metadata block that has one.
    pub fn edit(&mut self, position: u64, edit: impl FnOnce(&mut [u8])) {
        let (size, version) = (self.layout.block_size, self.layout.version);
        let block = self.blocks.entry(position).or_insert_with(|| vec![0; size]);
        edit(block);
        let (seed, covered, field) = match block[7] {
            _ if version < 2 || block[..4] != MAGIC => return,
            2 => (crc32c(!0, &UUID), size, 16),
            4 => (!0, 1024, 0xFC),
            _ => (crc32c(!0, &UUID), size, size - 4),
        };
        put_big::<4>(block, field, 0);
        let checksum = crc32c(seed, &block[..covered]);
        put_big::<4>(block, field, checksum.into());
    }

    /// Flips one bit of a journal block, without updating any checksum.
    pub fn flip(&mut self, position: u64, offset: usize) {
        self.blocks.get_mut(&position).unwrap()[offset] ^= 1;
    }

    /// Appends one transaction. Each entry must fit one descriptor or revoke block.
    pub fn commit(&mut self, entries: &[Entry]) -> Written {
        let mut written = Written::default();
        for entry in entries {
            match entry {
                Entry::Copies(copies) => self.write_copies(copies, &mut written),
                Entry::Revokes(homes) => written.records.push(self.write_revokes(homes)),
            }
        }
        let mut block = self.record(2);
        if self.layout.version == 1 {
            block[12..14].copy_from_slice(&[1, 4]);
            put_big::<4>(&mut block, 16, self.checksum_v1.into());
        }
        put_big::<8>(&mut block, 48, self.time);
        written.commit = self.push(block);
        (self.sequence, self.time, self.checksum_v1) =
            (self.sequence.wrapping_add(1), self.time + 1, !0);
        written
    }

    fn write_copies(&mut self, copies: &[(u64, Vec<u8>)], written: &mut Written) {
        let Layout { version, is_64bit, .. } = self.layout;
        let (mut descriptor, mut at, mut stored) = (self.record(1), 12, Vec::new());
        for (index, (home, bytes)) in copies.iter().enumerate() {
            let (mut bytes, has_uuid) = (bytes.clone(), index % 7 == 0);
            let is_escaped = bytes[..4] == MAGIC;
            if is_escaped {
                bytes[..4].fill(0);
            }
            let flags = u64::from(is_escaped)
                | u64::from(!has_uuid) << 1
                | u64::from(index + 1 == copies.len()) << 3;
            let tag = &mut descriptor[at..];
            put_big::<4>(tag, 0, *home);
            put_big::<2>(tag, 6, flags);
            if is_64bit || version == 3 {
                // Without the `64bit` feature, `t_blocknr_high` may hold anything, so write garbage.
                put_big::<4>(tag, 8, if is_64bit { home >> 32 } else { 0xBAD });
            }
            let seed = crc32c(crc32c(!0, &UUID), &self.sequence.to_be_bytes());
            match version {
                2 => put_big::<2>(tag, 4, crc32c(seed, &bytes).into()),
                3 => put_big::<4>(tag, 12, crc32c(seed, &bytes).into()),
                _ => {}
            }
            at +=
                [[8, 12], [8, 12], [10, 14], [16, 16]][usize::from(version)][usize::from(is_64bit)];
            if has_uuid {
                descriptor[at..at + 16].copy_from_slice(&UUID);
                at += 16;
            }
            stored.push(bytes);
        }
        if version == 1 {
            self.checksum_v1 =
                crc32_mpeg2(self.checksum_v1, &[descriptor.clone(), stored.concat()].concat());
        }
        written.records.push(self.push(descriptor));
        written.copies.extend(stored.into_iter().map(|bytes| self.push(bytes)));
    }

    fn write_revokes(&mut self, homes: &[u64]) -> u64 {
        let (mut block, width) = (self.record(5), if self.layout.is_64bit { 8 } else { 4 });
        put_big::<4>(&mut block, 12, (16 + width * homes.len()) as u64);
        for (slot, home) in block[16..].chunks_mut(width).zip(homes) {
            slot.copy_from_slice(&home.to_be_bytes()[8 - width..]);
        }
        self.push(block)
    }

    fn record(&self, kind: u64) -> Vec<u8> {
        let mut block = vec![0; self.layout.block_size];
        block[..4].copy_from_slice(&MAGIC);
        put_big::<4>(&mut block, 4, kind);
        put_big::<4>(&mut block, 8, self.sequence.into());
        block
    }

    fn push(&mut self, block: Vec<u8>) -> u64 {
        let position = self.head;
        self.blocks.insert(position, block);
        self.edit(position, |_| ());
        self.head = if position + 1 == self.layout.end { FIRST } else { position + 1 };
        position
    }

    /// Writes fast commits for the next transaction, one per block, and returns their positions.
    pub fn write_fast_commits(&mut self, commits: &[Vec<Record>]) -> Vec<u64> {
        let positions: Vec<_> = (self.layout.end + 1..).take(commits.len()).collect();
        let blocks = encode(commits, self.sequence, self.layout.block_size);
        self.blocks.extend(positions.iter().copied().zip(blocks));
        positions
    }
}

/// Returns a few random transactions that often write and revoke the same blocks.
pub fn random_transactions(random: &mut Random, layout: &Layout) -> Vec<Vec<Entry>> {
    let home = |random: &mut Random| {
        random.pick(&[10, layout.fs_block_count() / 4 - 6, layout.fs_block_count() - 12])
            + random.below(12)
    };
    let copy = |random: &mut Random, home: u64| {
        let mut bytes = random.below(u64::MAX).to_le_bytes().repeat(layout.block_size / 8);
        if random.below(5) == 0 {
            bytes[..4].copy_from_slice(&MAGIC);
        }
        (home, bytes)
    };
    let entry = |random: &mut Random| match (random.below(4), 1 + random.below(9)) {
        (0, count) => Entry::Revokes((0..count).map(|_| home(random)).collect()),
        (1, count) => Entry::Copies((12..12 + count).map(|home| copy(random, home)).collect()),
        (_, count) => {
            let homes: Vec<_> = (0..count).map(|_| home(random)).collect();
            Entry::Copies(homes.into_iter().map(|home| copy(random, home)).collect())
        }
    };
    (0..random.below(7)).map(|_| (0..random.below(4)).map(|_| entry(random)).collect()).collect()
}

/// Replays `transactions` naively, and returns the blocks that they write.
pub fn replay(transactions: &[Vec<Entry>]) -> Blocks {
    let mut blocks = Blocks::new();
    for entries in transactions {
        for entry in entries {
            if let Entry::Copies(copies) = entry {
                blocks.extend(copies.iter().cloned());
            }
        }
        for entry in entries {
            if let Entry::Revokes(homes) = entry {
                blocks.retain(|home, _| !homes.contains(home));
            }
        }
    }
    blocks
}

/// Writes a big-endian field of `N` bytes.
pub fn put_big<const N: usize>(bytes: &mut [u8], offset: usize, value: u64) {
    bytes[offset..offset + N].copy_from_slice(&value.to_be_bytes()[8 - N..]);
}

fn crc32_mpeg2(state: u32, bytes: &[u8]) -> u32 {
    let shift = |register: u32, _| (register << 1) ^ ((register >> 31) * 0x04C1_1DB7);
    bytes.iter().fold(state, |register, &byte| (0..8).fold(register ^ u32::from(byte) << 24, shift))
}
