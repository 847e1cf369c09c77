//! Makes single requests to the user's async sources: completes short reads, retries failures, and
//! detects the end of a device.

use alloc::vec::Vec;
use core::ops::Range;

use super::AsyncSource;
use super::cache::JOURNAL_START;
use crate::error::Error;

/// The distances past a failed read at which a device is probed, to tell its end from a bad sector.
const PROBE_DISTANCES: [u64; 6] = [512, 4 << 10, 64 << 10, 8 << 20, 1 << 30, 1 << 50];

/// The image and the optional external journal as one address space, in which the journal starts at
/// [`JOURNAL_START`].
pub(super) struct Devices<A> {
    pub image: A,
    pub journal: Option<A>,
    pub max_in_flight: usize,
}

impl<A: AsyncSource> Devices<A> {
    /// Fetches `request`. Returns the bytes, or `None` on failure, along with both arguments so that the
    /// caller can match concurrent responses to their requests. `is_exact` means that the request covers
    /// only sectors that a read needs, and is tried once. Any other request is tried twice, because
    /// giving up on it is costly: each read within its range then takes a separate request.
    pub async fn try_fetch(
        &self,
        request: Range<u64>,
        is_exact: bool,
    ) -> (Range<u64>, bool, Option<Vec<u8>>) {
        let mut bytes = self.fetch(request.clone()).await.ok();
        if bytes.is_none() && !is_exact {
            bytes = self.fetch(request.clone()).await.ok();
        }
        (request, is_exact, bytes)
    }

    /// Fetches `request`, up to the end of the device. The end is detected by an empty response, or when
    /// the remainder of a short response fails twice and [`seems_to_end_at`] agrees.
    pub async fn fetch(&self, request: Range<u64>) -> Result<Vec<u8>, Error<A::Error>> {
        let device =
            if request.start < JOURNAL_START { Some(&self.image) } else { self.journal.as_ref() };
        let (wanted, mut bytes) = ((request.end - request.start) as usize, Vec::new());
        // Set after a failure at the current offset: whether that offset seems to be the device's end.
        let mut is_end = None;
        while let Some(device) = device.filter(|_| bytes.len() < wanted) {
            let (offset, length) =
                (request.start % JOURNAL_START + bytes.len() as u64, wanted - bytes.len());
            match device.fetch(offset, length).await {
                Ok(more) if more.as_ref().is_empty() => break,
                Ok(more) => {
                    bytes.extend_from_slice(more.as_ref().get(..length).unwrap_or(more.as_ref()));
                    is_end = None;
                    continue;
                }
                Err(_) if is_end == Some(true) => break,
                // The error is dropped before the probes are awaited, since it may not be `Send`.
                Err(_) if is_end.is_none() && !bytes.is_empty() => {}
                Err(source) => return Err(Error::Source { offset, length, source }),
            }
            is_end = Some(seems_to_end_at(device, offset).await);
        }
        Ok(bytes)
    }
}

/// Whether a device ends at `offset`, given that it returned the bytes before `offset` and then failed.
///
/// HTTP and `object_store` behave that way at the end of an object. But so does `pread` at a bad sector,
/// and so may a source at the start of an outage. To rule out a bad sector, every probe of a later
/// offset must fail too (an empty response counts as success). To rule out an outage, a read across
/// `offset` must still succeed and come back short.
async fn seems_to_end_at(device: &impl AsyncSource, offset: u64) -> bool {
    for distance in PROBE_DISTANCES {
        if device.fetch(offset + distance, 1).await.is_ok() {
            return false;
        }
    }
    device.fetch(offset - 1, 2).await.is_ok_and(|bytes| bytes.as_ref().len() == 1)
}
