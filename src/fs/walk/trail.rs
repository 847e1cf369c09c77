//! The state of a walk, which the blocking and the async walk share.

use alloc::boxed::Box;
use alloc::collections::{BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::ops::Range;

use super::{DirWalkEntry, DirWalkError, SharedPath, edit};
use crate::dir::{Link, is_dots};
use crate::error::{Error, RequestError, Unsupported};
use crate::fs::Filesystem;
use crate::inode::raw::InodeFlags;
use crate::inode::{FileKind, Inode, ParsedInode};
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;
use crate::volume::{Group, ROOT_INODE};

/// Where a walk is, apart from its source.
pub(crate) struct Trail<E> {
    /// The directory that was yielded last, which is listed when the walk goes on.
    pub unlisted: Option<ParsedInode>,
    /// The directories that are being walked, outermost first.
    pub(super) open: Vec<Listing<E>>,
    /// The path of the last item.
    path: SharedPath,
    entered: BTreeSet<u32>,
    /// Directories that share their blocks would multiply the names in a small image.
    pub repeats: RepeatGuard,
    last_group: Option<Group>,
}

/// The entries of one directory that are still to be visited. A directory is listed all at once,
/// so that no buffer of the source is held for each level.
pub(crate) struct Listing<E> {
    directory: ParsedInode,
    /// The length of the directory's own path.
    path_len: usize,
    names: Vec<u8>,
    entries: VecDeque<Result<Listed, Box<Error<E>>>>,
}

/// The place of a name in its listing's `names`, and what it stands for.
type Listed = (Range<usize>, Link);

impl<E> Listing<E> {
    pub fn new(directory: ParsedInode) -> Result<Self, Unsupported> {
        if directory.flags.has(InodeFlags::ENCRYPTED) {
            return Err(Unsupported::Encrypted { inode: directory.number });
        }
        Ok(Self { directory, path_len: 0, names: Vec::new(), entries: VecDeque::new() })
    }

    pub fn add(&mut self, entry: Result<(&[u8], Link), Error<E>>) {
        match entry {
            Ok((name, _)) if is_dots(name) => {}
            Ok((name, link)) => {
                self.entries.push_back(Ok((self.names.len()..self.names.len() + name.len(), link)));
                self.names.extend(name);
            }
            Err(error) => self.entries.push_back(Err(error.into())),
        }
    }
}

impl<E> Trail<E> {
    pub fn new(top: ParsedInode) -> Result<Self, RequestError> {
        if top.kind != FileKind::Directory {
            return Err(RequestError::NotADirectory { inode: top.number });
        }
        Ok(Self {
            unlisted: Some(top),
            open: Vec::new(),
            path: SharedPath::default(),
            entered: BTreeSet::from([ROOT_INODE, top.number]),
            repeats: RepeatGuard::for_many_files(top.geometry),
            last_group: None,
        })
    }

    /// The top is no item, so it cannot be skipped.
    pub fn skip_subtree(&mut self) {
        self.unlisted.take_if(|_| !self.open.is_empty());
    }

    pub fn enter(&mut self, listing: Listing<E>) {
        self.unlisted = None;
        self.open.push(Listing { path_len: self.path.len(), ..listing });
    }

    /// The inodes that come next in the present directory, or 0 for an error.
    pub fn upcoming(&mut self) -> impl Iterator<Item = u32> {
        while self.open.pop_if(|listing| listing.entries.is_empty()).is_some() {}
        let entries = self.open.last().into_iter().flat_map(|listing| &listing.entries);
        entries.map(|entry| entry.as_ref().map_or(0, |(_, link)| link.inode))
    }

    /// Moves on to the next entry, and gives its inode.
    pub fn step<S: Source<Error = E>>(
        &mut self,
        fs: &Filesystem<S>,
    ) -> Option<Result<Inode<()>, Error<E>>> {
        if let Some(parsed) = self.unlisted.take() {
            let mut listing = match Listing::new(parsed) {
                Ok(listing) => listing,
                Err(refusal) => return Some(Err(refusal.into())),
            };
            Inode::new(&fs.source, parsed).list(&mut self.repeats, |entry| listing.add(entry));
            self.enter(listing);
        }
        self.visit_next(fs, |error| error)
    }

    /// As [`step`](Self::step), once the last directory has been entered.
    pub fn visit_next<S: Source>(
        &mut self,
        fs: &Filesystem<S>,
        convert: impl FnOnce(Error<E>) -> Error<S::Error>,
    ) -> Option<Result<Inode<()>, Error<S::Error>>> {
        self.upcoming().next()?;
        let (listing, path) = (self.open.last_mut()?, edit(&mut self.path));
        path.truncate(listing.path_len);
        let (name, link) = match listing.entries.pop_front()? {
            Ok(entry) => entry,
            Err(error) => return Some(Err(convert(*error))),
        };
        path.extend((!path.is_empty()).then_some(b'/'));
        path.extend(&listing.names[name]);
        let is_entered = &mut |child| !self.entered.insert(child);
        let inode = fs.named_inode(link, &listing.directory, &mut self.last_group, is_entered);
        if let Ok(Inode { parsed, .. }) = &inode
            && parsed.kind == FileKind::Directory
        {
            self.unlisted = Some(*parsed);
        }
        Some(inode.map(|inode| inode.with_source(())))
    }

    /// Adds the present path to the outcome of a step.
    pub fn item<S, F>(
        &self,
        outcome: Result<Inode<()>, Error<F>>,
        source: S,
    ) -> Result<DirWalkEntry<S>, DirWalkError<F>> {
        match outcome {
            Ok(inode) => Ok(DirWalkEntry {
                path: self.path.clone(),
                depth: self.open.len(),
                inode: inode.with_source(source),
            }),
            Err(cause) => Err(DirWalkError { path: self.path.to_vec(), cause }),
        }
    }
}
