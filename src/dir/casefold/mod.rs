//! How names compare in a directory that has the `casefold` attribute.
//!
//! Linux compares and hashes their *folded* forms, by Unicode 12.1. That takes tables, which only
//! the feature `unicode` brings. Without it, only the names that fold to ASCII can be folded.

#[cfg(not(feature = "unicode"))]
mod ascii;
mod text;
#[cfg(feature = "unicode")]
mod unicode;

#[cfg(not(feature = "unicode"))]
pub(crate) use ascii::fold;
pub(crate) use text::{has_ignorable, is_text};
#[cfg(feature = "unicode")]
pub(crate) use unicode::fold;

/// A name that is sought.
#[derive(Clone, Copy)]
pub(super) struct Name<'a> {
    pub bytes: &'a [u8],
    pub ignores_case: bool,
}

impl Name<'_> {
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
