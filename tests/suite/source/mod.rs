//! Sources: each kind, the cache, devices, and reads that fail.

mod cache;
pub mod devices;
pub mod failing_disks;
mod failing_reads;
mod kinds;
