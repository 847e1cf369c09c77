//! Replays the jbd2 journal in memory, so that a snapshot of a running system reads correctly.
//!
//! Linux writes each change to the journal first, and to its final location later. In a snapshot,
//! or after a crash, the newest inodes, extent tree nodes and directory blocks are therefore only
//! in the journal. [`open`] returns the filesystem as Linux would see it after mounting, and writes
//! nothing.
//!
//! ```
//! use ext4_extents::journal;
//!
//! let image = std::fs::read("examples/demo.img")?;
//! let fs = journal::open(&image[..])?;
//! assert_eq!(fs.file("/sparse")?.size(), 100_009);
//! println!("{} transactions were replayed", fs.source().report().transactions());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Use [`Replay`] for an external journal or a damaged one.
//!
//! # What to watch for
//!
//! - **Copying by physical block.** Under `data=journal`, a run's physical block number can be
//!   correct while the image's bytes in that block are stale. Read through the [`Replayed`] source,
//!   or ask it which blocks are [superseded](Replayed::superseded).
//! - **Fast commits** record changes to extents and directory entries, but no extent tree nodes or
//!   directory blocks. The replay [synthesizes](crate::NodeInfo::is_made_up) those blocks in
//!   memory. The mapping of file data is exact.
//! - **Orphans** are not cleaned up. A file that was deleted while open remains as an inode without
//!   a directory entry, and a file that was being truncated may keep blocks past its end.

mod draft;
mod fast_commit;
mod format;
mod history;
mod ledger;
mod log;
mod overlay;
mod raw;
mod recovery;
mod replayed;
mod report;
mod scan;
mod superblock;

pub use replayed::{Replayed, ReplayedBytes};
pub use report::Report;

pub(crate) use history::{History, Moment};
pub(crate) use ledger::LoggedCopy;
pub(crate) use log::{CHUNK_LEN, Log};
pub(crate) use overlay::Overlay;
pub(crate) use recovery::{Recovery, Tolerance};

use alloc::collections::BTreeMap;

use crate::debug::debug_fields;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::source::Source;

/// Opens the filesystem that starts at byte 0 of `source`, and replays its journal if the
/// filesystem needs recovery. On a clean filesystem, reads no more than [`Filesystem::open`] does.
///
/// # Errors
///
/// As for [`Filesystem::open`] and [`Replay::run`].
#[doc(alias = "mount")]
pub fn open<S: Source>(source: S) -> Result<Filesystem<Replayed<S>>, Error<S::Error>> {
    Replay::new(Filesystem::open(source)?).run()
}

/// A builder for a journal replay with options. Accepts any open [`Filesystem`].
///
/// If the filesystem [ignores checksums](Filesystem::open_ignoring_checksums), the replay ignores
/// them too, except to find the end of the log.
///
/// ```
/// use ext4_extents::{Filesystem, journal::Replay};
///
/// let image = std::fs::read("examples/demo.img")?;
/// let fs = Replay::new(Filesystem::open(&image[..])?).stopping_at_damage().run()?;
/// if let Some(damage) = fs.source().report().damage() {
///     eprintln!("the latest changes are lost: {damage}");
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[doc(alias("jbd2", "recovery"))]
#[must_use = "nothing is replayed until `run` is called"]
pub struct Replay<S> {
    fs: Filesystem<S>,
    external: Option<S>,
    tolerance: Tolerance,
}

debug_fields!(Replay<S>, |replay| { fs: replay.fs, tolerance: replay.tolerance });

impl<S: Source> Replay<S> {
    /// Prepares to replay the journal of `fs`. Reads nothing.
    pub const fn new(fs: Filesystem<S>) -> Self {
        let tolerance = Tolerance { stops_at_damage: false, skips_bad_copies: false };
        Self { fs, external: None, tolerance }
    }

    /// Supplies the device of an external journal. Nothing is read from it unless the filesystem
    /// needs recovery, or was opened by a backup superblock.
    ///
    /// The filesystem and the journal must have the same source type, so if the filesystem is in a
    /// [`Window`](crate::Window), pass `Window::new(device, ..)`.
    pub fn with_external_journal(self, device: S) -> Self {
        Self { external: Some(device), ..self }
    }

    /// Replays only the transactions before the first damaged or unreadable one, instead of failing
    /// as a Linux mount would. [`Report::damage`] then describes the damage.
    ///
    /// This option is for recovery tools, since the result may be inconsistent: blocks that later
    /// transactions freed may have been reused, and other blocks may already have been
    /// checkpointed.
    pub fn stopping_at_damage(mut self) -> Self {
        self.tolerance.stops_at_damage = true;
        self
    }

    /// Skips each journalled block that is unreadable or fails its checksum, and replays all the
    /// rest. Linux and `e2fsck` do the same, though Linux then refuses to mount.
    /// [`Report::stale_blocks`] lists the blocks that are out of date as a result.
    ///
    /// ```
    /// use ext4_extents::{Filesystem, journal::Replay};
    ///
    /// let image = std::fs::read("examples/demo.img")?;
    /// let fs = Replay::new(Filesystem::open(&image[..])?).skipping_bad_copies().run()?;
    /// for block in fs.source().report().stale_blocks() {
    ///     eprintln!("the latest changes to block {block} are lost");
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn skipping_bad_copies(mut self) -> Self {
        self.tolerance.skips_bad_copies = true;
        self
    }

    /// Reads the journal once, and returns the filesystem as it is after recovery.
    ///
    /// # Errors
    ///
    /// - [`Error::Damaged`] if the journal is damaged, with the transaction and the block, or if a
    ///   structure that a fast commit changes is damaged.
    /// - [`RequestError::JournalNeeded`](crate::RequestError::JournalNeeded) or
    ///   [`WrongJournal`](crate::RequestError::WrongJournal) if an external journal is missing or is
    ///   the wrong one.
    /// - [`Unsupported::JournalFeatures`](crate::Unsupported::JournalFeatures) if the journal has
    ///   unknown features.
    /// - [`Unsupported::Casefold`](crate::Unsupported::Casefold) if the `unicode` Cargo feature is
    ///   needed to tell which of a file's names a fast commit removes.
    /// - [`Error::Source`] or [`Error::Truncated`] if the journal cannot be read.
    pub fn run(self) -> Result<Filesystem<Replayed<S>>, Error<S::Error>> {
        let (device, external) = (&self.fs.source, self.external.as_ref());
        let mut recovery = Recovery::new(&self.fs, external, self.tolerance)?;
        let mut failures = BTreeMap::new();
        while !recovery.is_done() {
            match recovery.step(external.unwrap_or(device)) {
                Err(error @ Error::Source { offset, .. }) => {
                    // The first failure may be transient, so the step is repeated once.
                    if failures.insert(offset, error).is_some() {
                        recovery.pass_failure();
                    }
                }
                stepped => stepped?,
            }
        }
        if let Some(error) = recovery.fatal_failure().and_then(|offset| failures.remove(&offset)) {
            return Err(error);
        }
        let (overlay, superblock) = recovery.finish(device, external)?;
        Ok(Filesystem { source: Replayed::new(self.fs.source, self.external, overlay), superblock })
    }

    /// Returns the filesystem without replaying the journal, as the same type that
    /// [`run`](Self::run) returns. Useful for a program that lets its user turn the replay off.
    #[must_use]
    pub fn skip(self) -> Filesystem<Replayed<S>> {
        let Filesystem { source, superblock } = self.fs;
        let source = Replayed::new(source, None, Overlay::empty(superblock.geometry));
        Filesystem { source, superblock }
    }
}
