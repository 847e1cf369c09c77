//! Tests on real images, through the library and through the examples. The modules mirror those of
//! `src`.

#[path = "../model/mod.rs"]
mod model;
mod support;

mod api;
mod attribute;
mod checksum;
mod deleted;
mod dir;
mod error;
mod examples;
mod file;
mod fs;
mod inode;
mod journal;
mod owners;
mod remote;
mod source;
mod tree;
mod volume;
