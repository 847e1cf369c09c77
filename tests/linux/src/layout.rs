//! A random filesystem, and how to mount it.

use std::path::Path;

use fastrand::Rng;

use crate::{Result, tool};

/// The size of the device, into which the filesystem may grow.
pub const DEVICE_LEN: usize = 48 << 20;

pub struct Layout {
    /// The arguments of `mke2fs`.
    pub format: String,
    pub mount: String,
    pub has_fast_commit: bool,
    size_in_mib: u32,
    /// What the device holds before it is formatted.
    filler: u8,
}

impl Layout {
    /// Even seeds have fast commits.
    pub fn new(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed);
        let has_fast_commit = seed.is_multiple_of(2);
        let is_ext3 = !has_fast_commit && random.u8(..4) == 0;
        let block_size = pick(random, &[1024, 1024, 2048, 4096]);
        let mut format = format!(
            "-t {} -b {block_size} -N 2048 -J size={}",
            if is_ext3 { "ext3" } else { "ext4" },
            block_size / 1024 * random.u32(1..3),
        );
        let mut maybe = |one_in: u8, option: &str| {
            let is_chosen = random.u8(..one_in) == 0;
            if is_chosen {
                format += &format!(" {option}");
            }
            is_chosen
        };
        let has_small_inodes = maybe(6, "-I 128");
        maybe(8, "-O ^dir_index");
        maybe(4, "-O meta_bg,^resize_inode");
        if is_ext3 || !maybe(8, &format!("-O bigalloc -C {}", 4 * block_size)) {
            maybe(2, "-g 2048");
        }
        if !is_ext3 {
            maybe(4, "-O ^metadata_csum,^metadata_csum_seed,uninit_bg");
            maybe(4, "-O ^64bit");
            maybe(4, "-O ^flex_bg");
            maybe(4, "-O orphan_file");
            _ = !has_small_inodes && maybe(6, "-O inline_data");
            _ = !has_small_inodes && maybe(3, "-O project");
            maybe(3, "-O ea_inode");
        }
        if has_fast_commit {
            // Linux refuses to mount if the area is full, and by default it is very small.
            format += " -O fast_commit";
            format += if random.u8(..6) > 0 { " -J fast_commit_size=512" } else { "" };
        }

        let mut modes = vec!["ordered", "ordered", "writeback", "writeback,journal_async_commit"];
        // Journalled data rules out fast commits.
        modes.extend(std::iter::repeat_n("journal", if has_fast_commit { 0 } else { 2 }));
        let (mode, extra) = (pick(random, &modes), pick(random, &["", "", ",nodelalloc"]));
        Self {
            format,
            mount: format!("data={mode}{extra},commit=600,noinit_itable"),
            has_fast_commit,
            size_in_mib: block_size / 256 + block_size / 512 + random.u32(6..14),
            filler: pick(random, &[0, 0xAA]),
        }
    }

    /// Formats `image`, and returns its bytes.
    pub fn make(&self, image: &Path) -> Result<Vec<u8>> {
        std::fs::write(image, vec![self.filler; DEVICE_LEN])?;
        let command = format!("mke2fs -qF -E nodiscard,lazy_itable_init=1 {}", self.format);
        tool(&command, image, &format!("{}M", self.size_in_mib))??;
        Ok(std::fs::read(image)?)
    }
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}
