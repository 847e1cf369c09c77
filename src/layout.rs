//! Declaring on-disk structures, and reading them from bytes.

use zerocopy::{FromBytes, IntoBytes};

/// Declares a structure with its exact on-disk layout. The size and each field's offset are written
/// out as in the kernel's documentation, and asserted at compile time.
macro_rules! on_disk {
    ($(#[$doc:meta])* struct $name:ident, $size:literal bytes {
        $($(#[$field_doc:meta])* $offset:literal $field:ident: $type:ty,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, zerocopy::FromBytes, zerocopy::IntoBytes)]
        #[derive(zerocopy::KnownLayout, zerocopy::Immutable, zerocopy::Unaligned)]
        #[repr(C)]
        pub(crate) struct $name {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        const _: () = {
            assert!(size_of::<$name>() == $size);
            $(assert!(core::mem::offset_of!($name, $field) == $offset);)*
        };
    };
}

pub(crate) use on_disk;

/// Copies a structure from the start of `bytes`. If `bytes` is too short, the missing fields read
/// as zero.
#[inline]
pub(crate) fn read_padded<T: FromBytes + IntoBytes>(bytes: &[u8]) -> T {
    T::read_from_prefix(bytes).map(|(value, _)| value).unwrap_or_else(|_| {
        let mut value = T::new_zeroed();
        value.as_mut_bytes().iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
        value
    })
}

/// Applies `edit` to the structure at the start of `bytes`. If `bytes` is too short, changes to the
/// missing fields are discarded.
pub(crate) fn edit_padded<T: FromBytes + IntoBytes>(bytes: &mut [u8], edit: impl FnOnce(&mut T)) {
    let mut value: T = read_padded(bytes);
    edit(&mut value);
    bytes.iter_mut().zip(value.as_mut_bytes()).for_each(|(to, from)| *to = *from);
}

/// Combines the low and high halves of a 32-bit on-disk value.
#[inline]
pub(crate) fn join_u32(low: impl Into<u16>, high: impl Into<u16>) -> u32 {
    u32::from(high.into()) << 16 | u32::from(low.into())
}

/// Combines the low and high halves of a 64-bit on-disk value.
#[inline]
pub(crate) fn join_u64(low: impl Into<u32>, high: impl Into<u32>) -> u64 {
    u64::from(high.into()) << 32 | u64::from(low.into())
}

/// Returns `bytes[range]`, or an empty slice if `range` is out of bounds.
#[inline]
pub(crate) fn part(
    bytes: &[u8],
    range: impl core::slice::SliceIndex<[u8], Output = [u8]>,
) -> &[u8] {
    bytes.get(range).unwrap_or_default()
}

/// Copies as much of `bytes` as fits into `target`, and returns the number of bytes copied.
pub(crate) fn copy_prefix(bytes: &[u8], target: &mut [u8]) -> usize {
    let length = bytes.len().min(target.len());
    target[..length].copy_from_slice(&bytes[..length]);
    length
}
