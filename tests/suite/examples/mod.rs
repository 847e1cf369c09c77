//! The example programs, run as a user would.

mod command_line;
mod disks;
pub mod extract;
mod extract_names;
mod tar;
mod tar_readers;
