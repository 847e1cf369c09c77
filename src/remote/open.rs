//! Opening a remote filesystem with its options, and replaying its journal.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::num::NonZeroUsize;

use super::AsyncSource;
use super::cache::{Cache, HEAD_LEN, JOURNAL_START, Kept};
use super::devices::Devices;
use super::download::Downloader;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::journal::{Overlay, Recovery, Tolerance};
use crate::volume::Superblock;

/// The log's end is not known beforehand, so each stretch is twice the last, between these two.
const FIRST_STRETCH: u64 = 1 << 20;
const LONGEST_STRETCH: u64 = 16 << 20;

/// All that is kept between calls.
pub(super) struct Opened {
    /// The start of the image, which saves most inodes a round trip for their descriptor.
    /// `None` if it could not be read in full.
    pub head: Option<Vec<u8>>,
    pub superblock: Superblock,
    pub overlay: Arc<Overlay>,
    pub kept: Kept,
}

impl Opened {
    pub async fn new<A: AsyncSource>(
        devices: &Devices<A>,
        options: &Options,
    ) -> Result<Self, Error<A::Error>> {
        let head = devices.fetch(0..HEAD_LEN).await.ok();
        let mut downloader = Downloader {
            devices,
            block_size: HEAD_LEN,
            cache: Cache::new(head.as_deref()),
            kept: None,
        };
        let superblock =
            downloader.run(|attempt| Ok(Filesystem::open(attempt)?.superblock)).await?;
        // An early end may be an outage that was mistaken for one, so it is not remembered.
        let needed = HEAD_LEN.min(superblock.geometry.offset_of(superblock.geometry.block_count()));
        let kept_head = || head.clone().filter(|head| head.len() as u64 >= needed);
        let kept =
            Kept::new(options.cache_limit.unwrap_or(8 << 20), superblock.geometry.block_len());
        if options.skips_replay {
            let overlay = Overlay::empty(superblock.geometry).into();
            return Ok(Self { head: kept_head(), superblock, overlay, kept });
        }
        downloader.block_size = superblock.geometry.block_size().into();

        let is_external = devices.journal.is_some();
        let mut may_restart = true;
        let recovery = loop {
            let begun = downloader.run(|&source| {
                let external = is_external.then_some(source.journal());
                Recovery::new(
                    &Filesystem { source, superblock },
                    external.as_ref(),
                    options.tolerance,
                )
            });
            let mut recovery = begun.await?;
            read_log(&mut downloader, &mut recovery, is_external).await?;
            let Some(offset) = recovery.fatal_failure() else { break recovery };
            // One more try gives the source's own error, or shows that the failure was transient.
            let start = offset + if is_external { JOURNAL_START } else { 0 };
            devices.fetch(start..start + downloader.block_size).await?;
            if !core::mem::take(&mut may_restart) {
                break recovery;
            }
            downloader.cache.failed.clear();
        };
        let (overlay, superblock) = downloader
            .run(|attempt| recovery.finish(attempt, is_external.then_some(&attempt.journal())))
            .await?;
        Ok(Self { head: kept_head(), superblock, overlay: overlay.into(), kept })
    }
}

async fn read_log<A: AsyncSource>(
    downloader: &mut Downloader<'_, A>,
    recovery: &mut Recovery,
    is_external: bool,
) -> Result<(), Error<A::Error>> {
    let (start, mut stretch) = (if is_external { JOURNAL_START } else { 0 }, FIRST_STRETCH);
    while !recovery.is_done() {
        let mut missing = match downloader.attempt(|&attempt| {
            recovery.step(&if is_external { attempt.journal() } else { attempt })
        }) {
            Ok(stepped) => {
                stepped?;
                continue;
            }
            Err(missing) if missing.is_empty() => {
                recovery.pass_failure();
                continue;
            }
            Err(missing) => missing,
        };
        // Within a suspect range, each read is a round of its own.
        if missing.exact.is_empty() {
            // The log is read once, front to back, so nothing that came before is needed again.
            downloader.cache.clear_above(0);
            let ahead = recovery.upcoming(stretch);
            let place = |offset| start.saturating_add(offset);
            missing.ranges.extend(ahead.map(|bytes| place(bytes.start)..place(bytes.end)));
            stretch = LONGEST_STRETCH.min(2 * stretch);
        }
        downloader.download(missing).await?;
    }
    Ok(())
}

/// Options for [`RemoteFilesystem::open_with`](super::RemoteFilesystem::open_with).
///
/// ```
/// use core::num::NonZeroUsize;
/// use ext4_extents::remote::Options;
///
/// let options = Options::new().with_max_in_flight(NonZeroUsize::new(16).unwrap());
/// assert_ne!(options, Options::default());
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[must_use]
pub struct Options {
    pub(super) max_in_flight: Option<NonZeroUsize>,
    cache_limit: Option<usize>,
    tolerance: Tolerance,
    skips_replay: bool,
}

impl Options {
    /// Up to 64 requests at once, a cache of 8 MiB, and the journal is replayed as Linux would.
    pub fn new() -> Self {
        Self::default()
    }

    /// Limits the requests that the opening, and each later call, has under way at once. Calls that
    /// run at the same time each have that many.
    pub fn with_max_in_flight(self, requests: NonZeroUsize) -> Self {
        Self { max_in_flight: Some(requests), ..self }
    }

    /// Keeps up to this many bytes of small downloads from call to call, as
    /// [`Cached`](crate::Cached) does. Without the feature `std`, none are kept.
    pub fn with_cache_limit(self, bytes: usize) -> Self {
        Self { cache_limit: Some(bytes), ..self }
    }

    /// As [`Replay::stopping_at_damage`](crate::journal::Replay::stopping_at_damage).
    pub fn stopping_at_damage(mut self) -> Self {
        self.tolerance.stops_at_damage = true;
        self
    }

    /// As [`Replay::skipping_bad_copies`](crate::journal::Replay::skipping_bad_copies).
    pub fn skipping_bad_copies(mut self) -> Self {
        self.tolerance.skips_bad_copies = true;
        self
    }

    /// Takes the image as it lies.
    pub fn skipping_replay(self) -> Self {
        Self { skips_replay: true, ..self }
    }
}
