//! The superblock, checked and reduced to what leads to a tree.

use super::features::{Feature, Features};
use super::fields::{array_at, part, split_u64_at, u16_at, u32_at};
use super::foreign;
use crate::checksum::{FsSeed, crc32c};
use crate::error::{Damage, Error, Fault, Foreign, Structure, Unsupported};
use crate::geometry::{Geometry, SUPERBLOCK_OFFSET};
use crate::source::{Source, fetch_some};

const LENGTH: usize = 1024;
const MAGIC: u16 = 0xEF53;
const CHECKSUM_OFFSET: usize = 0x3FC;
/// The size of an inode at revision 0, and of the part that every inode has.
pub(super) const BASE_INODE_LEN: usize = 128;
/// The number of the root directory.
pub(super) const ROOT_INODE: u32 = 2;
const RESIZE_INODE: u32 = 7;
const FIRST_ORDINARY_INODE: u32 = 11;

/// Every field has passed Linux's own checks, so arithmetic on them cannot overflow or divide by 0.
#[derive(Clone, Copy)]
pub(super) struct Superblock {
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
    /// The root directory, and the journal, the resize inode and two of quotas, or 0 for each
    /// that the filesystem lacks.
    pub required_inodes: [u32; 5],
    pub descriptor_len: usize,
    pub first_meta_group: u32,
    pub backup_groups: [u32; 2],
}

impl Superblock {
    pub fn read<S: Source>(source: &S, verifies: bool) -> Result<Self, Error<S::Error>> {
        let fetched = fetch_some(source, SUPERBLOCK_OFFSET, LENGTH)?;
        let whole = Error::expect_bytes(fetched.as_ref(), SUPERBLOCK_OFFSET, LENGTH);
        if u16_at(fetched.as_ref(), 0x38) != MAGIC {
            return Err(match (foreign::identify(source)?, whole) {
                (Unsupported::Unrecognised, Err(truncated)) => truncated,
                (what, _) => what.into(),
            });
        }
        Self::verify(whole?, verifies).or_else(|error| {
            Err(foreign::identify_by_start(source)?
                .map_or(error, |what| Unsupported::Foreign(what).into()))
        })
    }

    fn verify<E>(bytes: &[u8], verifies: bool) -> Result<Self, Error<E>> {
        let damage = |fault| Damage::new(Structure::Superblock, 0, fault);
        let features = Features::parse(bytes);
        if features.has(Feature::JOURNAL_DEV) {
            return Err(Unsupported::Foreign(Foreign::ExternalJournal).into());
        }
        if verifies && features.has(Feature::METADATA_CSUM) {
            verify_checksum(bytes).map_err(damage)?;
        }
        match features.unknown_incompat() {
            0 => Ok(Self::parse(bytes, features, verifies).map_err(damage)?),
            flags => Err(Unsupported::Features { flags }.into()),
        }
    }

    fn parse(bytes: &[u8], features: Features, verifies: bool) -> Result<Self, Fault> {
        let geometry = parse_geometry(bytes, features)?;
        let is_revision_0 = u32_at(bytes, 0x4C) == 0;
        let uuid = array_at(bytes, 0x68);
        let seed = if features.has(Feature::CSUM_SEED) {
            FsSeed::from_stored(u32_at(bytes, 0x270))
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
            is_made_for_linux: u32_at(bytes, 0x48) == 0,
            first_data_block: u32_at(bytes, 0x14),
            blocks_per_group: u32_at(bytes, 0x20),
            cluster_size: parse_cluster_size(bytes, features, geometry)?,
            inode_count: u32_at(bytes, 0),
            inodes_per_group: u32_at(bytes, 0x28),
            inode_len: if is_revision_0 { BASE_INODE_LEN } else { u16_at(bytes, 0x58).into() },
            first_ordinary_inode: if is_revision_0 {
                FIRST_ORDINARY_INODE
            } else {
                u32_at(bytes, 0x54)
            },
            required_inodes: [
                ROOT_INODE,
                inode_under(Feature::HAS_JOURNAL, u32_at(bytes, 0xE0)),
                inode_under(Feature::RESIZE_INODE, RESIZE_INODE),
                inode_under(Feature::QUOTA, u32_at(bytes, 0x240)),
                inode_under(Feature::QUOTA, u32_at(bytes, 0x244)),
            ],
            descriptor_len: if features.has(Feature::WIDE) {
                u16_at(bytes, 0xFE).into()
            } else {
                32
            },
            first_meta_group: u32_at(bytes, 0x104),
            backup_groups: [u32_at(bytes, 0x24C), u32_at(bytes, 0x250)],
        };
        superblock.check_record_sizes()?;
        superblock.check_groups()?;
        Ok(superblock)
    }

    fn check_record_sizes(&self) -> Result<(), Fault> {
        let (inode, descriptor) = (self.inode_len, self.descriptor_len);
        let fits = inode.is_power_of_two()
            && (BASE_INODE_LEN..=self.geometry.block_len()).contains(&inode);
        Fault::require(
            fits,
            "s_inode_size",
            inode as u64,
            "a power of two from 128 to the block size",
        )?;
        let fits = !self.features.has(Feature::WIDE)
            || descriptor.is_power_of_two() && (64..=1024).contains(&descriptor);
        Fault::require(
            fits,
            "s_desc_size",
            descriptor as u64,
            "a power of two from 64 to 1024, under the 64bit feature",
        )
    }

    fn check_groups(&self) -> Result<(), Fault> {
        let (block_size, block_count) = (self.geometry.block_size(), self.geometry.block_count());
        let (first, per_group) = (self.first_data_block, self.blocks_per_group);
        Fault::require(
            u64::from(first) < block_count,
            "s_first_data_block",
            first,
            "below the block count",
        )?;
        let is_after_superblock = first > 0 || self.cluster_size > 1024;
        Fault::require(
            is_after_superblock,
            "s_first_data_block",
            first,
            "1, with blocks of 1 KiB and no bigalloc",
        )?;
        // Each bitmap is one block, with a bit for each cluster or inode.
        let fits = (1..=8 * self.cluster_size).contains(&per_group.into());
        Fault::require(
            fits,
            "s_blocks_per_group",
            per_group,
            "from 1 to what one bitmap block covers",
        )?;
        let inodes = self.inodes_per_group;
        let fits = (block_size / self.inode_len as u32..=8 * block_size).contains(&inodes);
        Fault::require(
            fits,
            "s_inodes_per_group",
            inodes,
            "from one block's worth to what one bitmap block covers",
        )?;

        let groups = (block_count - u64::from(first)).div_ceil(per_group.into());
        let agrees = groups.checked_mul(inodes.into()) == Some(self.inode_count.into());
        Fault::require(
            agrees,
            "s_inodes_count",
            self.inode_count,
            "s_inodes_per_group times the groups that s_blocks_count and s_blocks_per_group give",
        )?;
        let first_inode = self.first_ordinary_inode;
        let fits = (FIRST_ORDINARY_INODE..=self.inode_count).contains(&first_inode);
        Fault::require(fits, "s_first_ino", first_inode, "from 11 to the inode count")?;
        let descriptor_blocks = groups.div_ceil(self.descriptors_per_block().into());
        let fits = !self.features.has(Feature::META_BG)
            || u64::from(self.first_meta_group) <= descriptor_blocks;
        Fault::require(
            fits,
            "s_first_meta_bg",
            self.first_meta_group,
            "at most the number of descriptor blocks",
        )
    }

    pub fn descriptors_per_block(&self) -> u32 {
        (self.geometry.block_len() / self.descriptor_len) as u32
    }

    /// The seed, if there are checksums and the caller wants them verified.
    #[inline]
    pub fn seed_to_verify(&self) -> Option<FsSeed> {
        self.seed.filter(|_| self.verifies)
    }
}

fn verify_checksum(bytes: &[u8]) -> Result<(), Fault> {
    let [kind] = array_at(bytes, 0x175);
    Fault::require(kind == 1, "s_checksum_type", kind, "1, for CRC32c")?;
    Fault::compare_sums(u32_at(bytes, CHECKSUM_OFFSET), crc32c(!0, part(bytes, ..CHECKSUM_OFFSET)))
}

fn parse_geometry(bytes: &[u8], features: Features) -> Result<Geometry, Fault> {
    let log_size = u32_at(bytes, 0x18);
    Fault::require(
        log_size <= 6,
        "s_log_block_size",
        log_size,
        "at most 6, for a block size of 64 KiB",
    )?;
    let count = if features.has(Feature::WIDE) {
        split_u64_at(bytes, 0x4, 0x150)
    } else {
        u32_at(bytes, 0x4).into()
    };
    Geometry::new(1024 << log_size, count).map_err(|_| Fault::Field {
        field: "s_blocks_count",
        found: count,
        expected: "enough to reach past the superblock, and at most 2^48",
    })
}

fn parse_cluster_size(bytes: &[u8], features: Features, geometry: Geometry) -> Result<u64, Fault> {
    let (log_size, log_block_size) = (u32_at(bytes, 0x1C), geometry.block_size().ilog2() - 10);
    let (largest, expected) = if features.has(Feature::BIGALLOC) {
        (20, "from s_log_block_size to 20")
    } else {
        (log_block_size, "equal to s_log_block_size, without bigalloc")
    };
    Fault::require(
        (log_block_size..=largest).contains(&log_size),
        "s_log_cluster_size",
        log_size,
        expected,
    )?;
    Ok(1024 << log_size)
}
