//! Random `mke2fs` and mount options, and the layout of the test disk.

use std::ops::Range;
use std::path::Path;

use fastrand::Rng;

use crate::{Result, tool};

/// The size of the first partition, into which the filesystem may grow.
pub const DEVICE_LEN: usize = 48 << 20;
/// The byte range of the second partition, for an external journal. All partitions are on one disk, so
/// that a single write log records the order of their writes.
pub const JOURNAL: Range<usize> = DEVICE_LEN..DEVICE_LEN + (8 << 20);
/// The byte range of the third partition, to which the workload writes its [promises](crate::promises).
pub const PROMISES: Range<usize> = JOURNAL.end..JOURNAL.end + 4096;

const JOURNAL_UUID: &str = "5eed0000-0000-4000-8000-000000000002";

pub struct Layout {
    /// The arguments of `mke2fs`.
    pub format: String,
    pub mount: String,
    pub has_fast_commit: bool,
    pub has_external_journal: bool,
    block_size: u32,
    size_in_mib: u32,
    /// The byte that fills the device before it is formatted.
    filler: u8,
}

impl Layout {
    /// Picks a random layout from `seed`. Even seeds enable fast commits.
    pub fn new(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed);
        let has_fast_commit = seed.is_multiple_of(2);
        let is_ext3 = !has_fast_commit && random.u8(..4) == 0;
        let block_size = pick(random, &[1024, 1024, 2048, 4096]);
        let mut format =
            format!("-t {} -b {block_size} -N 2048", if is_ext3 { "ext3" } else { "ext4" },);
        let (journal_size, has_external_journal) =
            (block_size / 1024 * random.u32(1..3), random.u8(..5) == 0);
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
            maybe(3, "-O quota");
        }
        if has_external_journal {
            format += " -O ^has_journal";
        } else {
            format += &format!(" -J size={journal_size}");
            if has_fast_commit {
                // Usually enlarge the fast-commit area: it is very small by default, and Linux refuses
                // to mount if it is full.
                format += " -O fast_commit";
                format += if random.u8(..6) > 0 { " -J fast_commit_size=512" } else { "" };
            }
        }

        let mut modes = vec!["ordered", "ordered", "writeback", "writeback,journal_async_commit"];
        // `data=journal` disables fast commits, so use it only without them.
        modes.extend(std::iter::repeat_n("journal", if has_fast_commit { 0 } else { 2 }));
        let (mode, extra) = (pick(random, &modes), pick(random, &["", "", ",nodelalloc"]));
        Self {
            format,
            mount: format!("data={mode}{extra},commit=600,noinit_itable"),
            has_fast_commit,
            has_external_journal,
            block_size,
            size_in_mib: block_size / 256 + block_size / 512 + random.u32(6..14),
            filler: pick(random, &[0, 0xAA]),
        }
    }

    /// Makes a partitioned disk in `image`, and returns its bytes.
    pub fn make(&self, image: &Path) -> Result<Vec<u8>> {
        let mut journal = Vec::new();
        if self.has_external_journal {
            let options = format!("-O journal_dev -b {} -U {JOURNAL_UUID}", self.block_size);
            std::fs::write(image, [])?;
            tool(&format!("mke2fs -qF {options}"), image, "2048")??;
            journal = std::fs::read(image)?;
            // `mke2fs` attaches an external journal only if it is a block device, so set `s_nr_users`
            // here and `s_journal_uuid` below by hand.
            journal[2048.max(self.block_size as usize) + 0x43] = 1;
        }
        std::fs::write(image, vec![self.filler; DEVICE_LEN])?;
        let command = format!("mke2fs -qF -E nodiscard,lazy_itable_init=1 {}", self.format);
        tool(&command, image, &format!("{}M", self.size_in_mib))??;
        if self.has_external_journal {
            let (script, more) = (image.with_extension("txt"), ["", "fast_commit"]);
            let more = more[usize::from(self.has_fast_commit)];
            std::fs::write(
                &script,
                format!("feature has_journal {more}\nssv journal_uuid {JOURNAL_UUID}\n"),
            )?;
            tool(&format!("debugfs -w -f {}", script.display()), image, "")??;
        }
        let mut disk = [std::fs::read(image)?, journal].concat();
        disk.resize(PROMISES.end, 0);
        write_partition_table(&mut disk);
        std::fs::write(image, &disk)?;
        Ok(disk)
    }

    /// Returns the mount option that points Linux to the external journal on `disk`, if there is one.
    pub fn journal_option(&self, disk: &str) -> String {
        if self.has_external_journal { format!(",journal_path={disk}2") } else { String::new() }
    }
}

/// Writes the MBR. The first partition starts at sector 0, so the MBR is in the filesystem's unused boot
/// sector.
fn write_partition_table(disk: &mut [u8]) {
    for (entry, bytes) in disk[446..].chunks_mut(16).zip([0..DEVICE_LEN, JOURNAL, PROMISES, 0..0]) {
        let words = [
            0,
            0x83 * u32::from(!bytes.is_empty()),
            bytes.start as u32 / 512,
            bytes.len() as u32 / 512,
        ];
        entry.copy_from_slice(words.map(u32::to_le_bytes).as_flattened());
    }
    disk[510..512].copy_from_slice(&[0x55, 0xAA]);
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}
