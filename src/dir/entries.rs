//! Listing a directory.

use core::iter::FusedIterator;
use core::ops::Range;

use super::blocks::DirBlocks;
use super::entry::{DirEntry, StoredEntry, take_entry};
use super::name::is_dots;
use crate::debug::debug_fields;
#[cfg(feature = "alloc")]
use crate::dir::Link;
use crate::error::{Error, Fault, RequestError, Structure};
use crate::inode::{FileKind, InlineData, Inode, ParsedInode};
use crate::layout::{part, read_padded};
use crate::repeat_guard::RepeatGuard;
use crate::source::{FullRead, Source};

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
    directory: ParsedInode,
    regions: Regions<S>,
    /// The block that holds the current region.
    block: u64,
    /// The bytes of the current region that have not been parsed yet.
    unparsed: Range<usize>,
    /// The names that an inline directory implies without storing them, with their inodes.
    implied: core::iter::Take<core::array::IntoIter<(&'static str, u32), 2>>,
    /// The index of the next entry in its block, for errors to name.
    index: u16,
}

debug_fields!(DirEntries<S: Source>, |entries| { directory: entries.directory.number });

/// The stretches of bytes that entries fill from end to end.
#[expect(
    clippy::large_enum_variant,
    reason = "the large one is the usual one, and there may be no heap"
)]
enum Regions<S: Source> {
    Blocks { blocks: DirBlocks<S>, current: Option<FullRead<S::Bytes>> },
    Inline { data: InlineData<S::Bytes>, parts_entered: usize },
}

/// An inline directory stores no `.`, and for `..` only the inode's number, at its very start.
const INLINE_PARENT_LEN: usize = size_of::<u32>();

impl<S: Source + Clone> Inode<S> {
    /// Lists a directory.
    ///
    /// # Errors
    ///
    /// [`RequestError::NotADirectory`], or if an inline directory is damaged or cannot be read.
    #[doc(alias("readdir", "read_dir", "getdents"))]
    // Inlined, its copies of the cursor would stay on the stack during a search.
    #[inline(never)]
    pub fn entries(&self) -> Result<DirEntries<S>, Error<S::Error>> {
        let directory = self.parsed;
        let regions = if directory.kind != FileKind::Directory {
            return Err(RequestError::NotADirectory { inode: directory.number }.into());
        } else if directory.storage.has_tree() {
            Regions::Blocks {
                blocks: DirBlocks::new(self.tree()?.cursor(), &directory),
                current: None,
            }
        } else {
            Regions::Inline { data: InlineData::read(&self.source, &directory)?, parts_entered: 0 }
        };
        let parent = u32::from_le_bytes(read_padded(directory.i_block()));
        let implied = [(".", directory.number), ("..", parent)].into_iter();
        let implied = implied.take(if directory.storage.has_tree() { 0 } else { 2 });
        let block = directory.block();
        Ok(DirEntries { directory, regions, block, unparsed: 0..0, implied, index: 0 })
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
        let (block, index) = (cookie >> 16, cookie as u16);
        if let Regions::Blocks { blocks, .. } = &mut entries.regions {
            blocks.rest.start = block;
            if index > 0 {
                entries.enter_next_region().transpose()?;
            }
            let mut rest = part(entries.regions.current(), entries.unparsed.clone());
            while entries.index < index && !rest.is_empty() {
                _ = take_entry(&mut rest, self.parsed.geometry);
                entries.index += 1;
            }
            entries.unparsed.start = entries.unparsed.end - rest.len();
        } else {
            while entries.cookie() < cookie && entries.next_map(|_, _| Some(())).is_some() {}
        }
        Ok(entries)
    }

    /// Lists one directory among many, which may share their blocks. `visit` gets each name with
    /// what it stands for, and each error.
    #[cfg(feature = "alloc")]
    pub(crate) fn list(
        &self,
        repeats: &mut RepeatGuard,
        mut visit: impl FnMut(Result<(&[u8], Link), Error<S::Error>>),
    ) {
        let mut entries = match self.entries() {
            Ok(entries) => entries,
            Err(error) => return visit(Err(error)),
        };
        entries.swap_guard(repeats);
        while let Some(error) = entries
            .visit(|entry, block| visit(Ok((entry.name, Link { inode: entry.inode, block }))))
        {
            visit(Err(error));
        }
        entries.swap_guard(repeats);
    }
}

/// How far a pass over a directory has come, so that it can go on after its source has failed.
#[derive(Default)]
pub(crate) struct Bookmark {
    /// The logical block that could not be read; `None` before that happens.
    pub block: Option<u32>,
    pub repeats: RepeatGuard,
}

impl<S: Source> DirEntries<S> {
    /// The place behind the last item, for [`Inode::entries_from`]. Cookies grow from item to
    /// item, lie below 2<sup>49</sup>, and hold for as long as the image does not change.
    #[doc(alias("telldir", "d_off"))]
    #[must_use]
    pub fn cookie(&self) -> u64 {
        match &self.regions {
            Regions::Blocks { blocks, .. } if self.unparsed.is_empty() => blocks.rest.start << 16,
            Regions::Blocks { blocks, .. } => u64::from(blocks.last) << 16 | u64::from(self.index),
            Regions::Inline { .. } => self.index.into(),
        }
    }

    /// Exchanges the guard against shared blocks.
    fn swap_guard(&mut self, other: &mut RepeatGuard) {
        if let Regions::Blocks { blocks, .. } = &mut self.regions {
            core::mem::swap(&mut blocks.repeats, other);
        }
    }

    /// Goes on from where an earlier pass was [suspended](Self::suspend).
    pub(crate) fn resume(&mut self, bookmark: &mut Bookmark) {
        self.swap_guard(&mut bookmark.repeats);
        if let Regions::Blocks { blocks, .. } = &mut self.regions {
            blocks.rest.start = bookmark.block.unwrap_or(0).into();
            blocks.is_resuming = bookmark.block.is_some();
        }
    }

    pub(crate) fn suspend(&mut self, bookmark: &mut Bookmark) {
        self.swap_guard(&mut bookmark.repeats);
        if let Regions::Blocks { blocks, .. } = &self.regions {
            bookmark.block = Some(blocks.last);
        }
    }

    /// Shows `visit` each entry with its block, up to the next error.
    #[cfg(feature = "alloc")]
    pub(crate) fn visit(
        &mut self,
        mut visit: impl FnMut(&StoredEntry<'_>, u64),
    ) -> Option<Error<S::Error>> {
        let pick_none = |entry: &StoredEntry<'_>, block| {
            visit(entry, block);
            None::<()>
        };
        self.next_map(pick_none)?.err()
    }

    /// Leaves out what has no bearing on `name`. As for Linux, `.` and `..` count only in the first
    /// block. For other names, a wrong checksum in the hash index does not matter.
    pub(super) fn narrow_to(&mut self, name: &[u8]) {
        match &mut self.regions {
            Regions::Blocks { blocks, .. } if is_dots(name) => {
                blocks.rest.end = blocks.rest.end.min(1)
            }
            Regions::Blocks { blocks, .. } => blocks.spares_index = true,
            Regions::Inline { .. } => {}
        }
    }

    /// The next error, or the next value that `pick` makes of an entry and its block. No name is
    /// copied.
    pub(crate) fn next_map<T>(
        &mut self,
        mut pick: impl FnMut(&StoredEntry<'_>, u64) -> Option<T>,
    ) -> Option<Result<T, Error<S::Error>>> {
        while let Some((name, inode)) = self.implied.next() {
            let (name, kind) = (name.as_bytes(), Some(FileKind::Directory));
            let entry = StoredEntry { inode, name, kind, length: 0 };
            self.index += 1;
            let picked = entry.check(&self.directory).map(|()| pick(&entry, self.block));
            if let Some(outcome) = picked.transpose() {
                return Some(outcome.map_err(|fault| self.damage_in_last_entry(fault)));
            }
        }
        loop {
            match self.next_in_region(&mut pick) {
                Ok(Some(picked)) => return Some(Ok(picked)),
                Ok(None) => {}
                Err(fault) => return Some(Err(self.damage_in_last_entry(fault))),
            }
            if let Err(error) = self.enter_next_region()? {
                return Some(Err(error));
            }
        }
    }

    fn next_in_region<T>(
        &mut self,
        pick: &mut impl FnMut(&StoredEntry<'_>, u64) -> Option<T>,
    ) -> Result<Option<T>, Fault> {
        let mut rest = part(self.regions.current(), self.unparsed.clone());
        while !rest.is_empty() {
            let entry = take_entry(&mut rest, self.directory.geometry);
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

    fn damage_in_last_entry(&self, fault: Fault) -> Error<S::Error> {
        let damage = self.directory.damage(Structure::Directory, self.block, fault);
        damage.at_entry(self.index.checked_sub(1)).into()
    }

    fn enter_next_region(&mut self) -> Option<Result<(), Error<S::Error>>> {
        match &mut self.regions {
            Regions::Inline { data, parts_entered } => {
                let start = if *parts_entered == 0 { INLINE_PARENT_LEN } else { 0 };
                self.unparsed = start..data.parts().get(*parts_entered)?.len();
                *parts_entered += 1;
            }
            Regions::Blocks { blocks, current } => {
                match blocks.next(&self.directory).transpose()? {
                    Ok((block, bytes)) => {
                        self.unparsed = 0..bytes.get().len();
                        (self.block, *current, self.index) = (block, Some(bytes), 0);
                    }
                    Err(error) => return Some(Err(error)),
                }
            }
        }
        Some(Ok(()))
    }
}

impl<S: Source> Regions<S> {
    fn current(&self) -> &[u8] {
        match self {
            Self::Blocks { current, .. } => current.as_ref().map_or(&[], FullRead::get),
            Self::Inline { data, parts_entered } => data.parts()[parts_entered.saturating_sub(1)],
        }
    }
}

impl<S: Source> Iterator for DirEntries<S> {
    type Item = Result<DirEntry, Error<S::Error>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_map(|entry, _| Some(DirEntry::new(entry)))
    }
}

impl<S: Source> FusedIterator for DirEntries<S> {}
