//! Parses jbd2 descriptor, revoke and commit blocks (*records*) and verifies their checksums,
//! without any I/O.
//!
//! A transaction is a series of descriptor and revoke blocks, closed by a commit block. Each
//! descriptor lists *tags*, and is followed by one copy of a filesystem block for each tag.

use core::mem::offset_of;

use super::raw::{MAGIC, RawCommit, RawHeader, RawRevokeHeader, RawTag};
use crate::checksum::crc32c;
use crate::error::Fault;
use crate::layout::{join_u64, part, read_padded};

const CHECKSUM_LEN: usize = 4;
const UUID_LEN: usize = 16;

/// The journal features that decide how descriptor, revoke and commit blocks are parsed and
/// verified.
#[derive(Clone, Copy)]
pub(crate) struct JournalFormat {
    pub checksums: ChecksumVersion,
    /// The seed of v2 and v3 checksums: the CRC32c of the journal's UUID.
    pub seed: u32,
    pub has_64bit_blocks: bool,
    /// Whether `async_commit` is set, so that a commit block may reach the disk before the rest of
    /// its transaction.
    pub has_async_commit: bool,
}

/// The jbd2 checksum version that a journal uses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ChecksumVersion {
    None,
    /// One CRC32 for each transaction, in its commit block.
    V1,
    /// A CRC32c for each block. Tags keep only 16 bits of it.
    V2,
    /// A CRC32c for each block. Tags keep all 32 bits of it.
    V3,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum BlockType {
    Descriptor,
    Revoke,
    Commit,
}

/// A descriptor block's tag, which describes one journalled block.
#[derive(Clone, Copy)]
pub(crate) struct Tag {
    /// The block's number in the filesystem (`t_blocknr`).
    pub home: u64,
    pub is_escaped: bool,
    checksum: u32,
}

impl BlockType {
    /// Returns the type and sequence number of `block`, if it is a descriptor, revoke or commit
    /// block.
    pub fn identify(block: &[u8]) -> Option<(Self, u32)> {
        let header: RawHeader = read_padded(block);
        let record = match header.block_type.get() {
            RawHeader::DESCRIPTOR => Self::Descriptor,
            RawHeader::REVOKE => Self::Revoke,
            RawHeader::COMMIT => Self::Commit,
            _ => return None,
        };
        (header.magic == MAGIC).then_some((record, header.sequence.get()))
    }
}

impl JournalFormat {
    fn has_block_checksums(&self) -> bool {
        matches!(self.checksums, ChecksumVersion::V2 | ChecksumVersion::V3)
    }

    /// Returns a descriptor or revoke block without its checksum tail.
    fn body<'a>(&self, block: &'a [u8]) -> &'a [u8] {
        let tail_len = if self.has_block_checksums() { CHECKSUM_LEN } else { 0 };
        part(block, ..block.len().saturating_sub(tail_len))
    }

    fn tag_len(&self) -> usize {
        let high_half = if self.has_64bit_blocks { 4 } else { 0 };
        match self.checksums {
            ChecksumVersion::None | ChecksumVersion::V1 => 8 + high_half,
            ChecksumVersion::V2 => 10 + high_half,
            ChecksumVersion::V3 => size_of::<RawTag>(),
        }
    }

    /// The tags of a descriptor block.
    pub fn tags(self, block: &[u8]) -> impl Iterator<Item = Tag> {
        let mut rest = part(self.body(block), size_of::<RawHeader>()..);
        core::iter::from_fn(move || {
            let (bytes, after) = rest.split_at_checked(self.tag_len())?;
            let raw: RawTag = read_padded(bytes);
            let has = |flag| raw.flags.get() & flag != 0;
            rest = match (has(RawTag::LAST), has(RawTag::SAME_UUID)) {
                (true, _) => &[],
                (false, true) => after,
                (false, false) => part(after, UUID_LEN..),
            };
            let high_half = if self.has_64bit_blocks { raw.block_hi.get() } else { 0 };
            Some(Tag {
                home: join_u64(raw.block_lo, high_half),
                is_escaped: has(RawTag::ESCAPED),
                checksum: match self.checksums {
                    ChecksumVersion::V3 => raw.checksum_v3.get(),
                    _ => raw.checksum_v2.get().into(),
                },
            })
        })
    }

    /// Returns the filesystem block numbers listed in a revoke block.
    pub fn revoked(self, block: &[u8]) -> Result<impl Iterator<Item = u64>, Fault> {
        let (body, used) = (self.body(block), read_padded::<RawRevokeHeader>(block).count.get());
        let fits = u64::from(used) <= body.len() as u64;
        Fault::require(fits, "r_count", used, "at most the space in a revoke block")?;
        let numbers = part(body, size_of::<RawRevokeHeader>()..used as usize);
        Ok(numbers
            .chunks_exact(if self.has_64bit_blocks { 8 } else { 4 })
            .map(|bytes| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))))
    }

    /// Verifies the checksum at the end of a descriptor or revoke block, if there is one.
    pub fn check_tail(&self, block: &[u8]) -> Result<(), Fault> {
        if !self.has_block_checksums() {
            return Ok(());
        }
        check_embedded_checksum(self.seed, block, self.body(block).len())
    }

    /// Verifies a commit block. `transaction_checksum` is the [`checksum_v1`] of the transaction's
    /// descriptors and journalled blocks, and is used only with v1 checksums.
    pub fn check_commit(&self, block: &[u8], transaction_checksum: u32) -> Result<(), Fault> {
        let raw: RawCommit = read_padded(block);
        let (kind, stored) = ((raw.checksum_type, raw.checksum_size), raw.checksum.get());
        match self.checksums {
            ChecksumVersion::None => Ok(()),
            // A kernel without checksum support wrote this transaction.
            ChecksumVersion::V1 if (kind, stored) == ((0, 0), 0) => Ok(()),
            ChecksumVersion::V1 => {
                Fault::compare_checksums(stored, transaction_checksum)?;
                let is_crc32 = kind == RawCommit::CRC32;
                Fault::require(is_crc32, "h_chksum_type", kind.0, "1, with h_chksum_size 4")
            }
            ChecksumVersion::V2 | ChecksumVersion::V3 => {
                let field = offset_of!(RawCommit, checksum);
                check_embedded_checksum(self.seed, block, field).or_else(|fault| {
                    // Like Linux, accept a partly written commit block if its header is intact. It
                    // has stale bytes instead of zeros after the header, so zero those and verify
                    // again.
                    let mut cleaned = part(block, ..size_of::<RawCommit>()).to_vec();
                    cleaned.resize(block.len(), 0);
                    check_embedded_checksum(self.seed, &cleaned, field).map_err(|_| fault)
                })
            }
        }
    }

    /// Verifies a journalled block of transaction `sequence` against its tag.
    pub fn check_copy(&self, sequence: u32, tag: &Tag, copy: &[u8]) -> Result<(), Fault> {
        let stored_bits = match self.checksums {
            ChecksumVersion::None | ChecksumVersion::V1 => return Ok(()),
            ChecksumVersion::V2 => 0xFFFF,
            ChecksumVersion::V3 => u32::MAX,
        };
        let computed = crc32c(crc32c(self.seed, &sequence.to_be_bytes()), copy);
        Fault::compare_checksums(tag.checksum, computed & stored_bits)
    }
}

/// Returns a commit block's timestamp (`h_commit_sec`), in seconds since the Unix epoch.
pub(crate) fn commit_time(block: &[u8]) -> u64 {
    read_padded::<RawCommit>(block).seconds.get()
}

/// The initial value of each transaction's [`checksum_v1`].
pub(crate) const CHECKSUM_V1_START: u32 = !0;

/// Updates a running jbd2 v1 checksum with `bytes`.
pub(crate) fn checksum_v1(state: u32, bytes: &[u8]) -> u32 {
    static CRC32: crc::Crc<u32, crc::Table<16>> =
        crc::Crc::<u32, crc::Table<16>>::new(&crc::CRC_32_MPEG_2);
    let mut digest = CRC32.digest_with_initial(state);
    digest.update(bytes);
    digest.finalize()
}

/// Verifies the big-endian CRC32c stored at offset `field` of `bytes`. The checksum covers all of
/// `bytes`, with the field itself taken as zero.
pub(crate) fn check_embedded_checksum(seed: u32, bytes: &[u8], field: usize) -> Result<(), Fault> {
    let stored = u32::from_be_bytes(read_padded(part(bytes, field..)));
    let parts = [part(bytes, ..field), &[0; CHECKSUM_LEN], part(bytes, field + CHECKSUM_LEN..)];
    Fault::compare_checksums(stored, parts.into_iter().fold(seed, crc32c))
}
