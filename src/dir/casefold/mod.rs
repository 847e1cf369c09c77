//! How names compare in a directory that has the `casefold` attribute.
//!
//! Linux compares and hashes their *folded* forms, by Unicode 12.1. That takes tables, which only
//! the feature `unicode` brings. Without it, only the names that fold to ASCII can be folded.

#[cfg(not(feature = "unicode"))]
mod ascii;
#[cfg(feature = "unicode")]
mod unicode;

#[cfg(not(feature = "unicode"))]
pub(crate) use ascii::fold;
#[cfg(feature = "unicode")]
pub(crate) use unicode::fold;

/// A name that is sought.
#[derive(Clone, Copy)]
pub(super) struct SoughtName<'a> {
    pub bytes: &'a [u8],
    pub ignores_case: bool,
}

impl SoughtName<'_> {
    /// `None` if it takes Unicode's tables to tell, and they are not built in.
    #[inline(always)]
    pub fn matches(&self, stored: &[u8]) -> Option<bool> {
        if self.ignores_case {
            is_same_name(self.bytes, stored)
        } else {
            Some(self.bytes == stored)
        }
    }
}

/// Whether two names are the same to Linux; `None` if it takes the tables to tell.
fn is_same_name(first: &[u8], second: &[u8]) -> Option<bool> {
    if first.is_ascii() && second.is_ascii() {
        return Some(first.eq_ignore_ascii_case(second));
    }
    if !is_text(first) || !is_text(second) {
        return Some(first == second);
    }
    match (fold(first), fold(second)) {
        (Some(first), Some(second)) => Some(first.eq(second)),
        (None, None) => first.eq_ignore_ascii_case(second).then_some(true),
        _ => Some(false),
    }
}

/// Whether Linux folds the name at all. It must be UTF-8, but a continuation byte that continues
/// nothing passes too, unless it is the first. Any other name is taken as plain bytes.
pub(crate) fn is_text(name: &[u8]) -> bool {
    name.utf8_chunks().enumerate().all(|(index, chunk)| match chunk.invalid() {
        [] => true,
        [0x80..0xC0] => index > 0 || !chunk.valid().is_empty(),
        _ => false,
    })
}

/// Unicode's `Default_Ignorable_Code_Point`, as of 12.1.
pub(super) fn is_ignorable(character: char) -> bool {
    matches!(
        u32::from(character),
        0xAD | 0x34F | 0x61C | 0x3164 | 0xFEFF | 0xFFA0
            | 0x115F..=0x1160
            | 0x17B4..=0x17B5
            | 0x180B..=0x180E
            | 0x200B..=0x200F
            | 0x202A..=0x202E
            | 0x2060..=0x206F
            | 0xFE00..=0xFE0F
            | 0xFFF0..=0xFFF8
            | 0x1_BCA0..=0x1_BCA3
            | 0x1_D173..=0x1_D17A
            | 0xE_0000..=0xE_0FFF
    )
}
