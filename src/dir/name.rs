//! What a search is given, and what it finds.

use super::casefold;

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
            casefold::is_same_name(self.bytes, stored)
        } else {
            Some(self.bytes == stored)
        }
    }
}

/// Whether `name` is `.` or `..`.
#[inline]
pub(crate) fn is_dots(name: &[u8]) -> bool {
    matches!(name, b"." | b"..")
}

/// What a name stands for.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub inode: u32,
    /// The block that holds the entry.
    pub block: u64,
}
