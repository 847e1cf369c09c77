//! Reads and verifies a superblock, and keeps the fields that the crate needs.

use core::mem::offset_of;
use core::num::NonZeroU32;

use zerocopy::FromBytes;

use super::features::{Feature, Features};
use super::foreign;
use super::raw::RawSuperblock;
use super::superblock_rules::{parse_cluster_size, parse_geometry, verify_checksum};
use crate::checksum::FsSeed;
use crate::error::{Damage, Error, Fault, Foreign, Structure, Unsupported};
use crate::geometry::{Geometry, SUPERBLOCK_OFFSET};
use crate::layout::read_padded;
use crate::source::{FullRead, Source, fetch_some};

/// The inode size in a revision 0 filesystem, which is also the size of the part that every inode
/// has.
pub(crate) const BASE_INODE_LEN: usize = 128;
/// The root directory's inode number.
pub(crate) const ROOT_INODE: u32 = 2;
/// The inode that owns the device's bad blocks.
pub(crate) const BAD_BLOCKS_INODE: u32 = 1;
/// The inode that is reserved for a boot loader.
pub(crate) const BOOT_LOADER_INODE: u32 = 5;
/// The resize inode, which maps the reserved GDT blocks.
pub(crate) const RESIZE_INODE: u32 = 7;
pub(super) const FIRST_ORDINARY_INODE: u32 = 11;

/// A parsed superblock. Its fields have passed the checks that Linux makes at mount time, so
/// arithmetic on them cannot overflow or divide by 0.
#[derive(Clone, Copy)]
pub(crate) struct Superblock {
    pub geometry: Geometry,
    pub features: Features,
    pub uuid: [u8; 16],
    /// The seed for metadata checksums, or `None` without `metadata_csum`.
    pub seed: Option<FsSeed>,
    /// Whether to verify checksums. False if the caller chose to ignore them.
    pub verifies: bool,
    /// Whether `s_creator_os` is Linux. The kernel verifies inode checksums only in that case.
    pub is_made_for_linux: bool,
    pub first_data_block: u32,
    pub blocks_per_group: u32,
    pub cluster_size: u64,
    pub inode_count: u32,
    pub inodes_per_group: u32,
    pub inode_len: usize,
    pub first_ordinary_inode: u32,
    /// The reserved inodes that must be in use: the root directory, the journal, the resize inode,
    /// and the user and group quota files. An element is 0 if the filesystem lacks that inode.
    pub required_inodes: [u32; 5],
    /// The inode numbers that the superblock gives for the user, group and project quota files, even
    /// if the `quota` or `project` feature is off.
    pub quota_inodes: [u32; 3],
    pub orphan_file: u32,
    /// `s_last_orphan`: the first inode in the orphan list, or 0 if the list is empty.
    pub last_orphan: u32,
    pub descriptor_len: usize,
    pub first_meta_group: u32,
    pub reserved_descriptor_blocks: u16,
    /// `s_backup_bgs`: under `sparse_super2`, the only groups that have a backup superblock.
    pub backup_groups: [u32; 2],
    /// The block group that this backup was read from, or `None` for the primary superblock.
    pub backup_group: Option<NonZeroU32>,
    /// `s_hash_seed`: the seed for hashing names in htree indexes.
    pub hash_seed: [u32; 4],
    pub has_unsigned_hash: bool,
    /// Whether names in case-insensitive (`casefold`) directories must be valid UTF-8.
    pub has_strict_encoding: bool,
    /// Whether a lookup in a `casefold` directory falls back to a linear search after a miss in the
    /// htree.
    pub has_compat_fallback: bool,
    /// Whether this crate knows the case-folding rules for `s_encoding`.
    pub has_known_encoding: bool,
    /// `s_state`: whether the filesystem was cleanly unmounted, and whether it has errors.
    pub state: u16,
}

impl Superblock {
    /// The byte offset of this copy of the superblock in the source.
    pub fn offset(&self) -> u64 {
        self.backup_group.map_or(SUPERBLOCK_OFFSET, |group| {
            self.geometry.offset_of(self.group_blocks(group.get()).start)
        })
    }

    /// Whether inode `number` can be a user's file: it is not reserved, the orphan file or a quota
    /// file. A journal with an unreserved number counts as a user's file, since `tune2fs -j` creates
    /// one as `/.journal`.
    #[inline]
    pub fn is_users_inode(&self, number: u32) -> bool {
        number >= self.first_ordinary_inode
            && number != self.orphan_file
            && !self.quota_inodes.contains(&number)
    }

    /// The journal's inode number, or 0 if the filesystem has no internal journal.
    pub fn journal_inode(&self) -> u32 {
        self.required_inodes[1]
    }

    /// The checksum seed, if the filesystem has `metadata_csum` and the caller wants checksums
    /// verified.
    #[inline]
    pub fn seed_to_verify(&self) -> Option<FsSeed> {
        self.seed.filter(|_| self.verifies)
    }

    pub fn read<S: Source>(source: &S, verifies: bool) -> Result<Self, Error<S::Error>> {
        // A source may have only one buffer, so release the superblock's bytes before reading again.
        let verdict = FullRead::fetch(source, SUPERBLOCK_OFFSET, LENGTH).map(|bytes| {
            let raw = RawSuperblock::ref_from_bytes(bytes.as_ref()).ok();
            Some(Self::verify(raw.filter(|raw| raw.magic == RawSuperblock::MAGIC)?, verifies))
        });
        let has_magic = || {
            let offset = SUPERBLOCK_OFFSET + offset_of!(RawSuperblock, magic) as u64;
            let magic = fetch_some(source, offset, 2);
            magic.is_ok_and(|it| it.as_ref().starts_with(&RawSuperblock::MAGIC.to_le_bytes()))
        };
        match verdict {
            Ok(Some(Ok(superblock))) => Ok(superblock),
            Ok(Some(Err(error))) => Err(foreign::identify_by_start(source)?
                .map_or(error, |what| Unsupported::Foreign(what).into())),
            Ok(None) => Err(foreign::identify(source)?.into()),
            Err(error) if error.is_from_source() || has_magic() => Err(error),
            Err(too_short) => match foreign::identify(source)? {
                Unsupported::Unrecognised => Err(too_short),
                what => Err(what.into()),
            },
        }
    }

    /// Reads the same copy of the superblock from another source, with the same options.
    pub fn read_again<S: Source>(&self, source: &S) -> Result<Self, Error<S::Error>> {
        if self.backup_group.is_none() {
            return Self::read(source, self.verifies);
        }
        Self::verify_backup(&Self::read_raw(source, self.offset())?, self.offset(), self.verifies)
    }

    /// Rereads and verifies this copy of the superblock, to get the fields that `Superblock` does not
    /// keep.
    pub fn read_all_fields<S: Source>(&self, source: &S) -> Result<RawSuperblock, Error<S::Error>> {
        let raw = Self::read_raw(source, self.offset())?;
        Self::verify(&raw, self.verifies)?;
        Ok(raw)
    }

    /// Reads the bytes at `offset` as a superblock, without validating them.
    pub fn read_raw<S: Source>(source: &S, offset: u64) -> Result<RawSuperblock, Error<S::Error>> {
        Ok(read_padded(FullRead::fetch(source, offset, LENGTH)?.as_ref()))
    }

    /// Verifies a backup superblock that was read from `offset`. The layout that it describes must
    /// place a backup at exactly that offset.
    pub(super) fn verify_backup<E>(
        raw: &RawSuperblock,
        offset: u64,
        verifies: bool,
    ) -> Result<Self, Error<E>> {
        let damage = |fault| Damage::new(Structure::Superblock, 0, fault);
        let magic = raw.magic.get();
        Fault::require(magic == RawSuperblock::MAGIC, "s_magic", magic, "0xef53")
            .map_err(damage)?;
        let mut backup = Self::verify(raw, verifies)?;
        let group = backup.group_of(backup.geometry.block_at(offset));
        backup.backup_group =
            group.filter(|&group| backup.has_superblock(group)).and_then(NonZeroU32::new);
        Fault::require(
            backup.backup_group.is_some() && backup.offset() == offset,
            "the backup superblock's offset",
            offset,
            "the start of a group that has a backup",
        )
        .map_err(damage)?;
        Ok(backup)
    }

    fn verify<E>(raw: &RawSuperblock, verifies: bool) -> Result<Self, Error<E>> {
        let damage = |fault| Damage::new(Structure::Superblock, 0, fault);
        let features = Features::new(raw);
        if features.has(Feature::JOURNAL_DEV) {
            return Err(Unsupported::Foreign(Foreign::ExternalJournal).into());
        }
        if verifies && features.has(Feature::METADATA_CSUM) {
            verify_checksum(raw).map_err(damage)?;
        }
        match features.unknown_incompat() {
            0 => Ok(Self::parse(raw, features, verifies).map_err(damage)?),
            flags => Err(Unsupported::Features { flags }.into()),
        }
    }

    fn parse(raw: &RawSuperblock, features: Features, verifies: bool) -> Result<Self, Fault> {
        let geometry = parse_geometry(raw, features)?;
        let is_revision_0 = raw.rev_level.get() == 0;
        let uuid = raw.uuid;
        let seed = if features.has(Feature::CSUM_SEED) {
            FsSeed::from_stored(raw.checksum_seed.get())
        } else {
            FsSeed::from_uuid(uuid)
        };
        let inode_under = |feature, number| if features.has(feature) { number } else { 0 };
        let superblock = Self {
            geometry,
            features,
            uuid,
            seed: features.has(Feature::METADATA_CSUM).then_some(seed),
            verifies,
            is_made_for_linux: raw.creator_os == RawSuperblock::OS_LINUX,
            first_data_block: raw.first_data_block.get(),
            blocks_per_group: raw.blocks_per_group.get(),
            cluster_size: parse_cluster_size(raw, features, geometry)?,
            inode_count: raw.inodes_count.get(),
            inodes_per_group: raw.inodes_per_group.get(),
            inode_len: if is_revision_0 { BASE_INODE_LEN } else { raw.inode_size.get().into() },
            first_ordinary_inode: if is_revision_0 {
                FIRST_ORDINARY_INODE
            } else {
                raw.first_ino.get()
            },
            required_inodes: [
                ROOT_INODE,
                inode_under(Feature::HAS_JOURNAL, raw.journal_inum.get()),
                inode_under(Feature::RESIZE_INODE, RESIZE_INODE),
                inode_under(Feature::QUOTA, raw.usr_quota_inum.get()),
                inode_under(Feature::QUOTA, raw.grp_quota_inum.get()),
            ],
            quota_inodes: [raw.usr_quota_inum, raw.grp_quota_inum, raw.prj_quota_inum]
                .map(u32::from),
            orphan_file: raw.orphan_file_inum.get(),
            last_orphan: raw.last_orphan.get(),
            descriptor_len: if features.has(Feature::WIDE) {
                raw.desc_size.get().into()
            } else {
                32
            },
            first_meta_group: raw.first_meta_bg.get(),
            reserved_descriptor_blocks: raw.reserved_gdt_blocks.get(),
            backup_groups: raw.backup_bgs.map(u32::from),
            backup_group: None,
            hash_seed: raw.hash_seed.map(u32::from),
            has_unsigned_hash: raw.flags.get() & RawSuperblock::UNSIGNED_HASH != 0,
            has_strict_encoding: raw.encoding_flags.get() & RawSuperblock::STRICT_ENCODING != 0,
            has_compat_fallback: raw.encoding_flags.get() & RawSuperblock::NO_COMPAT_FALLBACK == 0,
            has_known_encoding: raw.encoding == RawSuperblock::UTF8_12_1,
            state: raw.state.get(),
        };
        superblock.check_record_sizes()?;
        superblock.check_groups()?;
        Ok(superblock)
    }
}

const LENGTH: usize = size_of::<RawSuperblock>();
