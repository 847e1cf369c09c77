//! A pointer to a source is a source.

use super::{Internal, Proof, Source};

macro_rules! forward {
    ($pointer:ty) => {
        impl<S: Source + ?Sized> Source for $pointer {
            type Bytes = S::Bytes;
            type Error = S::Error;

            #[inline]
            fn fetch(&self, offset: u64, length: usize) -> Result<S::Bytes, S::Error> {
                S::fetch(self, offset, length)
            }

            #[inline]
            fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, S::Error> {
                S::fetch_into(self, offset, buffer)
            }

            #[inline]
            fn fetch_allocates(&self, internal: Internal) -> bool {
                S::fetch_allocates(self, internal)
            }

            #[inline]
            fn is_made_up(&self, offset: u64, internal: Internal) -> bool {
                S::is_made_up(self, offset, internal)
            }

            #[inline]
            fn is_in_memory(&self, internal: Internal) -> bool {
                S::is_in_memory(self, internal)
            }

            #[inline]
            fn proof<'a>(&self, bytes: &'a S::Bytes, internal: Internal) -> Option<&'a Proof> {
                S::proof(self, bytes, internal)
            }
        }
    };
}

forward!(&S);
#[cfg(feature = "alloc")]
forward!(alloc::boxed::Box<S>);
#[cfg(feature = "alloc")]
forward!(alloc::rc::Rc<S>);
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
forward!(alloc::sync::Arc<S>);
