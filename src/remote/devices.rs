//! Single requests to the caller's sources: asking for the rest, trying again, and finding the end.

use alloc::vec::Vec;
use core::ops::Range;

use super::AsyncSource;
use super::cache::JOURNAL_START;
use crate::error::Error;

/// How far after a refused offset a device is probed for more bytes.
const PROBE_DISTANCES: [u64; 6] = [512, 4 << 10, 64 << 10, 8 << 20, 1 << 30, 1 << 50];

/// The image, and from offset [`JOURNAL_START`] on, any external journal.
pub(super) struct Devices<A> {
    pub image: A,
    pub journal: Option<A>,
    pub max_in_flight: usize,
}

impl<A: AsyncSource> Devices<A> {
    /// Returns its arguments, and the answer if there is one. A request that holds more than is needed is
    /// tried twice, because after its failure each sector in it takes a request of its own, which `is_exact`.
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

    /// All of `request` that there is. The device ends at an empty answer, or where it refuses the rest
    /// of a short answer twice and [`seems_to_end_at`] agrees.
    pub async fn fetch(&self, request: Range<u64>) -> Result<Vec<u8>, Error<A::Error>> {
        let device =
            if request.start < JOURNAL_START { Some(&self.image) } else { self.journal.as_ref() };
        let (wanted, mut bytes) = ((request.end - request.start) as usize, Vec::new());
        // After one refusal at the current offset: whether that seems to be the end.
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

/// Whether a device that gave the bytes before `offset`, and refused those from there on, ends there.
///
/// That is how HTTP and `object_store` answer at the end of an object. But it is also how `pread` meets a
/// bad sector, and how an outage may begin. So every later offset must be refused too, even with no bytes
/// there, and a read across `offset` must still come back short.
async fn seems_to_end_at(device: &impl AsyncSource, offset: u64) -> bool {
    for distance in PROBE_DISTANCES {
        if device.fetch(offset + distance, 1).await.is_ok() {
            return false;
        }
    }
    device.fetch(offset - 1, 2).await.is_ok_and(|bytes| bytes.as_ref().len() == 1)
}
