//! The results of a search for deleted files, and the code that reads a candidate's data.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use super::evidence::{DataLocation, Evidence, FileEvidence};
use super::verdict::{Conflict, Verdict};
use crate::debug::debug_fields;
use crate::error::{Damage, Error, Fault, Structure, Unsupported};
use crate::file::{fill_from_parts, fill_from_runs, within_size};
use crate::journal::Replayed;
use crate::run::Run;
use crate::source::Source;

/// The result of a [`Search`](super::Search). `E` is the error of the [`Source`].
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

    /// The errors that made the search skip part of the filesystem, such as a corrupt journal or
    /// bitmap, an external journal that was not supplied, a truncated image, or a node that too
    /// many files share. Only the first 100 are kept.
    #[must_use]
    pub fn errors(&self) -> &[Error<E>] {
        &self.gaps
    }
}

/// A deleted file that may be recoverable: no live inode points to its blocks. Unlike a
/// [`Tree`](crate::Tree), **it is not verified**: its block map may be out of date, and its blocks
/// may hold another file's data.
///
/// Its [`verdict`](Self::verdict) says how far to trust it. The [module](super) has an example.
#[derive(Clone)]
pub struct Candidate {
    pub(super) file: Box<FileEvidence>,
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
    extents: candidate.file.map.extents.len(),
    lost_ranges: candidate.lost_ranges()
});

impl Candidate {
    /// How far the file's recovered data can be trusted.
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

    /// The kind of evidence from which the file's block map was rebuilt.
    #[must_use]
    pub const fn evidence(&self) -> Evidence {
        self.file.evidence
    }

    /// The inode number that the file had. For a carved file, it is known only if the checksums of
    /// its nodes match an inode that survives in an inode table or in the journal.
    #[must_use]
    pub fn inode(&self) -> Option<u32> {
        self.file.identity.map(|identity| identity.number)
    }

    /// The `i_generation` of the file's [`inode`](Self::inode).
    #[must_use]
    pub fn generation(&self) -> Option<u32> {
        self.file.identity.map(|identity| identity.generation)
    }

    /// The file's size in bytes, if a copy of the inode still records it. Linux zeroes `i_size` on
    /// deletion.
    #[must_use]
    pub const fn size(&self) -> Option<u64> {
        self.file.size
    }

    /// The last name that the journal shows for the file, without its directory. Escape it before
    /// you print it.
    #[must_use]
    pub fn name(&self) -> Option<&[u8]> {
        self.file.name.as_ref().map(|name| &*name.bytes)
    }

    /// The file's [`name`](Self::name), preceded by as many of its parent directories as are known.
    /// A directory that still exists has its current path, and a deleted one has the last path that
    /// the journal shows.
    ///
    /// The path starts with `/` if it reaches the root. If it stops at a directory whose name is
    /// unknown, or grows past 4,096 bytes, it starts with that directory's inode number, as in
    /// `<12>/cover.jpg`. If even the file's own directory is unknown, the path is the name alone.
    /// Escape it before you print it.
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
        let name = self.file.name.as_ref()?;
        Some([name.directory.as_ref().map_or(&[][..], |path| path), &name.bytes].concat())
    }

    /// Whether the block map is proven complete, as of the file's last change that reached the
    /// disk. Otherwise the file may have been longer or shorter than its runs say.
    #[must_use]
    #[doc(alias = "is_complete")]
    pub fn is_whole(&self) -> bool {
        self.file.is_whole()
    }

    /// Whether the file seems never to have been deleted: its inode is destroyed, but all its blocks
    /// are marked in use, and no live file has them.
    #[must_use]
    pub const fn is_still_allocated(&self) -> bool {
        self.is_still_allocated
    }

    /// Whether the data was stored in the inode (`inline_data`), so that the file has bytes but no
    /// runs.
    #[must_use]
    pub const fn is_inline(&self) -> bool {
        matches!(self.file.contents, DataLocation::Inline(_))
    }

    /// The ranges of logical blocks whose mapping is unknown because their tree nodes are gone, in
    /// order. Any of these blocks may have been a hole. A range that ends at 2<sup>32</sup> means
    /// the rest of the file.
    #[must_use]
    pub fn lost_ranges(&self) -> &[Range<u64>] {
        &self.file.map.lost
    }

    /// The file's data blocks that another owner has used since, or that could not be checked for
    /// reuse, sorted by first physical block. Each block is listed with one claimant.
    /// [Superseded](Self::superseded) blocks have no conflict, since they are read from the
    /// journal. Blocks of unwritten extents are listed, but do not affect the verdict.
    #[must_use]
    pub fn conflicts(&self) -> &[Conflict] {
        &self.conflicts
    }

    /// The physical blocks whose newest data is in the journal, as under `data=journal`. The image
    /// may hold other bytes at these blocks, so [`read_at`](Self::read_at) reads them from the
    /// journal.
    #[must_use]
    #[doc(alias = "journalled")]
    pub fn superseded(&self) -> &[Range<u64>] {
        &self.file.superseded().0
    }

    /// The file's extents and holes in logical order, up to its size or the end of its last extent,
    /// whichever is later. The [lost ranges](Self::lost_ranges) are left out.
    pub fn runs(&self) -> impl Iterator<Item = Run> {
        let in_blocks = if self.is_inline() { 0 } else { self.byte_count() };
        let end = self.file.map.end().max(self.file.geometry.blocks_for(in_blocks));
        let mut next = 0;
        core::iter::from_fn(move || {
            while next < end {
                match self.file.map.lookup(next as u32) {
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

    /// The number of bytes that can be [read](Self::read_at): the file's size or, if that is
    /// unknown, the offset at which its last extent ends.
    #[must_use]
    pub fn byte_count(&self) -> u64 {
        self.file.size.unwrap_or_else(|| self.file.geometry.offset_of(self.file.map.end()))
    }

    /// Fills `buffer` from byte `offset` of the file, and returns the number of bytes read, which
    /// is short only at the end of the file. `source` must be the source that was searched. Holes
    /// and unwritten extents read as zeros. Blocks with a conflict return whatever they now hold.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the read overlaps a lost range, [`Unsupported::Encrypted`] if the file
    /// is encrypted, or the error of a failed read.
    pub fn read_at<S: Source>(
        &self,
        source: &S,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<usize, Error<S::Error>> {
        let buffer = within_size(buffer, offset, self.byte_count());
        match &self.file.contents {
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
            self.file.map.lookup(block).map_err(|lost| {
                let fault = Fault::Missing { what: "the node that mapped these blocks" };
                let damage = Damage::new(Structure::Root, 0, fault);
                damage.in_inode(self.inode().unwrap_or(0)).losing(lost).into()
            })
        };
        fill_from_runs(source, lookup, self.file.geometry, offset, buffer, &mut 0)
    }
}
