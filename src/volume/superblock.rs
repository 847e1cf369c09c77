//! Reading the superblock, and the fields that are kept of it.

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
use crate::layout::{part, read_padded};
use crate::source::{FullRead, Source, explain_short_read, fetch_some};

const LENGTH: usize = size_of::<RawSuperblock>();
/// The size of an inode at revision 0, and of the part that every inode has.
pub(crate) const BASE_INODE_LEN: usize = 128;
/// The number of the root directory.
pub(crate) const ROOT_INODE: u32 = 2;
/// The inode whose blocks are the device's bad ones.
#[cfg(feature = "alloc")]
pub(crate) const BAD_BLOCKS_INODE: u32 = 1;
/// The inode that maps the reserved descriptor blocks.
pub(crate) const RESIZE_INODE: u32 = 7;
pub(super) const FIRST_ORDINARY_INODE: u32 = 11;

/// Every field has passed Linux's own checks, so arithmetic on them cannot overflow or divide by 0.
#[derive(Clone, Copy)]
pub(crate) struct Superblock {
    pub geometry: Geometry,
    pub features: Features,
    pub uuid: [u8; 16],
    /// Present under `metadata_csum`.
    pub seed: Option<FsSeed>,
    /// False if the caller chose to ignore checksums.
    pub verifies: bool,
    /// Linux verifies inode checksums only on a filesystem that it created.
    pub is_made_for_linux: bool,
    pub first_data_block: u32,
    pub blocks_per_group: u32,
    pub cluster_size: u64,
    pub inode_count: u32,
    pub inodes_per_group: u32,
    pub inode_len: usize,
    pub first_ordinary_inode: u32,
    /// The reserved inodes that must be in use: the root directory, the journal, the resize inode,
    /// and the user and group quota files. Each that the filesystem lacks is 0.
    pub required_inodes: [u32; 5],
    pub descriptor_len: usize,
    pub first_meta_group: u32,
    pub reserved_descriptor_blocks: u16,
    /// Under `sparse_super2`, the only groups that have a backup.
    pub backup_groups: [u32; 2],
    /// The group that this copy was read from, unless it is the primary superblock.
    pub backup_group: Option<NonZeroU32>,
    /// The seed of the hash in directory indexes.
    pub hash_seed: [u32; 4],
    pub has_unsigned_hash: bool,
    /// Under `casefold`, only valid UTF-8 can be a name in a directory that ignores case.
    pub has_strict_encoding: bool,
    /// `s_state`
    pub state: u16,
}

impl Superblock {
    pub fn read<S: Source>(source: &S, verifies: bool) -> Result<Self, Error<S::Error>> {
        let fetched = fetch_some(source, SUPERBLOCK_OFFSET, LENGTH)?;
        let bytes = fetched.as_ref();
        let magic = part(bytes, offset_of!(RawSuperblock, magic)..);
        let has_magic = magic.starts_with(&RawSuperblock::MAGIC.to_le_bytes());
        let verdict = RawSuperblock::ref_from_prefix(bytes)
            .map(|(raw, _)| Self::verify(raw, verifies))
            .map_err(|_| bytes.len());
        // A source may have only one buffer, and the reads below need it.
        drop(fetched);
        let verdict = verdict
            .map_err(|available| explain_short_read(source, SUPERBLOCK_OFFSET, LENGTH, available));
        if !has_magic {
            return Err(match (foreign::identify(source)?, verdict) {
                (Unsupported::Unrecognised, Err(truncated)) => truncated,
                (what, _) => what.into(),
            });
        }
        verdict?.or_else(|error| {
            Err(foreign::identify_by_start(source)?
                .map_or(error, |what| Unsupported::Foreign(what).into()))
        })
    }

    /// Reads the same copy of the superblock from another source, with the same options.
    #[cfg(feature = "alloc")]
    pub fn read_again<S: Source>(&self, source: &S) -> Result<Self, Error<S::Error>> {
        if self.backup_group.is_none() {
            return Self::read(source, self.verifies);
        }
        Self::verify_backup(&Self::read_raw(source, self.offset())?, self.offset(), self.verifies)
    }

    /// Where this copy of the superblock lies, in bytes.
    pub fn offset(&self) -> u64 {
        self.backup_group.map_or(SUPERBLOCK_OFFSET, |group| {
            self.geometry.offset_of(self.group_blocks(group.get()).start)
        })
    }

    /// Reads what may be a superblock, and checks nothing.
    pub fn read_raw<S: Source>(source: &S, offset: u64) -> Result<RawSuperblock, Error<S::Error>> {
        Ok(read_padded(FullRead::fetch(source, offset, LENGTH)?.get()))
    }

    /// Verifies a backup that was read from `offset`. By its own account, one must lie there.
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
            "the backup's offset",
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
            state: raw.state.get(),
        };
        superblock.check_record_sizes()?;
        superblock.check_groups()?;
        Ok(superblock)
    }

    /// The journal's inode, or 0 if the filesystem has no journal of its own.
    #[cfg(feature = "alloc")]
    pub fn journal_inode(&self) -> u32 {
        self.required_inodes[1]
    }

    /// The seed, if there are checksums and the caller wants them verified.
    #[inline]
    pub fn seed_to_verify(&self) -> Option<FsSeed> {
        self.seed.filter(|_| self.verifies)
    }
}
