//! Reads the orphan list and the orphan file, which hold the inodes that Linux deletes or truncates
//! at the next mount.

use alloc::collections::BTreeSet;
use core::mem::offset_of;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, IntoBytes};

use super::finding::{Finding, Problem, Queue};
use crate::checksum::{InodeSeed, crc32c};
use crate::error::{Damage, Error, Fault, Structure};
use crate::fs::Filesystem;
use crate::inode::Inode;
use crate::inode::raw::RawInode;
use crate::layout::read_padded;
use crate::repeat_guard::RepeatGuard;
use crate::run::RunKind;
use crate::source::{FullRead, Source};
use crate::tree::Position;
use crate::volume::Feature;

/// `ob_magic`. Each block of the orphan file holds inode numbers, then this magic, then a checksum.
const BLOCK_MAGIC: u32 = 0x0B10_CA04;

/// Reads the orphan list and the orphan file, each up to its first fault. A corrupt inode or extent
/// tree ends a list without a finding, since the inode scan will report it.
///
/// Returns the orphans' inode numbers, and whether that set can be taken as complete. It cannot
/// after a failed read, or if the filesystem was opened by a backup superblock.
pub(super) fn read<S: Source>(
    fs: &Filesystem<S>,
    queue: &mut Queue<S::Error>,
) -> (BTreeSet<u32>, bool) {
    let mut lists = Lists { fs, orphans: BTreeSet::new() };
    // `s_last_orphan` is not kept up to date in a backup superblock.
    let mut knows_all = fs.backup_group().is_none();
    for outcome in [lists.read_chain(), lists.read_file()] {
        if let Err(error @ (Error::Damaged(_) | Error::Source { .. })) = outcome {
            knows_all &= !error.is_from_source();
            let inode = error.damage().and_then(Damage::inode);
            queue.push_back(Finding::new(inode, Problem::Error(error)));
        }
    }
    (lists.orphans, knows_all)
}

struct Lists<'a, S> {
    fs: &'a Filesystem<S>,
    orphans: BTreeSet<u32>,
}

impl<'a, S: Source> Lists<'a, S> {
    /// Reads the linked list of orphans, which starts at `s_last_orphan` and continues through each
    /// inode's `i_dtime`.
    fn read_chain(&mut self) -> Result<(), Error<S::Error>> {
        let mut next = self.fs.superblock.last_orphan;
        let (mut structure, mut block, mut previous_inode) = (Structure::Superblock, 0, 0);
        while next != 0 {
            let added = self.add(next);
            let Inode { source, parsed, .. } = match added
                .map_err(|fault| Damage::new(structure, block, fault).in_inode(previous_inode))?
            {
                Ok(inode) => inode,
                Err(error) if error.is_from_source() => return Err(error),
                Err(_) => break,
            };
            let offset = parsed.offset + offset_of!(RawInode, dtime) as u64;
            next = u32::from_le_bytes(read_padded(FullRead::fetch(source, offset, 4)?.as_ref()));
            (structure, block, previous_inode) = (Structure::Inode, parsed.block(), parsed.number);
        }
        Ok(())
    }

    fn read_file(&mut self) -> Result<(), Error<S::Error>> {
        let (number, geometry) = (self.fs.superblock.orphan_file, self.fs.geometry());
        if number == 0 || !self.fs.superblock.features.has(Feature::ORPHAN_FILE) {
            return Ok(());
        }
        let (file, mut position) =
            match self.fs.inode(number).and_then(|file| Ok((file, file.tree()?))) {
                Ok((file, tree)) => (file.parsed, Position::<_>::new(tree.root())),
                Err(Error::Request(_)) => {
                    let (field, expected) = ("s_orphan_file_inum", "a file that is in use");
                    let fault = Fault::Field { field, found: number.into(), expected };
                    return Err(Damage::new(Structure::Superblock, 0, fault).into());
                }
                Err(error) if error.is_from_source() => return Err(error),
                Err(_) => return Ok(()),
            };
        let mut repeats = RepeatGuard::for_one_walk();
        for logical in 0..geometry.block_at(file.size) {
            let guard = &mut RepeatGuard::for_one_walk();
            let run = match position.lookup(&self.fs.source, guard, logical as u32, logical + 1) {
                Ok(run) => run,
                Err(lost) if lost.cause().is_from_source() => return Err(lost.into()),
                Err(_) => break,
            };
            let RunKind::Written { physical } = run.kind() else {
                let fault =
                    Fault::Missing { what: "a block: it has a hole or an unwritten extent" };
                return Err(file.damage(Structure::OrphanFile, file.block(), fault).into());
            };
            let damage = |fault| file.damage(Structure::OrphanFile, physical, fault);
            let bytes = FullRead::fetch_block(&self.fs.source, geometry, physical)?;
            repeats.count(physical).map_err(damage)?;
            let slots = parse_block(bytes.as_ref(), physical, file.seed()).map_err(damage)?;
            for number in slots.iter().map(|slot| slot.get()).filter(|&number| number != 0) {
                _ = self.add(number).map_err(damage)?;
            }
        }
        Ok(())
    }

    /// Records inode `number` as an orphan, and returns the result of reading it. The outer error
    /// means that the number is invalid or listed twice.
    fn add(&mut self, number: u32) -> Result<Result<Inode<&'a S>, Error<S::Error>>, Fault> {
        let inode = self.fs.inode(number);
        let is_valid = self.fs.superblock.is_users_inode(number)
            && !matches!(inode, Err(Error::Request(_)))
            && self.orphans.insert(number);
        Fault::require(is_valid, "an orphan's inode", number, "a file in use, listed only once")?;
        Ok(inode)
    }
}

fn parse_block(bytes: &[u8], block: u64, seed: Option<InodeSeed>) -> Result<&[U32], Fault> {
    let Ok([slots @ .., magic, checksum]) = <[U32]>::ref_from_bytes(bytes) else { return Ok(&[]) };
    Fault::require(*magic == BLOCK_MAGIC, "ob_magic", magic.get(), "0x0b10ca04")?;
    if let Some(seed) = seed {
        let computed = crc32c(seed.checksum(&block.to_le_bytes()), slots.as_bytes());
        Fault::compare_checksums(checksum.get(), computed)?;
    }
    Ok(slots)
}
