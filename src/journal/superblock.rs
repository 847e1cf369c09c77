//! The jbd2 superblock, validated as Linux validates it.

use core::mem::offset_of;
use core::ops::Range;

use zerocopy::IntoBytes;

use super::format::{ChecksumVersion, JournalFormat, check_embedded_checksum};
use super::raw::{MAGIC, RawHeader, RawJournalSuperblock as Raw};
use crate::checksum::crc32c;
use crate::error::{Damage, Error, Fault, Structure, Unsupported};
use crate::layout::read_padded;
use crate::volume::Superblock;

/// The smallest journal that Linux accepts, in blocks, not counting the fast-commit area.
const MIN_BLOCKS: u32 = 1024;
const DEFAULT_FAST_COMMIT_BLOCKS: u32 = 256;
const KNOWN_INCOMPAT: u32 = Raw::INCOMPAT_REVOKE
    | Raw::INCOMPAT_64BIT
    | Raw::INCOMPAT_ASYNC_COMMIT
    | Raw::INCOMPAT_CHECKSUM_V2
    | Raw::INCOMPAT_CHECKSUM_V3
    | Raw::INCOMPAT_FAST_COMMIT;

/// The parsed jbd2 superblock. A *position* is a block number within the journal.
#[derive(Clone)]
pub(crate) struct JournalSuperblock {
    pub format: JournalFormat,
    /// The journal blocks of the circular log, which wraps from the last to the first. Never empty.
    pub ring: Range<u32>,
    /// The journal blocks reserved for fast commits. Empty without the `fast_commit` feature.
    pub fast_commit_area: Range<u32>,
    /// `s_start`: the journal block at which the oldest transaction to replay starts, or `None` if
    /// the log is empty.
    pub start: Option<u32>,
    /// `s_sequence`: the sequence number of the first transaction expected in the log.
    pub sequence: u32,
    /// Whether `s_errno` is set: Linux aborted the journal after an error, and will mark the
    /// filesystem as having errors at the next mount.
    pub has_error: bool,
    /// `s_head`: the journal block at which a clean journal's next transaction will start. Linux
    /// before 6.5 leaves it 0.
    pub head: u32,
}

impl JournalSuperblock {
    /// Parses the `bytes` that were read from `block` of the journal's device.
    /// `block_count` is the size of the journal's inode or device.
    pub(super) fn parse<E>(
        bytes: &[u8],
        block: u64,
        fs: &Superblock,
        block_count: u64,
        is_external: bool,
    ) -> Result<Self, Error<E>> {
        let damage = |fault| Damage::new(Structure::JournalSuperblock, block, fault);
        let mut raw: Raw = read_padded(bytes);
        match (raw.header.magic, raw.header.block_type.get()) {
            (MAGIC, RawHeader::SUPERBLOCK_V2) => {}
            (MAGIC, RawHeader::SUPERBLOCK_V1) => {
                raw.as_mut_bytes()[offset_of!(Raw, feature_compat)..].fill(0);
                raw.nr_users.set(1);
            }
            _ => {
                let what = "a valid magic number (h_magic) and block type (h_blocktype)";
                return Err(damage(Fault::Missing { what }).into());
            }
        }
        let format = parse_format(&raw, fs.verifies).map_err(damage)?;
        match (raw.feature_incompat.get() & !KNOWN_INCOMPAT, raw.feature_ro_compat.get()) {
            (0, 0) => {}
            (incompat, ro_compat) => {
                return Err(Unsupported::JournalFeatures { incompat, ro_compat }.into());
            }
        }
        let (block_size, users) = (raw.block_size.get(), raw.nr_users.get());
        let agrees = block_size == fs.geometry.block_size();
        Fault::require(agrees, "s_blocksize", block_size, "the filesystem's block size")
            .map_err(damage)?;
        let is_unshared = !is_external || users == 1;
        Fault::require(is_unshared, "s_nr_users", users, "1 for an external journal")
            .map_err(damage)?;
        Ok(Self::parse_layout(&raw, format, block_count).map_err(damage)?)
    }

    fn parse_layout(raw: &Raw, format: JournalFormat, block_count: u64) -> Result<Self, Fault> {
        let fast_commit_blocks = match raw.num_fc_blocks.get() {
            _ if raw.feature_incompat.get() & Raw::INCOMPAT_FAST_COMMIT == 0 => 0,
            0 => DEFAULT_FAST_COMMIT_BLOCKS,
            count => count,
        };
        let length = raw.maxlen.get();
        let end = length.saturating_sub(fast_commit_blocks);
        Fault::require(
            end >= MIN_BLOCKS && u64::from(length) <= block_count,
            "s_maxlen",
            length,
            "at least 1024 plus the fast-commit blocks, and at most the journal's size",
        )?;
        let (first, start) = (raw.first.get(), raw.start.get());
        Fault::require((1..end).contains(&first), "s_first", first, "in the journal, and above 0")?;
        let fits = start == 0 || (first..end).contains(&start);
        Fault::require(fits, "s_start", start, "0, or within the journal's log area")?;
        Ok(Self {
            format,
            ring: first..end,
            // Linux leaves one block unused between the log and the fast commits.
            fast_commit_area: end.saturating_add(1).min(length)..length,
            start: Some(start).filter(|&start| start != 0),
            sequence: raw.sequence.get(),
            head: raw.head.get(),
            has_error: raw.errno.get() != 0,
        })
    }

    pub fn ring_len(&self) -> u32 {
        self.ring.end - self.ring.start
    }

    /// Returns the position `distance` blocks after `position`, wrapping at the end of the log.
    pub fn advance(&self, position: u32, distance: u32) -> u32 {
        let from_first = u64::from(position - self.ring.start) + u64::from(distance);
        self.ring.start + (from_first % u64::from(self.ring_len())) as u32
    }
}

fn parse_format(raw: &Raw, verifies: bool) -> Result<JournalFormat, Fault> {
    let incompat = raw.feature_incompat.get();
    let has = |flag| incompat & flag != 0;
    let has_v1 = raw.feature_compat.get() & Raw::COMPAT_CHECKSUM_V1 != 0;
    let checksums = match (has_v1, has(Raw::INCOMPAT_CHECKSUM_V2), has(Raw::INCOMPAT_CHECKSUM_V3)) {
        (false, false, false) => ChecksumVersion::None,
        (true, false, false) => ChecksumVersion::V1,
        (false, true, false) => ChecksumVersion::V2,
        (false, false, true) => ChecksumVersion::V3,
        _ => {
            return Err(Fault::Field {
                field: "s_feature_incompat",
                found: incompat.into(),
                expected: "set for at most one checksum version",
            });
        }
    };
    if verifies && matches!(checksums, ChecksumVersion::V2 | ChecksumVersion::V3) {
        let kind = raw.checksum_type;
        Fault::require(kind == Raw::CHECKSUM_CRC32C, "s_checksum_type", kind, "4 (CRC32c)")?;
        check_embedded_checksum(!0, raw.as_bytes(), offset_of!(Raw, checksum))?;
    }
    Ok(JournalFormat {
        checksums,
        seed: crc32c(!0, &raw.uuid),
        has_64bit_blocks: has(Raw::INCOMPAT_64BIT),
        has_async_commit: has(Raw::INCOMPAT_ASYNC_COMMIT),
    })
}
