//! Reading a file's contents.

mod reader;
mod salvage;
mod whole_files;
