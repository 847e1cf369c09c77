//! The inodes of a large directory, read in disk order and kept until the walk reaches them.
//!
//! An htree directory stores its names in hash order, so its inodes would be read in random order.
//! Reading each inode table block only once requires holding all the inodes at the same time. They are
//! therefore packed: only the words that differ from the first inode are kept.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Range;

use crate::fs::Filesystem;
use crate::source::{LONGEST_MERGED_READ, Prefetch, Source, fill, merge_reads};
use crate::volume::Group;

/// The widest gap, in bytes, across which two inodes are fetched with a single read. A hard disk reads
/// through 20 such gaps in the time of one seek.
const WIDEST_GAP: u64 = 64 << 10;
/// The number of inode bytes that one 32-bit mask in `PrefetchedInodes::packed` covers. Each bit says
/// whether one 4-byte word differs from the same word of the first inode that was read.
const BYTES_PER_MASK: usize = 32 * 4;

#[derive(Default)]
pub(crate) struct PrefetchedInodes {
    inode_len: usize,
    pending_reads: VecDeque<Range<u64>>,
    /// The inodes still to be read, in disk order, each as its byte offset and its index in `starts`.
    wanted: VecDeque<(u64, u32)>,
    /// For each directory entry that the walk has yet to visit, the index in `packed` at which its inode
    /// starts. `u32::MAX` if the inode has not been read.
    starts: VecDeque<u32>,
    /// The first inode that was read. All inodes are stored as their differences from it.
    reference: Vec<u8>,
    /// The packed inodes. Each 128 bytes of an inode are stored as a mask of the words that differ from
    /// `reference`, followed by those words.
    packed: Vec<u32>,
}

impl PrefetchedInodes {
    /// Plans the reads for the inodes in `numbers`: in disk order, with nearby inodes merged into one
    /// read. Omits any inode whose group descriptor cannot be read.
    pub fn plan<S: Source>(fs: &Filesystem<S>, numbers: impl Iterator<Item = u32>) -> Self {
        let (superblock, per_group) = (&fs.superblock, fs.superblock.inodes_per_group);
        let mut numbers = Vec::from_iter(numbers.zip(0_u32..));
        let (starts, mut wanted) = (alloc::vec![u32::MAX; numbers.len()], Vec::new());
        numbers.retain(|(number, _)| (1..=superblock.inode_count).contains(number));
        numbers.sort_unstable();
        wanted.reserve_exact(numbers.len());
        for members in numbers.chunk_by(|a, b| (a.0 - 1) / per_group == (b.0 - 1) / per_group) {
            if let Ok(group) = Group::read(&fs.source, superblock, (members[0].0 - 1) / per_group) {
                let offset_of = |number| group.inode_offset(superblock, (number - 1) % per_group);
                wanted.extend(members.iter().map(|&(number, index)| (offset_of(number), index)));
            }
        }
        wanted.sort_unstable();
        let inode_len = superblock.inode_len;
        let needed =
            wanted.iter().map(|&(offset, _)| offset..offset.saturating_add(inode_len as u64));
        let pending_reads = merge_reads(needed, WIDEST_GAP, LONGEST_MERGED_READ);
        Self {
            inode_len,
            pending_reads,
            wanted: wanted.into(),
            starts: starts.into(),
            ..Self::default()
        }
    }

    /// The number of upcoming directory entries that this prefetch covers.
    pub fn len(&self) -> usize {
        self.starts.len()
    }

    /// The approximate memory use, in bytes.
    pub fn memory(&self) -> usize {
        4 * (self.packed.capacity() + self.starts.capacity())
    }

    /// Unpacks the raw inode of an upcoming entry, if it has been read. `ahead` is 0 for the next entry.
    pub fn get(&self, ahead: usize) -> Option<Vec<u8>> {
        let packed = self.packed.get(*self.starts.get(ahead)? as usize..)?;
        let (mut packed, mut bytes) = (packed.iter(), self.reference.clone());
        for chunk in bytes.chunks_mut(BYTES_PER_MASK) {
            let (mut mask, words) = (*packed.next()?, chunk.as_chunks_mut().0);
            while mask != 0 {
                words[mask.trailing_zeros() as usize] = packed.next()?.to_ne_bytes();
                mask &= mask - 1;
            }
        }
        Some(bytes)
    }

    /// Returns the raw inode of the next entry, if it has been read, and advances past that entry.
    pub fn take_next(&mut self) -> Option<Vec<u8>> {
        let bytes = self.get(0);
        self.starts.pop_front();
        bytes
    }

    fn pack(&mut self, inode: &[u8]) {
        if self.reference.is_empty() {
            self.reference = inode.to_vec();
        }
        // Grow by an eighth, because `Vec`'s usual doubling would waste up to half of the memory.
        if self.packed.capacity() - self.packed.len() < inode.len() {
            self.packed.reserve_exact(self.packed.len() / 8 + inode.len());
        }
        for (chunk, reference) in
            inode.chunks(BYTES_PER_MASK).zip(self.reference.chunks(BYTES_PER_MASK))
        {
            let mask_index = self.packed.len();
            self.packed.push(0);
            let pairs = chunk.as_chunks::<4>().0.iter().zip(reference.as_chunks::<4>().0);
            for (bit, (word, _)) in pairs.enumerate().filter(|(_, (word, usual))| word != usual) {
                self.packed[mask_index] |= 1 << bit;
                self.packed.push(u32::from_ne_bytes(*word));
            }
        }
    }
}

impl Prefetch for PrefetchedInodes {
    fn pending_reads(&mut self) -> &mut VecDeque<Range<u64>> {
        &mut self.pending_reads
    }

    fn load<S: Source>(&mut self, source: &S, read: Range<u64>) {
        let mut bytes = alloc::vec![0; (read.end - read.start) as usize];
        let count = fill(read.start, &mut bytes, |offset, rest| source.fetch_into(offset, rest));
        bytes.truncate(count.unwrap_or(0));
        while let Some(&(offset, index)) = self.wanted.front().filter(|next| next.0 < read.end) {
            self.wanted.pop_front();
            let start = offset.checked_sub(read.start).map(|start| start as usize);
            if let Some(inode) = start.and_then(|start| bytes.get(start..start + self.inode_len)) {
                self.starts[index as usize] = self.packed.len() as u32;
                self.pack(inode);
            }
        }
        if self.wanted.is_empty() {
            self.wanted.shrink_to_fit();
        }
    }
}
