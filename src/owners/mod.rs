//! Who owns each physical block, and the check of a whole filesystem.
//!
//! [`OwnerMap`] is the reverse of a lookup: it says which file has a bad or changed block, and
//! [`NameMap`] gives that file's paths. [`Check`] collects the same claims to find what no single
//! tree shows, such as a block that two files have.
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
