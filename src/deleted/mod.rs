//! Finds the extent trees of deleted files, and says how far each can be trusted.
//!
//! Deleting a file erases the size and the extents in its inode, but often leaves enough elsewhere.
//! A [`Search`] draws on three kinds of [`Evidence`], and gives one [`Candidate`] for each regular
//! file, from the best. Live files are left out, unless their inodes are destroyed.
//!
//! ```
//! use ext4_extents::{deleted::Search, journal};
//!
//! // Destroy the inode table, so that only carving can find a file.
//! let mut image = std::fs::read("examples/demo.img")?;
//! image[35 << 10..39 << 10].fill(0);
//!
//! let fs = journal::open(&image[..])?;
//! let found = Search::new(&fs).carving().run()?;
//! let [candidate] = found.candidates() else { panic!("one file has nodes") };
//! assert!(candidate.lost_ranges().is_empty() && candidate.conflicts().is_empty());
//!
//! let mut bytes = vec![0; candidate.byte_count() as usize];
//! candidate.read_at(fs.source(), 0, &mut bytes)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # What cannot be recovered
//!
//! - **A small file whose inode has left the journal.** Up to four extents lie in the inode itself,
//!   and deletion erases them. Nearly all small files are of this kind.
//! - **Discarded blocks.** After `discard` or `fstrim`, nodes and data are gone alike.
//! - **Reuse that leaves no trace.** Data has no checksum. If a later file took a block and gave
//!   it up again, by a truncation or by a deletion that left no map, the block looks untouched and
//!   holds the wrong bytes.

mod assemble;
mod candidate;
mod carve;
mod carved;
mod clashes;
mod conflict;
mod gaps;
mod life;
mod map;
mod names;
mod old_inodes;
mod past;
mod read;
mod search;
mod seed;
mod slack;
mod tables;
mod usage;
mod walk;

use alloc::vec::Vec;

pub use candidate::{Candidate, Evidence};
pub use conflict::{Claimant, Conflict};
pub use search::Search;

use crate::error::Error;

/// The result of a [`Search`]. `E` is the error of the [`Source`](crate::Source).
#[derive(Clone, Debug)]
pub struct Found<E> {
    candidates: Vec<Candidate>,
    gaps: Vec<Error<E>>,
}

impl<E> Found<E> {
    /// The candidates, in order of their [`Evidence`] and then of their inode numbers.
    #[must_use]
    pub fn candidates(&self) -> &[Candidate] {
        &self.candidates
    }

    /// What kept the search from a part of the filesystem, such as a damaged journal, an external
    /// one that was not given, the image's early end, or a node that too many files share. At most
    /// the first 100 are kept.
    #[must_use]
    pub fn errors(&self) -> &[Error<E>] {
        &self.gaps
    }
}
