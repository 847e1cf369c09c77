//! Finds the extent trees of deleted files, and reports how far each can be trusted.
//!
//! Deleting a file erases the size and the extents in its inode, but often leaves enough in the
//! jbd2 journal or in freed tree nodes to rebuild them. A [`Search`] returns one [`Candidate`] for
//! each regular file, built from the best [`Evidence`] and rated with a [`Verdict`]. Live files are
//! left out, unless their inodes are destroyed.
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
//! - **A small file whose inode has left the journal.** Up to four extents are stored in the inode
//!   itself, and deletion erases them. Nearly all small files are of this kind.
//! - **Discarded blocks.** After `discard` or `fstrim`, nodes and data are gone alike.
//! - **Reuse that leaves no trace.** Data has no checksum. If a block was allocated and freed again
//!   without the journal showing it, the block looks untouched but holds the wrong bytes.

#![expect(clippy::vec_box, reason = "`FileEvidence` is large, and its lists grow and are sorted")]

// The first two steps of recovery. The third, reading the data, is in `candidate`.
mod classify;
mod gather;

// The public API, and the types that the steps share.
mod blocks;
mod candidate;
mod evidence;
mod filling;
mod gaps;
mod holders;
mod map;
mod rivals;
mod search;
mod verdict;

pub use candidate::{Candidate, Found};
pub use evidence::Evidence;
pub use search::Search;
pub use verdict::{Claimant, Conflict, Verdict};
