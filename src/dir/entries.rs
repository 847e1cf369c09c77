//! Listing a directory.

use core::iter::FusedIterator;
use core::ops::Range;

use super::blocks::DirBlocks;
use super::entry::{DirEntry, Link, StoredEntry, take_entry};
use crate::debug::debug_fields;
use crate::error::{Error, Fault, RequestError, Structure};
use crate::inode::{FileKind, InlineData, Inode, ParsedInode};
use crate::layout::{part, read_padded};
use crate::repeat_guard::RepeatGuard;
use crate::source::{FullRead, Source};

/// An iterator over a directory's entries in on-disk order, including `.` and `..`. Each block's
/// checksum is verified. After an error, iteration continues with the unaffected entries.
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
        let (position, guard) = (DirPosition::new(self)?, RepeatGuard::for_one_walk());
        Ok(DirEntries { position, source: self.source.clone(), guard })
    }

    /// Lists a directory starting at a [`cookie`](DirEntries::cookie), as needed to resume a
    /// `readdir`. Earlier directory blocks are not read. Any number is safe to pass, and 0 is the
    /// start.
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
    /// As for [`entries`](Self::entries), or if the block that the cookie points into is damaged or
    /// cannot be read.
    #[doc(alias = "seekdir")]
    pub fn entries_from(&self, cookie: u64) -> Result<DirEntries<S>, Error<S::Error>> {
        let mut entries = self.entries()?;
        entries.position.seek(&self.source, &mut entries.guard, cookie)?;
        Ok(entries)
    }

    /// Lists this directory for an operation that reads many directories, such as a walk. The operation
    /// passes the same `guard` for all of them, to limit rereads if corrupt directories share blocks.
    /// Calls `visit` with each entry's name and [`Link`] (its inode number and block), or with an error.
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
    /// The position after the last item returned, to pass to [`Inode::entries_from`]. Cookies
    /// increase from item to item, are below 2<sup>49</sup>, and stay valid as long as the image does
    /// not change.
    #[doc(alias("telldir", "d_off"))]
    #[must_use]
    pub fn cookie(&self) -> u64 {
        self.position.cookie()
    }
}

impl<S: Source> Iterator for DirEntries<S> {
    type Item = Result<DirEntry, Error<S::Error>>;

    fn next(&mut self) -> Option<Self::Item> {
        let directory = self.position.directory.number;
        self.position.next_map(&self.source, &mut self.guard, |entry, block| {
            Some(DirEntry::new(entry, directory, block))
        })
    }
}

impl<S: Source> FusedIterator for DirEntries<S> {}

/// A cursor over a directory's entries. It does not own a source, so each call is passed one.
pub(crate) struct DirPosition<B> {
    pub directory: ParsedInode,
    /// The cursor over the directory's blocks, or `None` for an inline directory.
    pub blocks: Option<DirBlocks<B>>,
    /// The physical number of the block that `bytes` came from. For an inline directory, `bytes`
    /// holds the inode, and this is its inode table block.
    block: u64,
    bytes: Option<FullRead<B>>,
    /// The range of `bytes` that holds the entries not yet parsed.
    unparsed: Range<usize>,
    /// For an inline directory, the range of `bytes` that holds the entries in the `system.data`
    /// xattr, which follow those in `i_block`.
    in_attribute: Range<usize>,
    /// The index of the next entry in its block.
    index: u16,
}

/// The size of the parent's inode number at the start of an inline directory, which stores no entries
/// for `.` and `..`.
const INLINE_PARENT_LEN: usize = size_of::<u32>();

impl<B: AsRef<[u8]>> DirPosition<B> {
    /// Creates a cursor at the start of a directory. Does no I/O unless the directory is inline.
    // If this were inlined, its temporary copies of the large extent tree cursor would stay in the
    // caller's stack frame throughout a name lookup.
    #[inline(never)]
    pub fn new<S: Source<Bytes = B> + Clone>(inode: &Inode<S>) -> Result<Self, Error<S::Error>> {
        let directory = inode.parsed;
        if directory.kind != FileKind::Directory {
            return Err(RequestError::NotADirectory { inode: directory.number }.into());
        }
        let (blocks, bytes, unparsed, in_attribute) = if directory.storage.has_tree() {
            (Some(DirBlocks::new(inode.tree()?.root(), &directory)), None, 0..0, 0..0)
        } else {
            let InlineData { inode, ranges: [first, second] } =
                InlineData::read(&inode.source, &directory)?;
            (None, Some(inode), first.start + INLINE_PARENT_LEN..first.end, second)
        };
        let block = directory.block();
        Ok(Self { directory, blocks, block, bytes, unparsed, in_attribute, index: 0 })
    }

    /// Encodes this position as a `readdir` cookie: the logical block number, followed by the entry's
    /// index within that block in the low 16 bits. See
    /// [`DirEntries::cookie`](super::DirEntries::cookie).
    pub fn cookie(&self) -> u64 {
        match &self.blocks {
            Some(blocks) if self.unparsed.is_empty() => blocks.rest.start << 16,
            Some(blocks) => u64::from(blocks.last) << 16 | u64::from(self.index),
            None => self.index.into(),
        }
    }

    /// Advances a new cursor to the position that a [`cookie`](Self::cookie) encodes.
    pub fn seek<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        guard: &mut RepeatGuard,
        cookie: u64,
    ) -> Result<(), Error<S::Error>> {
        let Some(blocks) = &mut self.blocks else {
            while self.cookie() < cookie && self.next_map(source, guard, |_, _| Some(())).is_some()
            {
            }
            return Ok(());
        };
        let index = cookie as u16;
        blocks.rest.start = cookie >> 16;
        if index > 0 {
            self.enter_next_block(source, guard).transpose()?;
        }
        let mut rest =
            part(self.bytes.as_ref().map_or(&[], FullRead::as_ref), self.unparsed.clone());
        while self.index < index && !rest.is_empty() {
            _ = take_entry(&mut rest, self.directory.geometry);
            self.index += 1;
        }
        self.unparsed.start = self.unparsed.end - rest.len();
        Ok(())
    }

    /// Calls `pick` with each entry and its physical block, without copying names, and returns the
    /// first value that it produces or the first error. After an error, the next call continues with
    /// the unaffected entries.
    pub fn next_map<S: Source<Bytes = B>, T>(
        &mut self,
        source: &S,
        guard: &mut RepeatGuard,
        mut pick: impl FnMut(&StoredEntry<'_>, u64) -> Option<T>,
    ) -> Option<Result<T, Error<S::Error>>> {
        loop {
            if let Some(picked) = self.next_in_block(&mut pick).transpose() {
                return Some(picked.map_err(|fault| {
                    let damage = self.directory.damage(Structure::Directory, self.block, fault);
                    damage.at_entry(self.index.checked_sub(1)).into()
                }));
            }
            if let Err(error) = self.enter_next_block(source, guard)? {
                return Some(Err(error));
            }
        }
    }

    /// Calls `visit` with each entry and its physical block. Stops at the next error and returns it.
    pub fn visit<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        guard: &mut RepeatGuard,
        mut visit: impl FnMut(&StoredEntry<'_>, u64),
    ) -> Option<Error<S::Error>> {
        let pick_none = |entry: &StoredEntry<'_>, block| {
            visit(entry, block);
            None::<()>
        };
        self.next_map(source, guard, pick_none)?.err()
    }

    fn next_in_block<T>(
        &mut self,
        pick: &mut impl FnMut(&StoredEntry<'_>, u64) -> Option<T>,
    ) -> Result<Option<T>, Fault> {
        let mut rest =
            part(self.bytes.as_ref().map_or(&[], FullRead::as_ref), self.unparsed.clone());
        while !rest.is_empty() {
            let entry = self.implied_entry().map_or_else(
                || take_entry(&mut rest, self.directory.geometry),
                |implied| Ok(Some(implied)),
            );
            self.unparsed.start = self.unparsed.end - rest.len();
            self.index += 1;
            let Some(entry) = entry? else { continue };
            entry.check(&self.directory)?;
            if let Some(picked) = pick(&entry, self.block) {
                return Ok(Some(picked));
            }
        }
        Ok(None)
    }

    /// Synthesizes `.` or `..` if the cursor is at either in an inline directory, which does not
    /// store them as entries.
    #[inline]
    fn implied_entry(&self) -> Option<StoredEntry<'static>> {
        let (name, inode) = match self.index {
            0 if self.blocks.is_none() => (".", self.directory.number),
            1 if self.blocks.is_none() => {
                ("..", u32::from_le_bytes(read_padded(self.directory.i_block())))
            }
            _ => return None,
        };
        let kind = Some(FileKind::Directory);
        Some(StoredEntry { inode, name: name.as_bytes(), kind, length: 0 })
    }

    fn enter_next_block<S: Source<Bytes = B>>(
        &mut self,
        source: &S,
        guard: &mut RepeatGuard,
    ) -> Option<Result<(), Error<S::Error>>> {
        let Some(blocks) = &mut self.blocks else {
            self.unparsed = core::mem::take(&mut self.in_attribute);
            return (!self.unparsed.is_empty()).then_some(Ok(()));
        };
        Some(blocks.next(source, guard, &self.directory).transpose()?.map(|(block, bytes)| {
            (self.block, self.index, self.unparsed) = (block, 0, 0..bytes.as_ref().len());
            self.bytes = Some(bytes);
        }))
    }
}
