//! Name comparison in case-insensitive (`casefold`) directories.
//!
//! Linux compares and hashes the *folded* forms of names, as defined by Unicode 12.1. Folding needs
//! Unicode tables, which only the `unicode` feature includes. Without it, only names that fold to
//! ASCII can be folded.

#[cfg(not(feature = "unicode"))]
mod ascii;
#[cfg(feature = "unicode")]
mod unicode;

#[cfg(not(feature = "unicode"))]
pub(crate) use ascii::fold;
#[cfg(feature = "unicode")]
pub(crate) use unicode::fold;

/// A name to look up in a directory, and whether to compare it case-insensitively.
#[derive(Clone, Copy)]
pub(super) struct SoughtName<'a> {
    pub bytes: &'a [u8],
    pub ignores_case: bool,
}

impl SoughtName<'_> {
    /// Whether the entry name `stored` matches this name. `None` if deciding needs the Unicode
    /// tables, and the `unicode` feature is off.
    #[inline(always)]
    pub fn matches(&self, stored: &[u8]) -> Option<bool> {
        if self.ignores_case {
            is_same_name(self.bytes, stored)
        } else {
            Some(self.bytes == stored)
        }
    }
}

/// Whether Linux treats two names as equal in a `casefold` directory. `None` if deciding needs the
/// Unicode tables, and the `unicode` feature is off.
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

/// Whether Linux case-folds this name, rather than treating it as opaque bytes. The name must be
/// valid UTF-8, except that stray continuation bytes are allowed anywhere but at the start.
pub(crate) fn is_text(name: &[u8]) -> bool {
    name.utf8_chunks().enumerate().all(|(index, chunk)| match chunk.invalid() {
        [] => true,
        [0x80..0xC0] => index > 0 || !chunk.valid().is_empty(),
        _ => false,
    })
}

/// Whether a character has the `Default_Ignorable_Code_Point` property in Unicode 12.1.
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
