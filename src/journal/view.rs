//! Reading through an [`Overlay`].

use alloc::vec::Vec;

use super::overlay::{Overlay, Piece};
use crate::debug::debug_fields;
use crate::source::Source;

/// A replayed filesystem that borrows its overlay and its devices.
pub(crate) struct View<'a, S> {
    overlay: &'a Overlay,
    device: &'a S,
    external: Option<&'a S>,
}

/// What a [`Replayed`](super::Replayed) view fetches.
///
/// These are the source's own bytes, not copied, with three exceptions: a read of blocks that lie
/// apart, of a block that the replay has changed in memory, or of the start of an *escaped* block.
/// That is one which begins with the journal's magic number, and so was logged with zeros there.
#[derive(Clone)]
pub struct ReplayedBytes<B>(Bytes<B>);

#[derive(Clone)]
enum Bytes<B> {
    /// The source may give more than `length`, and the surplus may be superseded.
    Lent {
        bytes: B,
        length: usize,
    },
    Gathered(Vec<u8>),
}

debug_fields!(ReplayedBytes<B>, |bytes| { is_lent: matches!(bytes.0, Bytes::Lent { .. }) });

impl<B> ReplayedBytes<B> {
    /// The source's own bytes, if these are.
    #[inline]
    pub(super) const fn lent(&self) -> Option<&B> {
        if let Bytes::Lent { bytes, .. } = &self.0 { Some(bytes) } else { None }
    }
}

impl<B: AsRef<[u8]>> AsRef<[u8]> for ReplayedBytes<B> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Lent { bytes, length } => {
                let bytes = bytes.as_ref();
                bytes.get(..*length).unwrap_or(bytes)
            }
            Bytes::Gathered(bytes) => bytes,
        }
    }
}

impl Overlay {
    /// The replayed filesystem. `external` is the journal's device, if it has one.
    #[inline]
    pub fn over<'a, S>(&'a self, device: &'a S, external: Option<&'a S>) -> View<'a, S> {
        View { overlay: self, device, external }
    }
}

impl<S: Source> View<'_, S> {
    #[inline]
    fn holder(&self, piece: &Piece<'_>) -> &S {
        self.external.filter(|_| piece.is_external).unwrap_or(self.device)
    }

    #[inline(never)]
    fn fetch_with_copies(&self, offset: u64, length: usize) -> Result<Bytes<S::Bytes>, S::Error> {
        let piece = self.overlay.first_piece(offset, length);
        Ok(if piece.length == length && piece.restored.is_empty() {
            Bytes::Lent { bytes: self.holder(&piece).fetch(piece.offset, length)?, length }
        } else {
            Bytes::Gathered(self.gather(offset, length)?)
        })
    }

    /// The buffer grows in steps, since `length` may reach far beyond the source's end.
    fn gather(&self, offset: u64, length: usize) -> Result<Vec<u8>, S::Error> {
        let mut bytes = Vec::new();
        while bytes.len() < length {
            let start = bytes.len();
            bytes.resize(start + (length - start).min(1 << 20), 0);
            let at = offset.saturating_add(start as u64);
            let filled = self.fetch_into(at, &mut bytes[start..])?;
            bytes.truncate(start + filled);
            if filled == 0 {
                break;
            }
        }
        Ok(bytes)
    }
}

impl<S: Source> Source for View<'_, S> {
    type Bytes = ReplayedBytes<S::Bytes>;
    type Error = S::Error;

    #[inline]
    fn fetch(&self, offset: u64, length: usize) -> Result<Self::Bytes, S::Error> {
        if self.overlay.is_at_home(offset, length) {
            return Ok(ReplayedBytes(Bytes::Lent {
                bytes: self.device.fetch(offset, length)?,
                length,
            }));
        }
        self.fetch_with_copies(offset, length).map(ReplayedBytes)
    }

    #[inline]
    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, S::Error> {
        let mut filled = 0;
        for piece in self.overlay.pieces(offset, buffer.len()) {
            let target = &mut buffer[filled..][..piece.length];
            let length = if piece.needs_device() {
                self.holder(&piece).fetch_into(piece.offset, target)?.min(piece.length)
            } else {
                piece.length
            };
            target.iter_mut().zip(piece.restored).for_each(|(to, from)| *to = *from);
            filled += length;
            if length < piece.length || filled == buffer.len() {
                break;
            }
        }
        Ok(filled)
    }

    #[inline]
    fn is_synthesized(&self, offset: u64) -> bool {
        self.overlay.is_made_up(offset)
            || self.overlay.is_at_home(offset, 1) && self.device.is_synthesized(offset)
    }
}
