//! Opens a remote filesystem and replays its journal, and defines the options for doing so.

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

/// The lengths of the first and the longest chunk in which the journal is downloaded. The end of the log
/// is not known in advance, so each chunk is twice as long as the previous one.
const FIRST_CHUNK: u64 = 1 << 20;
const LONGEST_CHUNK: u64 = 16 << 20;

/// The state that an open remote filesystem keeps between calls.
pub(super) struct Opened {
    /// The first `HEAD_LEN` bytes of the image, so that most inode reads need no round trip for the
    /// group descriptor. `None` if those bytes could not be read in full.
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
        // Keep `head`, the start of the image, only if it has `HEAD_LEN` bytes or the whole filesystem.
        // A shorter one may come from an outage that was mistaken for the image's end, and would make
        // every later call treat the image as truncated.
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
            // Replay cannot go on without the journal block at `offset`, whose download failed. Request
            // it again: a second failure returns the source's own error, which was not stored. If the
            // request succeeds, the failure was transient, so restart the replay, but only once.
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
    let (start, mut chunk_len) = (if is_external { JOURNAL_START } else { 0 }, FIRST_CHUNK);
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
        // Download the next chunk of the journal too, unless the missing bytes are within a request that
        // has failed. There, only the sectors that each read needs are requested, one round trip at a
        // time.
        if missing.exact.is_empty() {
            // The journal is read once, front to back, so earlier downloads are not needed again.
            downloader.cache.clear_above(0);
            let ahead = recovery.upcoming(chunk_len);
            let place = |offset| start.saturating_add(offset);
            missing.ranges.extend(ahead.map(|bytes| place(bytes.start)..place(bytes.end)));
            chunk_len = LONGEST_CHUNK.min(2 * chunk_len);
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
    /// The default options: up to 64 requests at once, an 8 MiB cache, and journal replay as in Linux.
    pub fn new() -> Self {
        Self::default()
    }

    /// Limits the number of requests in flight while opening and in each later call. The limit applies
    /// to each concurrent call separately.
    pub fn with_max_in_flight(self, requests: NonZeroUsize) -> Self {
        Self { max_in_flight: Some(requests), ..self }
    }

    /// Caches up to `bytes` of small downloads between calls, as [`Cached`](crate::Cached) does. Without
    /// the `std` feature, nothing is cached.
    pub fn with_cache_limit(self, bytes: usize) -> Self {
        Self { cache_limit: Some(bytes), ..self }
    }

    /// Replays only the transactions before a corrupt or unreadable one, where Linux would refuse to
    /// mount. See [`Replay::stopping_at_damage`](crate::journal::Replay::stopping_at_damage).
    pub fn stopping_at_damage(mut self) -> Self {
        self.tolerance.stops_at_damage = true;
        self
    }

    /// Skips journalled blocks that are unreadable or fail their checksum, and replays the rest. See
    /// [`Replay::skipping_bad_copies`](crate::journal::Replay::skipping_bad_copies).
    pub fn skipping_bad_copies(mut self) -> Self {
        self.tolerance.skips_bad_copies = true;
        self
    }

    /// Opens the image without replaying the journal.
    #[doc(alias("noload", "norecovery"))]
    pub fn skipping_replay(self) -> Self {
        Self { skips_replay: true, ..self }
    }
}
