//! Opening a remote filesystem, and replaying its journal.

use alloc::sync::Arc;
use alloc::vec::Vec;

use super::cache::{Cache, JOURNAL_START};
use super::download::{Devices, Downloader};
use super::kept::Kept;
use super::{AsyncSource, Options};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::journal::{Overlay, Recovery};
use crate::volume::Superblock;

/// A multiple of every block size. With blocks of 4 KiB, it holds the descriptors of 120 GiB.
const HEAD_LEN: u64 = 64 << 10;
/// The log's end is not known beforehand, so each stretch is twice the last, between these two.
const FIRST_STRETCH: u64 = 1 << 20;
const LONGEST_STRETCH: u64 = 16 << 20;

/// The start of the image. Keeping it spares most inodes a round trip for their descriptor.
pub(super) struct Head(Vec<u8>);

impl Head {
    pub fn cache(&self) -> Cache<'_> {
        Cache::new(&self.0, (self.0.len() as u64) < HEAD_LEN)
    }
}

/// All that is kept between calls.
pub(super) struct Opened {
    pub head: Head,
    pub superblock: Superblock,
    pub overlay: Arc<Overlay>,
    pub kept: Kept,
}

impl Opened {
    pub async fn new<A: AsyncSource>(
        devices: &Devices<A>,
        options: &Options,
    ) -> Result<Self, Error<A::Error>> {
        let head = Head(devices.fetch(0..HEAD_LEN).await?.1);
        let mut downloader =
            Downloader { devices, block_size: HEAD_LEN, cache: head.cache(), kept: None };
        let superblock =
            downloader.run(|attempt| Ok(Filesystem::open(attempt)?.superblock)).await?;
        let kept = Kept::new(options.cache_limit(), superblock.geometry.block_len());
        if options.skips_replay {
            let overlay = Overlay::empty(superblock.geometry).into();
            return Ok(Self { head, superblock, overlay, kept });
        }
        downloader.block_size = superblock.geometry.block_size().into();

        let is_external = devices.journal.is_some();
        let mut recovery = downloader
            .run(|&source| {
                let external = is_external.then_some(source.journal());
                Recovery::new(
                    &Filesystem { source, superblock },
                    external.as_ref(),
                    options.tolerance,
                )
            })
            .await?;
        read_log(&mut downloader, &mut recovery, is_external).await?;
        let (overlay, superblock) = downloader
            .run(|attempt| recovery.finish(attempt, is_external.then_some(&attempt.journal())))
            .await?;
        Ok(Self { head, superblock, overlay: overlay.into(), kept })
    }
}

async fn read_log<A: AsyncSource>(
    downloader: &mut Downloader<'_, A>,
    recovery: &mut Recovery,
    is_external: bool,
) -> Result<(), Error<A::Error>> {
    let mut stretch = FIRST_STRETCH;
    while !recovery.is_done() {
        let mut missing = match downloader.attempt(|&attempt| {
            recovery.step(&if is_external { attempt.journal() } else { attempt })
        }) {
            Ok(stepped) => {
                stepped?;
                continue;
            }
            Err(missing) => missing,
        };
        // The log is read once, front to back, so nothing that came before is needed again.
        downloader.cache.clear_above(0);
        let start = if is_external { JOURNAL_START } else { 0 };
        missing.extend(
            recovery
                .upcoming(stretch)
                .map(|bytes| start.saturating_add(bytes.start)..start.saturating_add(bytes.end)),
        );
        downloader.download(missing).await?;
        stretch = LONGEST_STRETCH.min(2 * stretch);
    }
    Ok(())
}
