//! Reverse mapping from physical blocks to their owners, and a check of the whole filesystem.
//!
//! [`OwnerMap`] is the reverse of an extent lookup: it finds the file that owns a bad or changed
//! block, and [`NameMap`] finds that file's paths. [`Check`] collects the same ownership records to
//! find problems that no single extent tree shows, such as a block that two files claim.
//!
//! ```
//! use ext4_extents::Filesystem;
//! use ext4_extents::owners::{Check, OwnerMap};
//!
//! let image = std::fs::read("examples/demo.img")?;
//! let fs = Filesystem::open(&image[..])?;
//!
//! let map = OwnerMap::new(&fs);
//! assert_eq!(map.claims_at(35).next().unwrap().to_string(), "inode table of group 0");
//! assert_eq!(Check::new(&fs).count(), 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod check;
mod claim;
mod hierarchy;
mod map;
mod names;
mod survey;

pub use check::{Check, Finding, Problem};
pub use claim::{Claim, Owner};
pub use map::{Gap, OwnerMap};
pub use names::NameMap;
