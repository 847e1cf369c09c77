//! Listing a directory.

use core::iter::FusedIterator;

use super::entry::DirEntry;
#[cfg(feature = "alloc")]
use super::entry::Link;
use super::position::DirPosition;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::inode::Inode;
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;

/// A directory's entries in stored order, `.` and `..` among them, with each block's checksum
/// verified. After an error it goes on with the entries that are not affected.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let mut names = Vec::new();
/// for entry in fs.file("/")?.entries()? {
///     names.push(entry?.name().escape_ascii().to_string());
/// }
/// assert_eq!(names, [".", "..", "lost+found", "sparse", "preallocated", "deep", "link"]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "iterators are lazy"]
pub struct DirEntries<S: Source> {
    position: DirPosition<S::Bytes>,
    source: S,
    guard: RepeatGuard,
}

debug_fields!(DirEntries<S: Source>, |entries| { directory: entries.position.directory.number });

impl<S: Source + Clone> Inode<S> {
    /// Lists a directory.
    ///
    /// # Errors
    ///
    /// [`NotADirectory`](crate::RequestError::NotADirectory), or if an inline directory is damaged
    /// or cannot be read.
    #[doc(alias("readdir", "read_dir", "getdents"))]
    pub fn entries(&self) -> Result<DirEntries<S>, Error<S::Error>> {
        let (position, guard) = (DirPosition::new(self)?, RepeatGuard::default());
        Ok(DirEntries { position, source: self.source.clone(), guard })
    }

    /// Lists a directory from a [`cookie`](DirEntries::cookie) on, as `readdir` needs. No block
    /// before that place is read. Any number is safe to pass, and 0 is the start.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let root = fs.file("/")?;
    /// let (mut entries, mut reply) = (root.entries_from(0)?, Vec::new());
    /// while reply.len() < 3 && let Some(entry) = entries.next() {
    ///     reply.push((entry?, entries.cookie()));
    /// }
    /// assert_eq!(root.entries_from(reply[2].1)?.next().unwrap()?.name(), b"sparse");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`entries`](Self::entries), or if the block at that place is damaged or cannot be
    /// read.
    #[doc(alias = "seekdir")]
    pub fn entries_from(&self, cookie: u64) -> Result<DirEntries<S>, Error<S::Error>> {
        let mut entries = self.entries()?;
        entries.position.seek(&self.source, &mut entries.guard, cookie)?;
        Ok(entries)
    }

    /// Lists one directory among many, which may share their blocks. `visit` gets each name with
    /// what it stands for, and each error.
    #[cfg(feature = "alloc")]
    pub(crate) fn list(
        &self,
        guard: &mut RepeatGuard,
        mut visit: impl FnMut(Result<(&[u8], Link), Error<S::Error>>),
    ) {
        let mut position = match DirPosition::new(self) {
            Ok(position) => position,
            Err(error) => return visit(Err(error)),
        };
        while let Some(error) = position
            .visit(&self.source, guard, |entry, block| visit(Ok((entry.name, entry.link(block)))))
        {
            visit(Err(error));
        }
    }
}

impl<S: Source> DirEntries<S> {
    /// The place behind the last item, for [`Inode::entries_from`]. Cookies grow from item to
    /// item, lie below 2<sup>49</sup>, and hold for as long as the image does not change.
    #[doc(alias("telldir", "d_off"))]
    #[must_use]
    pub fn cookie(&self) -> u64 {
        self.position.cookie()
    }
}

impl<S: Source> Iterator for DirEntries<S> {
    type Item = Result<DirEntry, Error<S::Error>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.position.next_map(&self.source, &mut self.guard, |entry, _| Some(DirEntry::new(entry)))
    }
}

impl<S: Source> FusedIterator for DirEntries<S> {}
