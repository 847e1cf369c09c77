//! `Debug` for types that hold a source or its bytes.

/// Implements `Debug` showing only the listed fields, so that a disk image is never printed and the
/// `Source` type need not implement `Debug`.
macro_rules! debug_fields {
    ($type:ident $(<$($param:tt $(: $bound:path)?),* $(; const $count:ident)?>)?, |$this:pat_param| { $($name:ident: $value:expr),* }) => {
        impl$(<$($param $(: $bound)?),* $(, const $count: usize)?>)? core::fmt::Debug for $type$(<$($param),* $(, $count)?>)? {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                let $this = self;
                f.debug_struct(stringify!($type))
                    $(.field(stringify!($name), &$value))*
                    .finish_non_exhaustive()
            }
        }
    };
}

pub(crate) use debug_fields;
