//! A file's contents: reading them, and telling data from holes.

mod data_ranges;
mod fill;
mod reader;
mod salvage;
#[cfg(feature = "alloc")]
mod shared_reader;

pub use data_ranges::DataRanges;
pub(crate) use fill::{fill_from_parts, fill_from_runs, within_size};
pub use reader::Reader;
pub use salvage::SalvageReader;
#[cfg(feature = "alloc")]
pub(crate) use shared_reader::MappedFile;
#[cfg(feature = "alloc")]
pub use shared_reader::SharedReader;
