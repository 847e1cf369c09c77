//! Finding the journal: in an inode of the filesystem, or on a device of its own.

use alloc::vec::Vec;

use zerocopy::little_endian::U32;

use super::log::{Log, Span};
use crate::checksum::Checksums;
use crate::error::{Damage, Error, Fault, RequestError, Structure};
use crate::fs::Filesystem;
use crate::geometry::SUPERBLOCK_OFFSET;
use crate::inode::FileKind;
use crate::layout::{join_u64, part, read_padded};
use crate::raw::ROOT_LEN;
use crate::run::RunKind;
use crate::source::Source;
use crate::tree::{Root, Tree};
use crate::volume::raw::RawSuperblock;
use crate::volume::{Feature, Features, Superblock};

impl Log {
    /// The journal of `fs`, if it has one. If its inode is damaged, this goes by the superblock's
    /// copy of its root, as `e2fsck` does.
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
        // A journal with a hole may still do, if the log does not reach it.
        let inode_damage = match &by_inode {
            Ok(log) => log.first_hole(),
            Err(error) => error.damage().cloned(),
        };
        if inode_damage.is_none() || raw.jnl_backup_type != RawSuperblock::HAS_JOURNAL_ROOT {
            return by_inode;
        }
        match Self::without_inode(fs, &raw.jnl_blocks) {
            Ok(log) if by_inode.is_err() || log.first_hole().is_none() => {
                Ok(Self { inode_damage, ..log })
            }
            Err(error) if error.is_from_source() => Err(error),
            _ => by_inode,
        }
    }

    /// The internal journal, by the copy of its inode's root and size that is `saved`.
    fn without_inode<S: Source>(fs: &Filesystem<S>, saved: &[u8]) -> Result<Self, Error<S::Error>> {
        let i_block: [u8; ROOT_LEN] = read_padded(saved);
        let [size_high, size_low]: [U32; 2] = read_padded(part(saved, ROOT_LEN..));
        // The nodes' checksums depend on the inode's generation, which is not saved.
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
        // Going on after a failed read lets a cache learn of all the nodes that it lacks at once.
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

    /// An external journal's device starts with an ext4 superblock. Positions count from the start of the device.
    fn on_device<J: Source>(
        device: &J,
        uuid: [u8; 16],
        fs: &Superblock,
    ) -> Result<Self, Error<J::Error>> {
        let raw = match Superblock::read_raw(device, SUPERBLOCK_OFFSET) {
            Err(Error::Truncated { .. }) => return Err(wrong_journal("it is too short to be one")),
            raw => raw?,
        };
        let features = Features::new(&raw);
        if raw.magic != RawSuperblock::MAGIC || !features.has(Feature::JOURNAL_DEV) {
            return Err(wrong_journal("it is not a journal device"));
        }
        if fs.verifies && features.has(Feature::METADATA_CSUM) {
            Fault::compare_sums(raw.checksum.get(), raw.sum())
                .map_err(|fault| Damage::new(Structure::Journal, 0, fault))?;
        }
        if raw.uuid != uuid {
            return Err(wrong_journal("its UUID is not the one that the filesystem names"));
        }
        let length = if raw.blocks_count_hi == 0 { raw.blocks_count_lo.get() } else { u32::MAX };
        let spans = alloc::vec![Span { position: 0, length, block: 0 }];
        Self::open(device, spans, fs, length.into(), true)
    }
}

fn wrong_journal<E>(reason: &'static str) -> Error<E> {
    RequestError::WrongJournal { reason }.into()
}

/// A journal that maps one block many times could hold a log far larger than the image.
fn check_disjoint(spans: &mut [Span]) -> Result<(), Fault> {
    spans.sort_unstable_by_key(|span| span.block);
    let shared = spans
        .windows(2)
        .find(|pair| pair[0].block + u64::from(pair[0].length) > pair[1].block)
        .map(|pair| Fault::CrossLinked { block: pair[1].block });
    spans.sort_unstable_by_key(|span| span.position);
    shared.map_or(Ok(()), Err)
}
