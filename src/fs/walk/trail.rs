//! The state of a directory walk, shared by the blocking and async implementations.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use super::prefetch::PrefetchedInodes;
use super::{DirWalkEntry, DirWalkError, Listing, SharedPath, edit};
use crate::error::{Error, Fault, RequestError, Structure};
use crate::fs::Filesystem;
use crate::inode::{FileKind, Inode, ParsedInode};
use crate::repeat_guard::RepeatGuard;
use crate::source::{Prefetch, Source};
use crate::volume::{Group, ROOT_INODE};

/// The minimum number of entries that a directory must have left for its inodes to be prefetched in disk
/// order. With fewer, their inode table blocks all fit in a small cache, so the order of reading does
/// not matter.
const FEWEST_PREFETCHED: usize = 1024;
/// The limit on prefetched inode bytes, over all directories that a walk has open. [`PrefetchedInodes`]
/// compresses the inodes, so the actual memory use is about a third of this.
const PREFETCH_LIMIT: usize = 256 << 20;

/// The position and state of a directory walk, independent of its source.
pub(crate) struct Trail<E> {
    /// The directory whose entries the next step must read before it continues: the starting directory,
    /// or the one that was just yielded. Listing is deferred so that `skip_subtree` can cancel it.
    pub unlisted: Option<ParsedInode>,
    /// The directories that are being walked, outermost first.
    pub(super) open: Vec<Listing<E>>,
    /// The path of the last item.
    path: SharedPath,
    entered: BTreeSet<u32>,
    /// Detects directories that share blocks, with which a small crafted image could yield a huge number
    /// of entries.
    pub repeats: RepeatGuard,
    last_group: Option<Group>,
    pub(super) is_in_inode_order: bool,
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
            is_in_inode_order: false,
        })
    }

    /// Skips the directory that was yielded last. The starting directory is never yielded, so it cannot
    /// be skipped.
    pub fn skip_subtree(&mut self) {
        self.unlisted.take_if(|_| !self.open.is_empty());
    }

    pub fn enter(&mut self, mut listing: Listing<E>) {
        listing.mark_duplicates();
        if self.is_in_inode_order {
            listing.sort_by_inode();
        }
        (self.unlisted, listing.path_len) = (None, self.path.len());
        self.open.push(listing);
    }

    /// Closes finished directories, and returns the next entry's inode number, or 0 if that entry is an
    /// error. Returns `None` at the end of the walk.
    pub fn next_number(&mut self) -> Option<u32> {
        while self.open.pop_if(|listing| listing.entries.is_empty()).is_some() {}
        self.open.last()?.inode_numbers().next()
    }

    /// Reads the inodes of the upcoming entries in the current directory, without advancing the walk.
    pub fn peek<'a, S: Source>(
        &self,
        fs: &'a Filesystem<S>,
    ) -> impl Iterator<Item = Result<Inode<&'a S>, Error<S::Error>>> {
        self.open.last().into_iter().flat_map(move |listing| {
            listing.inode_numbers().enumerate().map(move |(ahead, number)| {
                let bytes = listing.prefetched.as_ref().and_then(|inodes| inodes.get(ahead));
                Inode::read(&fs.source, &fs.superblock, number, &mut None, bytes.as_deref())
            })
        })
    }

    /// Plans a prefetch of the upcoming inodes, if the current directory is large and has none
    /// prefetched.
    pub fn plan_prefetch<S: Source>(&self, fs: &Filesystem<S>) -> Option<PrefetchedInodes> {
        let (listing, outer) = self.open.split_last()?;
        if self.is_in_inode_order
            || listing.entries.len() < FEWEST_PREFETCHED
            || listing.prefetched.as_ref().is_some_and(|inodes| inodes.len() > 0)
        {
            return None;
        }
        let held = outer.iter().flat_map(|listing| &listing.prefetched).map(|it| it.memory());
        let count = PREFETCH_LIMIT.saturating_sub(held.sum()) / fs.superblock.inode_len;
        (count >= FEWEST_PREFETCHED)
            .then(|| PrefetchedInodes::plan(fs, listing.inode_numbers().take(count)))
    }

    /// Returns the current directory's prefetched inodes, after replacing them with `plan` if one is
    /// given.
    pub fn prefetch(&mut self, plan: Option<PrefetchedInodes>) -> Option<&mut PrefetchedInodes> {
        let prefetched = &mut self.open.last_mut()?.prefetched;
        if let Some(plan) = plan {
            *prefetched = Some(plan.into());
        }
        prefetched.as_deref_mut()
    }

    /// Advances to the next entry, and returns its inode.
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
        self.next_number()?;
        if let Some(plan) = self.plan_prefetch(fs) {
            let inodes = self.prefetch(Some(plan))?;
            while let Some(read) = inodes.pending_reads().pop_front() {
                inodes.load(&fs.source, read);
            }
        }
        self.visit_next(fs, |error| error)
    }

    /// Consumes the entry that [`next_number`](Self::next_number) found: updates the path, and reads and
    /// validates the entry's inode.
    pub fn visit_next<S: Source>(
        &mut self,
        fs: &Filesystem<S>,
        convert: impl FnOnce(Error<E>) -> Error<S::Error>,
    ) -> Option<Result<Inode<()>, Error<S::Error>>> {
        let (listing, path) = (self.open.last_mut()?, edit(&mut self.path));
        path.truncate(listing.path_len);
        let bytes = listing.prefetched.as_mut().and_then(|inodes| inodes.take_next());
        let entry = match listing.entries.pop_front()? {
            Ok(entry) => entry,
            Err(error) => return Some(Err(convert(*error))),
        };
        path.extend((!path.is_empty()).then_some(b'/'));
        path.extend(listing.name_of(&entry));
        let (link, directory) = (entry.link, &listing.directory);
        if entry.is_duplicate {
            let fault = Fault::DuplicateName { inode: link.inode };
            return Some(Err(directory.damage(Structure::Directory, link.block, fault).into()));
        }
        let is_entered = &mut |child| !self.entered.insert(child);
        let inode = fs.named_inode(
            link,
            directory.number,
            &mut self.last_group,
            bytes.as_deref(),
            is_entered,
        );
        if let Ok(Inode { parsed, .. }) = &inode
            && parsed.kind == FileKind::Directory
        {
            self.unlisted = Some(*parsed);
        }
        Some(inode.map(|inode| inode.with_source(())))
    }

    /// Builds the item that the walk yields, by adding the current path to an inode or an error.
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
