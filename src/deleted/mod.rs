//! Finds the extent trees of deleted files, and says how far each can be trusted.
//!
//! Deleting a file erases the size and the extents in its inode, but often leaves enough elsewhere.
//! A [`Search`] gives one [`Candidate`] for each regular file, from the best [`Evidence`], with a
//! [`Verdict`]. Live files are left out, unless their inodes are destroyed.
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
//! - **Reuse that leaves no trace.** Data has no checksum. If a block was taken and given up again
//!   where the journal does not show it, it looks untouched and holds the wrong bytes.

#![expect(clippy::vec_box, reason = "a lead is large, and lists of them grow and are sorted")]

// The first two steps. The third, reading, is in `candidate`.
mod gather;
mod judge;

// What they share.
mod blocks;
mod candidate;
mod filling;
mod gaps;
mod holders;
mod lead;
mod map;
mod rivals;
mod search;
mod verdict;

pub use candidate::{Candidate, Found};
pub use lead::Evidence;
pub use search::Search;
pub use verdict::{Claimant, Conflict, Verdict};
