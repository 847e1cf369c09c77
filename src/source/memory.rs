//! `Source` implementations for borrowed bytes in memory. A fetch returns a subslice, without copying.

use core::convert::Infallible;

use super::Source;

macro_rules! lend {
    ($type:ty $(, $($generics:tt)*)?) => {
        impl<'a $(, $($generics)*)?> Source for &'a $type {
            type Bytes = &'a [u8];
            type Error = Infallible;

            #[inline]
            fn fetch(&self, offset: u64, length: usize) -> Result<&'a [u8], Infallible> {
                let rest = usize::try_from(offset).ok().and_then(|at| self.get(at..)).unwrap_or_default();
                Ok(rest.get(..length).unwrap_or(rest))
            }

            #[inline]
            fn is_in_memory(&self) -> bool {
                true
            }
        }
    };
}

lend!([u8]);
lend!([u8; N], const N: usize);
#[cfg(feature = "alloc")]
lend!(alloc::vec::Vec<u8>);
