//! Reading and verifying a superblock.

use core::mem::offset_of;
use core::num::NonZeroU32;

use zerocopy::FromBytes;

use super::features::{Feature, Features};
use super::foreign;
use super::raw::RawSuperblock;
use super::superblock::{
    BASE_INODE_LEN, FIRST_ORDINARY_INODE, RESIZE_INODE, ROOT_INODE, Superblock,
};
use super::superblock_rules::{parse_cluster_size, parse_geometry, verify_checksum};
use crate::checksum::FsSeed;
use crate::error::{Damage, Error, Fault, Foreign, Structure, Unsupported};
use crate::geometry::SUPERBLOCK_OFFSET;
use crate::layout::{part, read_padded};
use crate::source::{FullRead, Source, explain_short_read, fetch_some};

const LENGTH: usize = size_of::<RawSuperblock>();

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
            quota_inodes: [raw.usr_quota_inum, raw.grp_quota_inum, raw.prj_quota_inum]
                .map(u32::from),
            orphan_file: raw.orphan_file_inum.get(),
            #[cfg(feature = "alloc")]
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
            state: raw.state.get(),
        };
        superblock.check_record_sizes()?;
        superblock.check_groups()?;
        Ok(superblock)
    }
}
