//! The seeds of ext4's metadata checksums, and the CRC functions that compute the checksums.

#[cfg(any(not(feature = "hardware"), test))]
mod portable;

use zerocopy::FromBytes;

use crate::raw::{Header, Tail};

/// The filesystem-wide seed that metadata checksums start from. It makes a block from another
/// filesystem fail its checksum.
///
/// ```
/// use ext4_extents::{Checksums, FsSeed};
///
/// let (uuid, number, generation) = ([7; 16], 12, 0x5eed);
/// let checksums = Checksums::Verify(FsSeed::from_uuid(uuid).for_inode(number, generation));
/// assert_ne!(checksums, Checksums::Verify(FsSeed::from_uuid(uuid).for_inode(13, generation)));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[doc(alias = "s_csum_seed")]
pub struct FsSeed(pub(crate) u32);

impl FsSeed {
    /// The seed of a filesystem without `metadata_csum_seed`, from `s_uuid`.
    #[must_use]
    pub fn from_uuid(uuid: [u8; 16]) -> Self {
        Self(crc32c(!0, &uuid))
    }

    /// The seed of a filesystem with `metadata_csum_seed`, from `s_checksum_seed`. The UUID is not
    /// used, because it may have changed since the seed was stored.
    #[must_use]
    pub const fn from_stored(seed: u32) -> Self {
        Self(seed)
    }

    /// The seed as a number: Linux's `s_csum_seed`. The inverse of
    /// [`from_stored`](Self::from_stored).
    ///
    /// ```
    /// use ext4_extents::FsSeed;
    ///
    /// let seed = FsSeed::from_uuid([7; 16]);
    /// assert_eq!(FsSeed::from_stored(seed.to_raw()), seed);
    /// ```
    #[must_use]
    pub const fn to_raw(self) -> u32 {
        self.0
    }

    /// Derives an inode's checksum seed from its number and `i_generation`.
    #[inline]
    #[must_use]
    pub fn for_inode(self, number: u32, generation: u32) -> InodeSeed {
        let mut state = [self.0];
        crc32c_each(&mut state, &[&inode_identity(number, generation)]);
        InodeSeed(state[0])
    }

    #[inline]
    pub(crate) fn checksum(self, bytes: &[u8]) -> u32 {
        crc32c(self.0, bytes)
    }
}

/// The seed for the checksums of one inode's metadata blocks, from [`FsSeed::for_inode`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[doc(alias = "i_csum_seed")]
pub struct InodeSeed(pub(crate) u32);

impl InodeSeed {
    /// Wraps a seed that the caller has already computed: Linux's `i_csum_seed`. That is the CRC32c
    /// of the inode number and `i_generation`, started from the filesystem's seed and not inverted.
    ///
    /// ```
    /// use ext4_extents::{FsSeed, InodeSeed};
    ///
    /// let seed = FsSeed::from_uuid([7; 16]).for_inode(12, 0x5eed);
    /// assert_eq!(InodeSeed::from_raw(seed.to_raw()), seed);
    /// ```
    #[must_use]
    pub const fn from_raw(seed: u32) -> Self {
        Self(seed)
    }

    /// The seed as a number: Linux's `i_csum_seed`. The inverse of [`from_raw`](Self::from_raw).
    #[must_use]
    pub const fn to_raw(self) -> u32 {
        self.0
    }

    /// The checksum that the [`Tail`] of an extent node should hold. It covers the header and all
    /// `eh_max` slots of `node`, used or not. Nothing is validated; [`Node`](crate::Node) does that.
    ///
    /// `None` if `node` has no room for a tail after those slots, as in the root.
    ///
    /// ```
    /// use ext4_extents::{Checksums, Filesystem};
    ///
    /// let image = std::fs::read("examples/demo.img")?;
    /// let root = Filesystem::open(&image[..])?.file("/deep")?.tree()?.root();
    /// let Checksums::Verify(seed) = root.checksums() else { panic!("there is no metadata_csum") };
    /// assert_eq!(seed.node_checksum(&image[143 * 1024..][..1024]), Some(0x4118_4da9));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(alias("et_checksum", "ext4_extent_block_csum"))]
    #[inline]
    #[must_use]
    pub fn node_checksum(self, node: &[u8]) -> Option<u32> {
        let (header, _) = Header::ref_from_prefix(node).ok()?;
        let (covered, tail) = node.split_at_checked(header.tail_offset())?;
        (tail.len() >= size_of::<Tail>()).then(|| self.checksum(covered))
    }

    #[inline]
    pub(crate) fn checksum(self, bytes: &[u8]) -> u32 {
        crc32c(self.0, bytes)
    }
}

/// Whether the nodes of a tree have their checksums verified.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Checksums {
    /// Every node must match its checksum.
    Verify(InodeSeed),
    /// Checksum mismatches are ignored; nodes are still validated in every other way.
    Ignore,
    /// The filesystem lacks `metadata_csum`, so nodes have no checksum.
    Absent,
}

impl Checksums {
    /// The inode's seed, if checksums are to be verified.
    #[inline]
    pub(crate) const fn seed(self) -> Option<InodeSeed> {
        if let Self::Verify(seed) = self { Some(seed) } else { None }
    }

    pub(crate) const fn ignored(self) -> Self {
        match self {
            Self::Verify(_) | Self::Ignore => Self::Ignore,
            Self::Absent => Self::Absent,
        }
    }
}

/// Updates a CRC32c register, with no inversion at either end, as ext4 does.
#[inline]
pub(crate) fn crc32c(state: u32, bytes: &[u8]) -> u32 {
    // crc-fast has a high setup cost, so it is faster only on inputs of about a block or more.
    #[cfg(feature = "crc-fast")]
    if bytes.len() >= 1000 {
        let algorithm = crc_fast::CrcAlgorithm::Crc32Iscsi;
        let mut digest = crc_fast::Digest::new_with_init_state(algorithm, state.into());
        digest.update(bytes);
        return digest.get_state() as u32;
    }
    #[cfg(feature = "hardware")]
    return !crc32c::crc32c_append(!state, bytes);
    #[cfg(not(feature = "hardware"))]
    return portable::crc32c(state, bytes);
}

/// Computes [`crc32c()`] for several inputs at once. All must have the same length, a multiple of 8.
///
/// Each step of a CRC depends on the previous one, and the CRC crates interleave steps only for
/// long inputs. Interleaving the checksums of several inodes makes them three times as fast.
#[inline]
pub(crate) fn crc32c_each<const N: usize>(states: &mut [u32; N], inputs: &[&[u8]; N]) {
    #[cfg(all(feature = "hardware", target_arch = "x86_64"))]
    if let Some(sse) = fearless_simd::Level::new().as_sse4_2() {
        return interleaved(sse, states, inputs);
    }
    states.iter_mut().zip(inputs).for_each(|(state, input)| *state = crc32c(*state, input));
}

#[cfg(all(feature = "hardware", target_arch = "x86_64"))]
fearless_simd::kernel!(
    #[inline]
    fn interleaved<const N: usize>(_sse: Sse4_2, states: &mut [u32; N], inputs: &[&[u8]; N]) {
        let count = inputs[0].len() / 8;
        // Four independent CRCs keep the CPU's CRC unit busy; more would not fit in its registers.
        for (states, inputs) in states.chunks_mut(4).zip(inputs.chunks(4)) {
            let (mut registers, mut words) = ([0; 4], [&[][..]; 4]);
            for chain in 0..states.len() {
                registers[chain] = u64::from(states[chain]);
                words[chain] = &inputs[chain].as_chunks().0[..count];
            }
            for at in 0..count {
                for (register, words) in registers.iter_mut().zip(&words).take(states.len()) {
                    let word = u64::from_le_bytes(words[at]);
                    *register = core::arch::x86_64::_mm_crc32_u64(*register, word);
                }
            }
            for (state, register) in states.iter_mut().zip(registers) {
                *state = register as u32;
            }
        }
    }
);

/// The inode number and `i_generation`, as the bytes that are checksummed to derive the inode's
/// seed from the filesystem's.
#[inline]
pub(crate) fn inode_identity(number: u32, generation: u32) -> [u8; 8] {
    (u64::from(generation) << 32 | u64::from(number)).to_le_bytes()
}

/// Computes the CRC16 that group descriptors use with `uninit_bg`, over the concatenation of
/// `parts`.
pub(crate) fn crc16(parts: &[&[u8]]) -> u16 {
    static CRC16: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);
    let mut digest = CRC16.digest();
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize()
}
