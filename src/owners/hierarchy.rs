//! Lists every directory once: first from the root down, then those unreachable from the root.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::RangeInclusive;

use crate::dir::is_dots;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::inode::{FileKind, Inode};
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;
use crate::volume::ROOT_INODE;

/// A walk of the directory hierarchy. Pass every result of the inode scan to [`add`](Self::add) or
/// [`add_unreadable`](Self::add_unreadable), then call [`list_next`](Self::list_next) until it
/// returns `None`.
pub(super) struct Hierarchy<'a, S> {
    fs: &'a Filesystem<S>,
    /// What is known about each scanned inode, as bit sets for chunks of 64 inodes, sorted by inode
    /// number.
    files: Vec<InodeBits>,
    /// The index in `files` of the chunk that was looked up last.
    last_found: usize,
    /// The ranges of inode numbers that the scan could not read in full, in order. A directory
    /// entry that points to an unread inode in these ranges is assumed to be valid.
    unreadable: Vec<RangeInclusive<u32>>,
    /// All scanned directories, sorted by inode number.
    pub directories: Vec<ScannedDirectory<'a, S>>,
    /// The queue of directories for which an entry has been found, but whose own entries have not
    /// been read yet, as indexes in `directories`.
    reached: VecDeque<usize>,
    /// The index in `directories` of the directory from which the current breadth-first traversal
    /// started: first the root, then each directory that no earlier traversal reached. All
    /// directories before it have been listed.
    top: usize,
}

/// Bit sets for the 64 inodes that start at number `64 * index`, with one bit for each inode.
#[derive(Default)]
struct InodeBits {
    index: u32,
    /// The inodes that the inode scan has read.
    read: u64,
    nameable: u64,
    directories: u64,
    referenced: u64,
}

pub(super) struct ScannedDirectory<'a, S> {
    pub inode: Inode<&'a S>,
    /// The first directory found with an entry for this one. The root is its own parent.
    pub parent: Option<u32>,
    /// The inode that the directory's `..` points to, if that is a valid target for an entry.
    pub stated_parent: Option<u32>,
    pub has_second_name: bool,
    is_listed: bool,
}

pub(super) struct ClassifiedEntry<'a> {
    pub name: &'a [u8],
    pub target: u32,
    pub verdict: EntryClass,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EntryClass {
    /// The first entry found for a directory, which should be its only one.
    Subdirectory,
    /// `.`, `..`, or a valid entry for anything but a directory.
    Valid,
    NotNameable,
    /// The entry points to a directory that already has an entry, or to one of its own ancestors.
    SecondName,
}

impl<'a, S: Source> Hierarchy<'a, S> {
    pub fn new(fs: &'a Filesystem<S>) -> Self {
        Self {
            fs,
            files: Vec::new(),
            last_found: 0,
            unreadable: Vec::new(),
            directories: Vec::new(),
            reached: VecDeque::new(),
            top: 0,
        }
    }

    #[inline]
    pub fn add(&mut self, inode: &Inode<&'a S>) {
        let number = inode.number();
        // A directory that was removed while open has size 0 and no entries to list, so it is not
        // treated as a directory.
        let is_directory =
            inode.kind() == FileKind::Directory && inode.size() > 0 && number >= ROOT_INODE;
        if self.files.last().is_none_or(|files| files.index != number / 64) {
            self.files.push(InodeBits { index: number / 64, ..InodeBits::default() });
        }
        if let Some(files) = self.files.last_mut() {
            let nameable = u64::from(self.fs.check_nameable(&inode.parsed).is_ok()) * bit(number);
            files.read |= bit(number);
            files.nameable |= nameable;
            files.directories |= u64::from(is_directory) * nameable;
        }
        if is_directory {
            self.directories.push(ScannedDirectory {
                inode: *inode,
                parent: (number == ROOT_INODE).then_some(number),
                stated_parent: None,
                has_second_name: false,
                is_listed: false,
            });
        }
    }

    /// Records a range of inodes that the scan could not read. Ranges must be added in order of
    /// their first inode.
    pub fn add_unreadable(&mut self, inodes: RangeInclusive<u32>) {
        match self.unreadable.last_mut() {
            Some(last) if inodes.start().saturating_sub(1) <= *last.end() => {
                *last = *last.start()..=*inodes.end().max(last.end());
            }
            _ => self.unreadable.push(inodes),
        }
    }

    /// Lists the next directory, calling `visit` with each entry or error. Returns the directory's
    /// inode, or `None` if all have been listed.
    pub fn list_next(
        &mut self,
        guard: &mut RepeatGuard,
        mut visit: impl FnMut(&Inode<&'a S>, Result<ClassifiedEntry<'_>, Error<S::Error>>),
    ) -> Option<Inode<&'a S>> {
        let at = self.reached.pop_front().or_else(|| {
            self.top += self.directories[self.top..].iter().position(|next| !next.is_listed)?;
            Some(self.top)
        })?;
        self.directories[at].is_listed = true;
        let inode = self.directories[at].inode;
        inode.list(guard, |entry| {
            let classified = entry.map(|(name, link)| ClassifiedEntry {
                name,
                target: link.inode,
                verdict: self.classify(at, name, link.inode),
            });
            visit(&inode, classified);
        });
        Some(inode)
    }

    /// Returns the inodes, other than directories, that no listed directory entry points to.
    pub fn unreferenced_files(&self) -> impl Iterator<Item = u32> {
        let unreferenced =
            |files: &InodeBits| files.nameable & !files.directories & !files.referenced;
        self.files.iter().filter(move |files| unreferenced(files) != 0).flat_map(move |files| {
            (0..64)
                .filter(move |&at| unreferenced(files) & bit(at) != 0)
                .map(|at| files.index * 64 + at)
        })
    }

    /// Classifies the entry `name` of `directories[parent]`, which points to inode `target`. Also
    /// marks `target` as referenced and, if it is a newly found subdirectory, queues it for
    /// listing.
    #[inline]
    fn classify(&mut self, parent: usize, name: &[u8], target: u32) -> EntryClass {
        let mut is_directory = false;
        if let Some(files) = self.find(target / 64).filter(|at| at.read & bit(target) != 0) {
            if files.nameable & bit(target) == 0 {
                return EntryClass::NotNameable;
            }
            files.referenced |= bit(target);
            is_directory = files.directories & bit(target) != 0;
        } else {
            let at = self.unreadable.partition_point(|inodes| *inodes.end() < target);
            if !self.unreadable.get(at).is_some_and(|inodes| inodes.contains(&target)) {
                return EntryClass::NotNameable;
            }
        }
        if name == b".." {
            self.directories[parent].stated_parent = Some(target);
        }
        if !is_directory || is_dots(name) {
            return EntryClass::Valid;
        }
        let at = self.directories.partition_point(|other| other.inode.number() < target);
        let parent_number = self.directories[parent].inode.number();
        let directory = &mut self.directories[at];
        if directory.parent.is_some() || at == self.top {
            directory.has_second_name = true;
            return EntryClass::SecondName;
        }
        directory.parent = Some(parent_number);
        self.reached.extend((!directory.is_listed).then_some(at));
        EntryClass::Subdirectory
    }

    /// Finds the bit sets for inodes `64 * index` to `64 * index + 63`. The files of one directory
    /// mostly have consecutive numbers, so a guess based on the last lookup usually avoids the
    /// binary search.
    #[inline]
    fn find(&mut self, index: u32) -> Option<&mut InodeBits> {
        let distance = index.wrapping_sub(self.files.get(self.last_found)?.index) as i32;
        let guess = self.last_found.wrapping_add_signed(distance as isize);
        self.last_found = match self.files.get(guess) {
            Some(files) if files.index == index => guess,
            _ => self.files.binary_search_by_key(&index, |files| files.index).ok()?,
        };
        self.files.get_mut(self.last_found)
    }
}

const fn bit(inode: u32) -> u64 {
    1 << (inode % 64)
}
