//! Opening a remote filesystem, and replaying its journal.

use alloc::vec::Vec;

use super::cache::Cache;
use super::download::{Downloader, fetch};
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
        let length = self.0.len() as u64;
        Cache::new(&self.0, if length < HEAD_LEN { length } else { u64::MAX })
    }
}

/// All that is kept between calls.
pub(super) struct Opened {
    pub head: Head,
    pub superblock: Superblock,
    pub overlay: Overlay,
}

impl Opened {
    pub async fn new<A: AsyncSource>(
        source: &A,
        options: &Options,
    ) -> Result<Self, Error<A::Error>> {
        let head = Head(fetch(source, 0..HEAD_LEN).await?.1);
        let max_in_flight = options.max_in_flight();
        let mut downloader =
            Downloader { source, max_in_flight, block_size: HEAD_LEN, cache: head.cache() };
        let superblock =
            downloader.run(|attempt| Ok(Filesystem::open(attempt)?.superblock)).await?;
        if options.skips_replay {
            return Ok(Self { head, superblock, overlay: Overlay::empty(superblock.geometry) });
        }
        downloader.block_size = superblock.geometry.block_size().into();

        let mut recovery = downloader
            .run(|source| {
                Recovery::new(&Filesystem { source, superblock }, None, options.tolerance)
            })
            .await?;
        read_log(&mut downloader, &mut recovery).await?;
        let (overlay, superblock) =
            downloader.run(|attempt| recovery.finish(attempt, None)).await?;
        Ok(Self { head, superblock, overlay })
    }
}

async fn read_log<A: AsyncSource>(
    downloader: &mut Downloader<'_, A>,
    recovery: &mut Recovery,
) -> Result<(), Error<A::Error>> {
    let mut stretch = FIRST_STRETCH;
    while !recovery.is_done() {
        let mut missing = match downloader.attempt(|attempt| recovery.step(attempt)) {
            Ok(stepped) => {
                stepped?;
                continue;
            }
            Err(missing) => missing,
        };
        // The log is read once, front to back, so nothing that came before is needed again.
        downloader.cache.clear();
        missing.extend(recovery.upcoming(stretch));
        downloader.download(missing).await?;
        stretch = LONGEST_STRETCH.min(2 * stretch);
    }
    Ok(())
}
