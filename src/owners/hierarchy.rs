//! Listing every directory once, from the root down, and then those that the root does not reach.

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

/// Show it every result of the scan of inodes, and then list the directories.
pub(super) struct Hierarchy<'a, S> {
    fs: &'a Filesystem<S>,
    /// The inodes that an entry may name, in order.
    files: Vec<InodeBits>,
    /// The index of those that were looked up last.
    last_named: usize,
    /// The ranges in which inodes may have been missed, in order. An entry for one that was not read is
    /// taken to be valid.
    unreadable: Vec<RangeInclusive<u32>>,
    /// In order of their numbers.
    pub directories: Vec<ScannedDirectory<'a, S>>,
    /// The indexes of the directories that have been reached, and wait to be listed.
    reached: VecDeque<usize>,
    /// The index of the directory from which those were reached. All before it have been listed.
    top: usize,
}

/// The 64 inodes from `64 * index` on, with a bit for each.
#[derive(Default)]
struct InodeBits {
    index: u32,
    /// Those that the scan has read.
    read: u64,
    nameable: u64,
    directories: u64,
    named: u64,
}

pub(super) struct ScannedDirectory<'a, S> {
    pub inode: Inode<&'a S>,
    /// The directory that has the first entry for it. The root is its own parent.
    pub parent: Option<u32>,
    /// What its `..` names, if that may be named at all.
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
    /// The one name of a directory.
    Subdirectory,
    /// `.`, `..`, or a name of anything but a directory.
    Sound,
    NotNameable,
    /// It names a directory that has a name already, or that lies above it.
    SecondName,
}

impl<'a, S: Source> Hierarchy<'a, S> {
    pub fn new(fs: &'a Filesystem<S>) -> Self {
        Self {
            fs,
            files: Vec::new(),
            last_named: 0,
            unreadable: Vec::new(),
            directories: Vec::new(),
            reached: VecDeque::new(),
            top: 0,
        }
    }

    #[inline]
    pub fn add(&mut self, inode: &Inode<&'a S>) {
        let number = inode.number();
        // Removing a directory that is still open sets its size to 0.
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

    /// `inodes` must not start before any that were given earlier.
    pub fn add_unreadable(&mut self, inodes: RangeInclusive<u32>) {
        match self.unreadable.last_mut() {
            Some(last) if inodes.start().saturating_sub(1) <= *last.end() => {
                *last = *last.start()..=*inodes.end().max(last.end());
            }
            _ => self.unreadable.push(inodes),
        }
    }

    /// Shows `visit` each entry and error of the next directory, and returns that, if one is left.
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
            let judged = entry.map(|(name, link)| ClassifiedEntry {
                name,
                target: link.inode,
                verdict: self.judge(at, name, link.inode),
            });
            visit(&inode, judged);
        });
        Some(inode)
    }

    /// The inodes, other than directories, that no entry has named.
    pub fn unnamed_files(&self) -> impl Iterator<Item = u32> {
        let unnamed = |files: &InodeBits| files.nameable & !files.directories & !files.named;
        self.files.iter().filter(move |files| unnamed(files) != 0).flat_map(move |files| {
            (0..64).filter(move |&at| unnamed(files) & bit(at) != 0).map(|at| files.index * 64 + at)
        })
    }

    /// Takes in an entry of the directory with the index `holder`.
    #[inline]
    fn judge(&mut self, holder: usize, name: &[u8], target: u32) -> EntryClass {
        let mut is_directory = false;
        if let Some(files) = self.find(target / 64).filter(|at| at.read & bit(target) != 0) {
            if files.nameable & bit(target) == 0 {
                return EntryClass::NotNameable;
            }
            files.named |= bit(target);
            is_directory = files.directories & bit(target) != 0;
        } else {
            let at = self.unreadable.partition_point(|inodes| *inodes.end() < target);
            if !self.unreadable.get(at).is_some_and(|inodes| inodes.contains(&target)) {
                return EntryClass::NotNameable;
            }
        }
        if name == b".." {
            self.directories[holder].stated_parent = Some(target);
        }
        if !is_directory || is_dots(name) {
            return EntryClass::Sound;
        }
        let at = self.directories.partition_point(|other| other.inode.number() < target);
        let holder = self.directories[holder].inode.number();
        let directory = &mut self.directories[at];
        if directory.parent.is_some() || at == self.top {
            directory.has_second_name = true;
            return EntryClass::SecondName;
        }
        directory.parent = Some(holder);
        self.reached.extend((!directory.is_listed).then_some(at));
        EntryClass::Subdirectory
    }

    /// The files of one directory mostly have consecutive numbers, so a guess spares the search.
    #[inline]
    fn find(&mut self, index: u32) -> Option<&mut InodeBits> {
        let distance = index.wrapping_sub(self.files.get(self.last_named)?.index) as i32;
        let guess = self.last_named.wrapping_add_signed(distance as isize);
        self.last_named = match self.files.get(guess) {
            Some(files) if files.index == index => guess,
            _ => self.files.binary_search_by_key(&index, |files| files.index).ok()?,
        };
        self.files.get_mut(self.last_named)
    }
}

const fn bit(inode: u32) -> u64 {
    1 << (inode % 64)
}
