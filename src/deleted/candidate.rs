//! A file that may be recoverable: all that is known of it, and reading its bytes.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use super::lead::{DataLocation, Evidence, Lead};
use super::verdict::{Conflict, Verdict};
use crate::debug::debug_fields;
use crate::error::{Damage, Error, Fault, Structure, Unsupported};
use crate::file::{fill_from_parts, fill_from_runs, within_size};
use crate::journal::Replayed;
use crate::run::Run;
use crate::source::Source;

/// The result of a [`Search`](super::Search). `E` is the error of the [`Source`](crate::Source).
#[derive(Clone, Debug)]
pub struct Found<E> {
    pub(super) candidates: Vec<Candidate>,
    pub(super) gaps: Vec<Error<E>>,
}

impl<E> Found<E> {
    /// The candidates, in order of their [`Evidence`] and then of their inode numbers.
    #[must_use]
    pub fn candidates(&self) -> &[Candidate] {
        &self.candidates
    }

    /// What kept the search from a part of the filesystem, such as a damaged journal or bitmap, an
    /// external journal that was not given, the image's early end, or a node that too many files
    /// share. At most the first 100 are kept.
    #[must_use]
    pub fn errors(&self) -> &[Error<E>] {
        &self.gaps
    }
}

/// A file that no live inode points at. Unlike a [`Tree`](crate::Tree), **it is not verified**: its
/// map may be out of date, and its blocks may hold another file's bytes.
///
/// Its [`verdict`](Self::verdict) says how far to trust it. The [module](super) has an example.
#[derive(Clone)]
pub struct Candidate {
    pub(super) lead: Box<Lead>,
    pub(super) verdict: Verdict,
    pub(super) conflicts: Box<[Conflict]>,
    pub(super) is_still_allocated: bool,
}

debug_fields!(Candidate, |candidate| {
    verdict: candidate.verdict(),
    evidence: candidate.evidence(),
    inode: candidate.inode(),
    generation: candidate.generation(),
    size: candidate.size(),
    extents: candidate.lead.map.extents.len(),
    lost_ranges: candidate.lost_ranges()
});

impl Candidate {
    /// How far its bytes can be trusted.
    ///
    /// ```
    /// use ext4_extents::deleted::{Search, Verdict};
    ///
    /// # let mut image = std::fs::read("examples/demo.img")?;
    /// # image[35 << 10..39 << 10].fill(0);
    /// # let fs = ext4_extents::journal::open(&image[..])?;
    /// let mut candidates = Search::new(&fs).carving().run()?.candidates().to_vec();
    /// candidates.sort_by_key(|candidate| candidate.verdict());
    /// // Nothing proves that a carved map is whole.
    /// assert_eq!(candidates[0].verdict(), Verdict::Unjudged);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub const fn verdict(&self) -> Verdict {
        self.verdict
    }

    /// Where the map comes from.
    #[must_use]
    pub const fn evidence(&self) -> Evidence {
        self.lead.evidence
    }

    /// The inode number that the file had. A carved file has one if its checksums match an inode
    /// that is left in a table or in the journal.
    #[must_use]
    pub fn inode(&self) -> Option<u32> {
        self.lead.identity.map(|identity| identity.number)
    }

    /// That inode's generation.
    #[must_use]
    pub fn generation(&self) -> Option<u32> {
        self.lead.identity.map(|identity| identity.generation)
    }

    /// The size in bytes, if a copy of the inode still states it. Linux erases it on deletion.
    #[must_use]
    pub const fn size(&self) -> Option<u64> {
        self.lead.size
    }

    /// The last name that the journal shows for the file, without its directory. Escape it before
    /// you print it.
    #[must_use]
    pub fn name(&self) -> Option<&[u8]> {
        self.lead.name.as_ref().map(|name| &*name.bytes)
    }

    /// That [`name`](Self::name) with the directories above it, as far as the evidence goes. A directory
    /// that still exists has its present path, and a deleted one the last that the journal shows.
    ///
    /// The path starts with `/` if it leads up to the root. If it leads up to a directory whose name is not
    /// known, or grows past 4,096 bytes, it starts with that directory's inode number, as in
    /// `<12>/cover.jpg`. If not even the file's own directory is known, it is the name alone. Escape it
    /// before you print it.
    ///
    /// Directories are told apart by `i_generation`. Tools such as `debugfs` always set that to 0, so a
    /// directory that they made may be taken for the deleted one whose inode number it reuses.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::journal::open(&image[..])?;
    /// let found = ext4_extents::deleted::Search::new(&fs).run()?;
    /// for path in found.candidates().iter().filter_map(|candidate| candidate.path()) {
    ///     println!("{}", path.escape_ascii());
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn path(&self) -> Option<Vec<u8>> {
        let name = self.lead.name.as_ref()?;
        Some([name.directory.as_ref().map_or(&[][..], |path| path), &name.bytes].concat())
    }

    /// Whether the map is proven to be the file's whole map, as of its last change that reached the
    /// disk. Otherwise the file may have been longer or shorter than its runs say.
    #[must_use]
    pub fn is_whole(&self) -> bool {
        self.lead.is_whole()
    }

    /// Whether the file seems never to have been deleted: its inode is destroyed, but all its blocks
    /// are marked in use, and no live file has them.
    #[must_use]
    pub const fn is_still_allocated(&self) -> bool {
        self.is_still_allocated
    }

    /// Whether the data lay in the inode, so that the file has bytes but no runs.
    #[must_use]
    pub const fn is_inline(&self) -> bool {
        matches!(self.lead.contents, DataLocation::Inline(_))
    }

    /// The logical blocks of which nothing is known, in order, because the nodes that mapped them
    /// are gone. Any of them may have been a hole. A range that ends at 2<sup>32</sup> means the
    /// rest of the file.
    #[must_use]
    pub fn lost_ranges(&self) -> &[Range<u64>] {
        &self.lead.map.lost
    }

    /// The physical blocks of its data that someone else has had since, or that could not be
    /// checked, in order of their first block. Each block names one claimant. Those that are
    /// [superseded](Self::superseded) have no conflict, since they are not read in place. Those
    /// of unwritten extents are listed, but do not bear on the verdict.
    #[must_use]
    pub fn conflicts(&self) -> &[Conflict] {
        &self.conflicts
    }

    /// The physical blocks whose newest data is in the journal, as under `data=journal`. The image
    /// may hold other bytes there. [`read_at`](Self::read_at) gives the journal's.
    #[must_use]
    pub fn superseded(&self) -> &[Range<u64>] {
        &self.lead.superseded().0
    }

    /// The extents and holes in logical order, up to the size or the last extent, whichever is
    /// later. They leave out the [lost ranges](Self::lost_ranges).
    pub fn runs(&self) -> impl Iterator<Item = Run> {
        let in_blocks = if self.is_inline() { 0 } else { self.byte_count() };
        let end = self.lead.map.end().max(self.lead.geometry.blocks_for(in_blocks));
        let mut next = 0;
        core::iter::from_fn(move || {
            while next < end {
                match self.lead.map.lookup(next as u32) {
                    Ok(run) => {
                        next = run.end();
                        return Some(run.clipped(end));
                    }
                    Err(lost) => next = lost.end,
                }
            }
            None
        })
    }

    /// The number of bytes to [read](Self::read_at): the size, or without one, up to the end of the
    /// last extent.
    #[must_use]
    pub fn byte_count(&self) -> u64 {
        self.lead.size.unwrap_or_else(|| self.lead.geometry.offset_of(self.lead.map.end()))
    }

    /// Fills `buffer` from byte `offset` of the file, and returns the number of bytes: all, unless
    /// the file ends. `source` is the one that was searched. Holes and unwritten extents read as
    /// zeros; blocks with a conflict give whatever they now hold.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the bytes reach into a lost range, and [`Unsupported::Encrypted`]; or
    /// if they cannot be read.
    pub fn read_at<S: Source>(
        &self,
        source: &S,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<usize, Error<S::Error>> {
        let buffer = within_size(buffer, offset, self.byte_count());
        match &self.lead.contents {
            DataLocation::InPlace => self.read_runs(source, offset, buffer)?,
            DataLocation::Journalled(journalled) => {
                self.read_runs(&Replayed::new(source, None, journalled.0.clone()), offset, buffer)?;
            }
            DataLocation::Inline(bytes) => fill_from_parts([bytes, &[]], offset, buffer),
            DataLocation::Encrypted => {
                return Err(Unsupported::Encrypted { inode: self.inode().unwrap_or(0) }.into());
            }
        }
        Ok(buffer.len())
    }

    fn read_runs<S: Source>(
        &self,
        source: &S,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<(), Error<S::Error>> {
        let lookup = |block, _| {
            self.lead.map.lookup(block).map_err(|lost| {
                let fault = Fault::Missing { what: "the node that mapped these blocks" };
                let damage = Damage::new(Structure::Root, 0, fault);
                damage.in_inode(self.inode().unwrap_or(0)).losing(lost).into()
            })
        };
        fill_from_runs(source, lookup, self.lead.geometry, offset, buffer, &mut 0)
    }
}
