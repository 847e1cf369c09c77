//! Little-endian fields at fixed offsets. One that lies past the end reads as zero, which is what
//! a short descriptor or a small inode means by leaving it out.

#[inline]
pub(super) fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).map_or([0; N], |field| *field)
}

#[inline]
pub(super) fn u16_at(bytes: &[u8], offset: usize) -> u16 {
    u16::from_le_bytes(array_at(bytes, offset))
}

#[inline]
pub(super) fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(array_at(bytes, offset))
}

/// A 32-bit value stored as two halves.
#[inline]
pub(super) fn split_u32_at(bytes: &[u8], low: usize, high: usize) -> u32 {
    u32::from(u16_at(bytes, high)) << 16 | u32::from(u16_at(bytes, low))
}

/// A 64-bit value stored as two halves.
#[inline]
pub(super) fn split_u64_at(bytes: &[u8], low: usize, high: usize) -> u64 {
    u64::from(u32_at(bytes, high)) << 32 | u64::from(u32_at(bytes, low))
}

/// The bytes in `range`, or none if it reaches past the end.
#[inline]
pub(super) fn part(
    bytes: &[u8],
    range: impl core::slice::SliceIndex<[u8], Output = [u8]>,
) -> &[u8] {
    bytes.get(range).unwrap_or_default()
}
