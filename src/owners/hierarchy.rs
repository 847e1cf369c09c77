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
    /// The inodes that an entry may name, with those that could not be read, in order.
    nameable: Vec<RangeInclusive<u32>>,
    /// The nameable inodes around the last file that was named, none of them a directory. Most
    /// entries name one of these, which spares two searches and a tenth of the check's time.
    last_files: RangeInclusive<u32>,
    /// The directories' numbers, in order.
    numbers: Vec<u32>,
    pub directories: Vec<Directory<'a, S>>,
    /// The indexes of the directories that have been reached, and wait to be listed.
    reached: VecDeque<usize>,
    /// The index of the directory from which those were reached. All before it have been listed.
    top: usize,
    repeats: RepeatGuard,
}

pub(super) struct Directory<'a, S> {
    pub inode: Inode<&'a S>,
    /// The directory that has the first entry for it. The root is its own parent.
    pub parent: Option<u32>,
    /// What its `..` names, if that may be named at all.
    pub stated_parent: Option<u32>,
    pub has_second_name: bool,
    is_listed: bool,
}

pub(super) struct Entry<'a> {
    pub name: &'a [u8],
    pub target: u32,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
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
            nameable: Vec::new(),
            last_files: 0..=0,
            numbers: Vec::new(),
            directories: Vec::new(),
            reached: VecDeque::new(),
            top: 0,
            repeats: RepeatGuard::for_many_files(fs.geometry()),
        }
    }

    #[inline]
    pub fn add(&mut self, inode: &Inode<&'a S>) {
        let number = inode.number();
        if self.fs.check_nameable(&inode.parsed).is_ok() {
            self.allow_names(number..=number);
        }
        // Removing a directory that is still open sets its size to 0.
        if inode.kind() == FileKind::Directory && inode.size() > 0 && number >= ROOT_INODE {
            self.numbers.push(number);
            self.directories.push(Directory {
                inode: *inode,
                parent: (number == ROOT_INODE).then_some(number),
                stated_parent: None,
                has_second_name: false,
                is_listed: false,
            });
        }
    }

    /// `inodes` must not start before any that were given earlier.
    #[inline]
    pub fn allow_names(&mut self, inodes: RangeInclusive<u32>) {
        match self.nameable.last_mut() {
            Some(last) if inodes.start().saturating_sub(1) <= *last.end() => {
                *last = *last.start()..=*inodes.end().max(last.end());
            }
            _ => self.nameable.push(inodes),
        }
    }

    /// Shows `visit` each entry and error of the next directory, and returns that, if one is left.
    pub fn list_next(
        &mut self,
        mut visit: impl FnMut(&Inode<&'a S>, Result<Entry<'_>, Error<S::Error>>),
    ) -> Option<Inode<&'a S>> {
        let at = self.reached.pop_front().or_else(|| {
            self.top += self.directories[self.top..].iter().position(|next| !next.is_listed)?;
            Some(self.top)
        })?;
        self.directories[at].is_listed = true;
        let (inode, mut repeats) = (self.directories[at].inode, core::mem::take(&mut self.repeats));
        inode.list(&mut repeats, |entry| {
            let judged = entry.map(|(name, link)| Entry {
                name,
                target: link.inode,
                verdict: self.judge(at, name, link.inode),
            });
            visit(&inode, judged);
        });
        self.repeats = repeats;
        Some(inode)
    }

    /// Takes in an entry of the directory with the index `holder`.
    #[inline]
    fn judge(&mut self, holder: usize, name: &[u8], target: u32) -> Verdict {
        if self.last_files.contains(&target) && name != b".." {
            return Verdict::Sound;
        }
        let at = self.nameable.partition_point(|inodes| *inodes.end() < target);
        let Some(nameable) = self.nameable.get(at).filter(|inodes| inodes.contains(&target)) else {
            return Verdict::NotNameable;
        };
        if name == b".." {
            self.directories[holder].stated_parent = Some(target);
        }
        let at = match self.numbers.binary_search(&target) {
            Ok(at) if !is_dots(name) => at,
            Ok(_) => return Verdict::Sound,
            Err(next) => {
                let first = self.numbers[..next].last().map_or(0, |before| before + 1);
                let last = self.numbers.get(next).map_or(u32::MAX, |after| after - 1);
                self.last_files = first.max(*nameable.start())..=last.min(*nameable.end());
                return Verdict::Sound;
            }
        };
        let directory = &mut self.directories[at];
        if directory.parent.is_some() || at == self.top {
            directory.has_second_name = true;
            return Verdict::SecondName;
        }
        directory.parent = Some(self.numbers[holder]);
        self.reached.extend((!directory.is_listed).then_some(at));
        Verdict::Subdirectory
    }
}
