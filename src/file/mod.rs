//! A file's contents: reading them, and telling data from holes.

mod reader;
mod seek;

pub use reader::Reader;
