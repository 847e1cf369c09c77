//! Tests on real images, through the library and through the examples.

#[path = "../model/mod.rs"]
mod model;
mod support;

mod answers;
mod api;
mod attributes;
mod bulk;
mod cache;
mod command_line;
mod damaged_directories;
mod damaged_metadata;
mod damaged_trees;
mod deleted;
mod devices;
mod differential;
mod disks;
mod driver;
mod extract;
mod extract_names;
mod failing_disks;
mod failing_sources;
mod foreign;
mod hand_driven;
mod journal;
mod metadata;
mod names;
mod odd_images;
mod odd_trees;
mod owners;
mod paths;
mod reading;
mod remote;
mod salvage;
mod sources;
mod superblock;
mod tar;
mod tar_readers;
mod walk;
