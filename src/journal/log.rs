//! Locates the internal or external journal, and reads its blocks by *position*: the block number
//! within the journal.

use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::little_endian::U32;

use super::raw::RawJournalSuperblock;
use super::superblock::JournalSuperblock;
use crate::checksum::Checksums;
use crate::error::{Damage, Error, Fault, RequestError, Structure};
use crate::fs::Filesystem;
use crate::geometry::{Geometry, SUPERBLOCK_OFFSET};
use crate::inode::FileKind;
use crate::layout::{join_u64, part, read_padded};
use crate::raw::ROOT_LEN;
use crate::run::RunKind;
use crate::source::{FullRead, Source, fill_exact};
use crate::tree::{Root, Tree};
use crate::volume::raw::RawSuperblock;
use crate::volume::{Feature, Features, Superblock};

/// An open jbd2 journal: its parsed superblock, and the location of its blocks.
#[derive(Clone)]
pub(crate) struct Log {
    pub superblock: JournalSuperblock,
    /// The filesystem's geometry. The journal has the same block size.
    pub geometry: Geometry,
    pub is_external: bool,
    /// The damage in the journal inode, if the journal had to be located through `s_jnl_blocks`.
    pub inode_damage: Option<Damage>,
    /// The map from block numbers within the journal to physical blocks, sorted by the former.
    spans: Vec<Span>,
}

/// A range of journal blocks that is contiguous on the journal's device.
#[derive(Clone, Copy)]
struct Span {
    pub position: u32,
    pub length: u32,
    pub block: u64,
}

impl Log {
    /// Reads and parses the journal superblock. It is the first block of an internal journal, and
    /// follows the ext4 superblock on an external device.
    fn open<S: Source>(
        device: &S,
        spans: Vec<Span>,
        fs: &Superblock,
        block_count: u64,
        is_external: bool,
    ) -> Result<Self, Error<S::Error>> {
        let geometry = fs.geometry;
        let position = if is_external { geometry.first_usable_block() as u32 } else { 0 };
        let block = blocks_at(&spans, position)?.start;
        let length = size_of::<RawJournalSuperblock>();
        let bytes = FullRead::fetch(device, geometry.offset_of(block), length)?;
        let superblock =
            JournalSuperblock::parse(bytes.as_ref(), block, fs, block_count, is_external)?;
        Ok(Self { superblock, geometry, is_external, inode_damage: None, spans })
    }

    /// Finds the first unmapped block in the log or the fast-commit area, and returns it as damage.
    pub fn first_hole(&self) -> Option<Damage> {
        let needed = self.superblock.ring.start..self.superblock.fast_commit_area.end;
        let ends = self.spans.iter().map(Span::end).filter(|end| needed.contains(end));
        [needed.start].into_iter().chain(ends).find_map(|position| self.block_at(position).err())
    }

    /// Maps `position`, a block number within the journal, to a physical block of its device.
    pub fn block_at(&self, position: u32) -> Result<u64, Damage> {
        Ok(blocks_at(&self.spans, position)?.start)
    }

    /// Reads block number `position` of the journal.
    pub fn read<S: Source>(
        &self,
        device: &S,
        position: u32,
    ) -> Result<FullRead<S::Bytes>, Error<S::Error>> {
        FullRead::fetch_block(device, self.geometry, self.block_at(position)?)
    }

    /// Reads one or more contiguous blocks from the start of `positions`, up to [`CHUNK_LEN`]
    /// bytes. `buffer` grows as needed, and can be reused between calls.
    pub fn read_into<'a, S: Source>(
        &self,
        device: &S,
        positions: Range<u32>,
        buffer: &'a mut Vec<u8>,
    ) -> Result<&'a [u8], Error<S::Error>> {
        let Range { start: first, end } = blocks_at(&self.spans, positions.start)?;
        let count = (end - first).min(positions.len() as u64);
        let length = self.geometry.offset_of(count).min(CHUNK_LEN as u64) as usize;
        // Align the destination to a cache line, because the kernel copies read data faster to such
        // an address.
        buffer.resize(buffer.len().max(length + CACHE_LINE), 0);
        let start = buffer.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        let bytes = &mut buffer[start..start + length];
        fill_exact(device, self.geometry.offset_of(first), bytes)?;
        Ok(bytes)
    }

    /// Maps a range of block numbers within the journal to ranges of physical blocks, in journal
    /// order.
    pub fn blocks_of(&self, positions: Range<u32>) -> impl Iterator<Item = Range<u64>> {
        let skipped = self.spans.partition_point(|span| span.end() <= positions.start);
        self.spans[skipped..].iter().map_while(move |span| {
            let (start, end) = (span.position.max(positions.start), span.end().min(positions.end));
            (start < end).then(|| span.block_at(start)..span.block_at(end))
        })
    }

    /// Opens the journal of `fs`, if it has one. If the journal inode is damaged or unreadable,
    /// falls back on the superblock's backup of its `i_block` (`s_jnl_blocks`), as `e2fsck` does.
    pub fn find<S: Source, J: Source<Error = S::Error>>(
        fs: &Filesystem<S>,
        external: Option<&J>,
    ) -> Result<Option<Self>, Error<S::Error>> {
        if !fs.superblock.features.has(Feature::HAS_JOURNAL) {
            return Ok(None);
        }
        let raw = Superblock::read_raw(&fs.source, fs.superblock.offset())?;
        match (raw.journal_inum.get(), external) {
            (0, Some(device)) => Self::on_device(device, raw.journal_uuid, &fs.superblock),
            (0, None) => Err(RequestError::JournalNeeded { uuid: raw.journal_uuid }.into()),
            (_, None) => Self::internal(fs, &raw),
            (_, Some(_)) => Err(wrong_journal("this filesystem keeps its journal in an inode")),
        }
        .map(Some)
    }

    fn internal<S: Source>(
        fs: &Filesystem<S>,
        raw: &RawSuperblock,
    ) -> Result<Self, Error<S::Error>> {
        let by_inode = Self::in_inode(fs, raw.journal_inum.get());
        // A journal with a hole is still usable if the log does not reach the hole.
        let inode_damage = match &by_inode {
            Ok(log) => log.first_hole(),
            Err(error) => error.as_damage(Structure::Journal, fs.geometry()),
        };
        if inode_damage.is_none() || raw.jnl_backup_type != RawSuperblock::HAS_JOURNAL_ROOT {
            return by_inode;
        }
        match Self::without_inode(fs, &raw.jnl_blocks) {
            Ok(log) if by_inode.is_err() || log.first_hole().is_none() => {
                Ok(Self { inode_damage, ..log })
            }
            Err(error)
                if error.is_from_source()
                    && !by_inode.as_ref().is_err_and(Error::is_from_source) =>
            {
                Err(error)
            }
            _ => by_inode,
        }
    }

    /// Opens the internal journal from `saved`, the backup of its inode's `i_block` and `i_size` in
    /// `s_jnl_blocks`.
    fn without_inode<S: Source>(fs: &Filesystem<S>, saved: &[u8]) -> Result<Self, Error<S::Error>> {
        let i_block: [u8; ROOT_LEN] = read_padded(saved);
        let [size_high, size_low]: [U32; 2] = read_padded(part(saved, ROOT_LEN..));
        // Extent block checksums depend on `i_generation`, which the backup lacks.
        let root = if i_block.starts_with(&crate::raw::MAGIC.to_le_bytes()) {
            Root::new(&i_block, fs.geometry(), Checksums::Ignore)
        } else {
            Root::indirect(&i_block, fs.geometry())
        };
        Self::in_tree(fs, &Tree::new(root, &fs.source), join_u64(size_low, size_high))
    }

    fn in_inode<S: Source>(fs: &Filesystem<S>, number: u32) -> Result<Self, Error<S::Error>> {
        let not_a_file = || {
            let expected = "the number of a regular file with blocks";
            let fault = Fault::Field { field: "s_journal_inum", found: number.into(), expected };
            Damage::new(Structure::Superblock, 0, fault).into()
        };
        match fs.inode(number) {
            Ok(inode) if inode.kind() == FileKind::Regular && inode.storage().has_tree() => {
                Self::in_tree(fs, &inode.tree()?, inode.size())
            }
            Ok(_) | Err(Error::Request(_)) => Err(not_a_file()),
            Err(error) => Err(error),
        }
    }

    fn in_tree<S: Source>(
        fs: &Filesystem<S>,
        tree: &Tree<&S>,
        size: u64,
    ) -> Result<Self, Error<S::Error>> {
        let block_count = fs.geometry().block_at(size).min(u32::MAX.into());
        let (mut spans, mut first_error) = (Vec::new(), None);
        // Continue after a failed read. With the async API, a read fails if the block is not cached
        // yet, so one pass then finds all the missing tree nodes that it can reach.
        for run in tree.runs_in(..block_count).salvage() {
            match run.map(|run| (run, run.kind())) {
                Ok((run, RunKind::Written { physical } | RunKind::Unwritten { physical })) => {
                    let length = run.length() as u32;
                    spans.push(Span { position: run.logical(), length, block: physical });
                }
                Ok((_, RunKind::Hole)) => {}
                Err(lost) => first_error = first_error.or(Some(lost.into_cause())),
            }
        }
        first_error.map_or(Ok(()), Err)?;
        check_disjoint(&mut spans).map_err(|fault| Damage::new(Structure::Journal, 0, fault))?;
        Self::open(&fs.source, spans, &fs.superblock, block_count, false)
    }

    /// Opens an external journal. Its device starts with an ext4 superblock, and the journal's
    /// block numbers count from the start of the device.
    fn on_device<J: Source>(
        device: &J,
        uuid: [u8; 16],
        fs: &Superblock,
    ) -> Result<Self, Error<J::Error>> {
        let raw = match Superblock::read_raw(device, SUPERBLOCK_OFFSET) {
            Err(Error::Truncated { .. }) => {
                return Err(wrong_journal("it is too short to be a journal"));
            }
            raw => raw?,
        };
        let features = Features::new(&raw);
        if raw.magic != RawSuperblock::MAGIC || !features.has(Feature::JOURNAL_DEV) {
            return Err(wrong_journal("it is not a journal device"));
        }
        if fs.verifies && features.has(Feature::METADATA_CSUM) {
            Fault::compare_checksums(raw.checksum.get(), raw.compute_checksum())
                .map_err(|fault| Damage::new(Structure::Journal, 0, fault))?;
        }
        if raw.uuid != uuid {
            return Err(wrong_journal("its UUID differs from the filesystem's s_journal_uuid"));
        }
        let length = if raw.blocks_count_hi == 0 { raw.blocks_count_lo.get() } else { u32::MAX };
        let spans = alloc::vec![Span { position: 0, length, block: 0 }];
        Self::open(device, spans, fs, length.into(), true)
    }
}

impl Span {
    fn end(&self) -> u32 {
        self.position + self.length
    }

    fn block_at(&self, position: u32) -> u64 {
        self.block + u64::from(position - self.position)
    }
}

/// Returns the physical blocks from journal block `position` to the end of the span that holds it.
fn blocks_at(spans: &[Span], position: u32) -> Result<Range<u64>, Damage> {
    let span = spans.get(spans.partition_point(|span| span.end() <= position));
    let span = span.filter(|span| span.position <= position).ok_or_else(|| {
        let (field, expected) = ("a logical block in use", "mapped by the journal inode");
        Damage::new(Structure::Journal, 0, Fault::Field { field, found: position.into(), expected })
    })?;
    Ok(span.block_at(position)..span.block_at(span.end()))
}

/// The size in bytes of a bulk read: large enough to make the per-read overhead negligible, and
/// small enough to stay in the CPU's cache.
pub(crate) const CHUNK_LEN: usize = 128 << 10;

const CACHE_LINE: usize = 64;

fn wrong_journal<E>(reason: &'static str) -> Error<E> {
    RequestError::WrongJournal { reason }.into()
}

/// Checks that no two spans share a physical block. Otherwise, a journal that maps one block many
/// times could hold a log far larger than the image.
fn check_disjoint(spans: &mut [Span]) -> Result<(), Fault> {
    spans.sort_unstable_by_key(|span| span.block);
    let shared = spans
        .windows(2)
        .find(|pair| pair[0].block + u64::from(pair[0].length) > pair[1].block)
        .map(|pair| Fault::CrossLinked { block: pair[1].block });
    spans.sort_unstable_by_key(|span| span.position);
    shared.map_or(Ok(()), Err)
}
