//! Feature flags: constants for those that affect finding and reading files, and the names of all
//! flags.

use super::raw::RawSuperblock;

/// One feature flag, as a bit in the concatenation of the superblock's three 32-bit feature words.
#[derive(Clone, Copy)]
pub(crate) struct Feature(u128);

impl Feature {
    pub const HAS_JOURNAL: Self = Self::compat(0x4);
    pub const RESIZE_INODE: Self = Self::compat(0x10);
    pub const DIR_INDEX: Self = Self::compat(0x20);
    pub const SPARSE_SUPER2: Self = Self::compat(0x200);
    pub const ORPHAN_FILE: Self = Self::compat(0x1000);

    pub const FILETYPE: Self = Self::incompat(0x2);
    pub const NEEDS_RECOVERY: Self = Self::incompat(0x4);
    pub const JOURNAL_DEV: Self = Self::incompat(0x8);
    pub const META_BG: Self = Self::incompat(0x10);
    pub const EXTENTS: Self = Self::incompat(0x40);
    /// The `64bit` feature.
    pub const WIDE: Self = Self::incompat(0x80);
    pub const MMP: Self = Self::incompat(0x100);
    pub const FLEX_BG: Self = Self::incompat(0x200);
    pub const EA_INODE: Self = Self::incompat(0x400);
    pub const CSUM_SEED: Self = Self::incompat(0x2000);
    pub const LARGE_DIR: Self = Self::incompat(0x4000);
    pub const INLINE_DATA: Self = Self::incompat(0x8000);
    pub const ENCRYPT: Self = Self::incompat(0x1_0000);
    pub const CASEFOLD: Self = Self::incompat(0x2_0000);

    pub const SPARSE_SUPER: Self = Self::ro_compat(0x1);
    pub const HUGE_FILE: Self = Self::ro_compat(0x8);
    pub const UNINIT_BG: Self = Self::ro_compat(0x10);
    pub const QUOTA: Self = Self::ro_compat(0x100);
    pub const BIGALLOC: Self = Self::ro_compat(0x200);
    pub const METADATA_CSUM: Self = Self::ro_compat(0x400);
    pub const PROJECT: Self = Self::ro_compat(0x2000);
    /// Files may share data blocks, as in Android's system images.
    pub const SHARED_BLOCKS: Self = Self::ro_compat(0x4000);

    const fn compat(flag: u32) -> Self {
        Self(flag as u128)
    }

    const fn incompat(flag: u32) -> Self {
        Self((flag as u128) << 32)
    }

    const fn ro_compat(flag: u32) -> Self {
        Self((flag as u128) << 64)
    }
}

const KNOWN_INCOMPAT: [Feature; 14] = [
    Feature::NEEDS_RECOVERY,
    Feature::JOURNAL_DEV,
    Feature::META_BG,
    Feature::WIDE,
    Feature::EA_INODE,
    Feature::CSUM_SEED,
    Feature::LARGE_DIR,
    Feature::FILETYPE,
    Feature::EXTENTS,
    Feature::MMP,
    Feature::FLEX_BG,
    Feature::INLINE_DATA,
    Feature::ENCRYPT,
    Feature::CASEFOLD,
];

/// The e2fsprogs names of the compat, incompat and ro-compat flags, each list starting at bit 0. `-`
/// stands for an unnamed bit.
const NAMES: [&str; 3] = [
    "dir_prealloc imagic_inodes has_journal ext_attr resize_inode dir_index lazy_bg - \
     snapshot_bitmap sparse_super2 fast_commit stable_inodes orphan_file",
    "compression filetype needs_recovery journal_dev meta_bg - extent 64bit \
     mmp flex_bg ea_inode - dirdata metadata_csum_seed large_dir inline_data encrypt casefold",
    "sparse_super large_file - huge_file uninit_bg dir_nlink extra_isize - \
     quota bigalloc metadata_csum replica read-only project shared_blocks verity orphan_present",
];

/// The set of feature flags that a filesystem has enabled.
#[derive(Clone, Copy)]
pub(crate) struct Features(u128);

impl Features {
    pub fn new(raw: &RawSuperblock) -> Self {
        Self(
            Feature::compat(raw.feature_compat.get()).0
                | Feature::incompat(raw.feature_incompat.get()).0
                | Feature::ro_compat(raw.feature_ro_compat.get()).0,
        )
    }

    #[inline]
    pub const fn has(self, feature: Feature) -> bool {
        self.0 & feature.0 != 0
    }

    /// The values of `s_feature_compat`, `s_feature_incompat` and `s_feature_ro_compat`, in that
    /// order.
    pub fn words(self) -> [u32; 3] {
        [0, 32, 64].map(|shift| (self.0 >> shift) as u32)
    }

    /// The names of the flags that are set.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        self.words().into_iter().zip(NAMES).flat_map(|(word, names)| {
            let bits = names.split(' ').enumerate();
            bits.filter_map(move |(bit, name)| {
                (word >> bit & 1 == 1 && name != "-").then_some(name)
            })
        })
    }

    pub const fn without(self, feature: Feature) -> Self {
        Self(self.0 & !feature.0)
    }

    /// The incompat flags that are set but unknown to this crate. Only such flags prevent reading a
    /// filesystem: unknown compat and ro-compat flags are safe to ignore.
    pub fn unknown_incompat(self) -> u32 {
        (KNOWN_INCOMPAT.iter().fold(self.0, |flags, known| flags & !known.0) >> 32) as u32
    }
}
