//! A file's contents: reading them, and telling data from holes.

mod data_ranges;
mod fill;
mod reader;
mod seek;
#[cfg(feature = "alloc")]
mod shared_reader;

pub use data_ranges::DataRanges;
pub use reader::Reader;
#[cfg(feature = "alloc")]
pub use shared_reader::SharedReader;
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub(crate) use {fill::within_size, shared_reader::MappedFile};
