//! Filling a buffer from a file's blocks, for every kind of reader.

use core::ops::Range;

use crate::error::Error;
use crate::geometry::Geometry;
use crate::run::{Run, RunKind};
use crate::source::{Source, fill_exact};
use crate::tree::{ByteRun, ByteRunKind};

/// Shortens `buffer` so that a read at `offset` does not pass the end of a file of `size` bytes.
#[inline]
pub(crate) fn within_size(buffer: &mut [u8], offset: u64, size: u64) -> &mut [u8] {
    let length = size.saturating_sub(offset).min(buffer.len() as u64) as usize;
    &mut buffer[..length]
}

/// Fills `buffer` from byte `offset` of the file. `filled` counts the valid bytes in `buffer`, even
/// on failure. `lookup` takes a logical block and a limit, and returns the run that starts at that
/// block; the run may be cut short at or after the limit.
#[inline]
pub(crate) fn fill_from_runs<S: Source>(
    source: &S,
    mut lookup: impl FnMut(u32, u64) -> Result<Run, Error<S::Error>>,
    geometry: Geometry,
    offset: u64,
    buffer: &mut [u8],
    filled: &mut usize,
) -> Result<(), Error<S::Error>> {
    let end = offset + buffer.len() as u64;
    while *filled < buffer.len() {
        let run = contiguous_run(&mut lookup, geometry, offset + *filled as u64..end)?;
        let target = &mut buffer[*filled..][..run.length() as usize];
        match run.kind() {
            ByteRunKind::Written { physical_offset } => {
                fill_exact(source, physical_offset, target).inspect_err(|error| {
                    if let Error::Truncated { available, .. } = error {
                        *filled += available;
                    }
                })?;
            }
            ByteRunKind::Unwritten { .. } | ByteRunKind::Hole => target.fill(0),
        }
        *filled += target.len();
    }
    Ok(())
}

/// Maps the longest prefix of the file range `bytes` that a single read can cover. An extent holds at
/// most 32768 blocks, so a contiguous file can have several, and physically adjacent ones are joined.
#[inline]
fn contiguous_run<E>(
    mut lookup: impl FnMut(u32, u64) -> Result<Run, Error<E>>,
    geometry: Geometry,
    bytes: Range<u64>,
) -> Result<ByteRun, Error<E>> {
    let limit = geometry.blocks_for(bytes.end);
    let mut run = lookup(geometry.block_at(bytes.start) as u32, limit)?;
    while run.end() < limit && matches!(run.kind(), RunKind::Written { .. }) {
        match lookup(run.end() as u32, limit).map(|next| run.joined(next)) {
            Ok(Some(joined)) => run = joined,
            // Ignore a damaged or unreadable node here: it is reported when the read reaches it.
            Ok(None) | Err(_) => break,
        }
    }
    Ok(ByteRun::new(run, bytes, geometry))
}

/// Fills `buffer` from byte `offset` of a file whose data is stored in its inode. The data is the
/// concatenation of the two `parts`: for inline data, `i_block` and the `system.data` xattr. The file
/// may be longer than that data, and the rest reads as zeros.
pub(crate) fn fill_from_parts(parts: [&[u8]; 2], offset: u64, buffer: &mut [u8]) {
    let start = usize::try_from(offset).unwrap_or(usize::MAX);
    for (at, byte) in buffer.iter_mut().enumerate() {
        let at = start.saturating_add(at);
        let stored = parts[0].get(at).or_else(|| parts[1].get(at - parts[0].len()));
        *byte = stored.copied().unwrap_or(0);
    }
}
