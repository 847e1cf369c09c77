//! The feature flags that bear on finding and reading a file.

use super::fields::u32_at;

/// A flag, as its bit in the three feature words laid end to end.
#[derive(Clone, Copy)]
pub(super) struct Feature(u128);

impl Feature {
    pub const HAS_JOURNAL: Self = Self::compat(0x4);
    pub const RESIZE_INODE: Self = Self::compat(0x10);
    pub const SPARSE_SUPER2: Self = Self::compat(0x200);

    pub const NEEDS_RECOVERY: Self = Self::incompat(0x4);
    pub const JOURNAL_DEV: Self = Self::incompat(0x8);
    pub const META_BG: Self = Self::incompat(0x10);
    /// `64bit`
    pub const WIDE: Self = Self::incompat(0x80);
    pub const EA_INODE: Self = Self::incompat(0x400);
    pub const CSUM_SEED: Self = Self::incompat(0x2000);
    pub const LARGE_DIR: Self = Self::incompat(0x4000);

    pub const SPARSE_SUPER: Self = Self::ro_compat(0x1);
    pub const UNINIT_BG: Self = Self::ro_compat(0x10);
    pub const QUOTA: Self = Self::ro_compat(0x100);
    pub const BIGALLOC: Self = Self::ro_compat(0x200);
    pub const METADATA_CSUM: Self = Self::ro_compat(0x400);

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
    // These change nothing that is read here, or each inode has its own flag for them.
    Feature::incompat(0x2),      // filetype
    Feature::incompat(0x40),     // extent
    Feature::incompat(0x100),    // mmp
    Feature::incompat(0x200),    // flex_bg
    Feature::incompat(0x8000),   // inline_data
    Feature::incompat(0x1_0000), // encrypt
    Feature::incompat(0x2_0000), // casefold
];

/// A filesystem's flags.
#[derive(Clone, Copy)]
pub(super) struct Features(u128);

impl Features {
    pub fn parse(superblock: &[u8]) -> Self {
        let word = |offset| u32_at(superblock, offset);
        Self(
            Feature::compat(word(0x5C)).0
                | Feature::incompat(word(0x60)).0
                | Feature::ro_compat(word(0x64)).0,
        )
    }

    #[inline]
    pub const fn has(self, feature: Feature) -> bool {
        self.0 & feature.0 != 0
    }

    /// Only these stop a read; unknown flags in the other two words never do.
    pub fn unknown_incompat(self) -> u32 {
        (KNOWN_INCOMPAT.iter().fold(self.0, |flags, known| flags & !known.0) >> 32) as u32
    }
}
