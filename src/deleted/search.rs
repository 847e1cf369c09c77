//! The entry point of recovery: gathers the evidence, then classifies each file.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::candidate::{Candidate, Found};
use super::classify::classify;
use super::filling::Filling;
use super::gaps::{Gaps, MOST_ERRORS};
use super::gather::{self, Gatherer, Progress};
use super::holders::Holders;
use super::verdict::Verdict;
use crate::debug::debug_fields;
use crate::error::{Damage, Error};
use crate::fs::Filesystem;
use crate::geometry::Geometry;
use crate::journal::Log;
use crate::source::Source;

/// A search for deleted files. `J` is the source of an external journal.
///
/// The [module](super) has an example.
#[doc(alias("undelete", "lsdel"))]
#[must_use = "nothing is searched until `run` is called"]
pub struct Search<'a, S, J = S> {
    target: Target<'a, S>,
    external: Option<&'a J>,
    carves: bool,
    skips_unreadable: bool,
    progress: Box<dyn FnMut(u64) + Send + Sync + 'a>,
}

enum Target<'a, S> {
    Filesystem(&'a Filesystem<S>),
    Bare(&'a S, Geometry),
}

debug_fields!(Search<'a, S, J>, |search| { carves: search.carves });

impl<'a, S: Source> Search<'a, S> {
    /// Prepares to search the journal and the inode tables of `fs`. Reads nothing.
    ///
    /// Open `fs` with [`journal::open`](crate::journal::open). If the journal is not replayed,
    /// files whose inodes have not yet been checkpointed are mistaken for deleted ones.
    pub fn new(fs: &'a Filesystem<S>) -> Self {
        Self::of(Target::Filesystem(fs))
    }

    /// Prepares to [carve](Self::carving) a filesystem that has no superblock left, and that starts
    /// at byte 0 of `source`. Live files cannot then be told from deleted ones, so all are
    /// candidates.
    ///
    /// ```
    /// use ext4_extents::{Geometry, deleted::Search};
    ///
    /// let mut image = std::fs::read("examples/demo.img")?;
    /// image[..3 << 10].fill(0); // the superblock and the descriptors
    /// let geometry = Geometry::new(1024, 1 << 48)?; // The block count need not be known.
    /// let found = Search::without_superblock(&&image[..], geometry).run()?;
    /// assert_eq!(found.candidates()[0].runs().count(), 699);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn without_superblock(source: &'a S, geometry: Geometry) -> Self {
        Self::of(Target::Bare(source, geometry)).carving()
    }

    fn of(target: Target<'a, S>) -> Self {
        Self {
            target,
            external: None,
            carves: false,
            skips_unreadable: false,
            progress: Box::new(|_| ()),
        }
    }

    /// Supplies the device of an external journal.
    pub fn with_external_journal<J: Source<Error = S::Error>>(
        self,
        device: &'a J,
    ) -> Search<'a, S, J> {
        let Self { target, carves, skips_unreadable, progress, .. } = self;
        Search { target, external: Some(device), carves, skips_unreadable, progress }
    }
}

impl<'a, S: Source, J: Source<Error = S::Error>> Search<'a, S, J> {
    /// Makes the search also scan the whole device for extent nodes. This finds files whose inodes
    /// were reused or wiped.
    pub fn carving(self) -> Self {
        Self { carves: true, ..self }
    }

    /// Makes the search continue past sectors that the source cannot read. Each is treated like a
    /// corrupt sector, and is listed among the [errors](Found::errors).
    ///
    /// ```
    /// use ext4_extents::{BadSectors, Filesystem, deleted::Search};
    ///
    /// let image = std::fs::read("examples/demo.img")?;
    /// let fs = Filesystem::open(BadSectors::new(&image[..], [400 << 10..402 << 10]))?;
    /// assert!(Search::new(&fs).carving().run().is_err());
    /// assert_eq!(Search::new(&fs).carving().skipping_unreadable().run()?.errors().len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn skipping_unreadable(self) -> Self {
        Self { skips_unreadable: true, ..self }
    }

    /// Calls `progress` while carving, with the number of blocks that have been read.
    pub fn with_progress(self, progress: impl FnMut(u64) + Send + Sync + 'a) -> Self {
        Self { progress: Box::new(progress), ..self }
    }

    /// Runs the search. Corruption does not stop it, but is listed in [`Found::errors`].
    ///
    /// # Errors
    ///
    /// [`Error::Source`], if a read fails, unless the search
    /// [skips what is unreadable](Self::skipping_unreadable).
    pub fn run(mut self) -> Result<Found<S::Error>, Error<S::Error>> {
        let (mut gaps, progress) = (Gaps(Vec::new()), &mut *self.progress as Progress<'_>);
        let (source, geometry) = match self.target {
            Target::Filesystem(fs) => (&fs.source, fs.geometry()),
            Target::Bare(source, geometry) => (source, geometry),
        };
        let source = &Filling::new(source, self.skips_unreadable);
        let external = self.external.map(|device| Filling::new(device, self.skips_unreadable));
        let mut candidates = match self.target {
            Target::Filesystem(&Filesystem { superblock, .. }) => {
                let fs = &Filesystem { source, superblock };
                let log = gaps.note(Log::find(fs, external.as_ref()))?.flatten();
                let progress = self.carves.then_some(progress);
                match &external {
                    Some(device) => search(fs, log.as_ref(), device, progress, &mut gaps)?,
                    None => search(fs, log.as_ref(), &fs.source, progress, &mut gaps)?,
                }
            }
            Target::Bare(..) => {
                let files = gather::without_superblock(source, geometry, progress, &mut gaps)?;
                classify(files, &Holders::<S::Error>::unknown())
            }
        };
        let mut errors = external.iter().flat_map(Filling::take_errors).collect::<Vec<_>>();
        // Journalled data blocks of an external journal are copied into the candidate. If a read of
        // that journal failed, the copy may hold filler bytes, so the file is not `Intact`.
        for candidate in candidates.iter_mut().filter(|_| !errors.is_empty()) {
            if candidate.verdict == Verdict::Intact && !candidate.superseded().is_empty() {
                candidate.verdict = Verdict::Unjudged;
            }
        }
        errors.extend(source.take_errors());
        // Drop damage reports for unreadable blocks. They describe the filler bytes that `Filling`
        // returned, not the disk, and the read error is already listed.
        let is_filler = |block| source.has_failed(geometry.offset_of(block), geometry.offset_of(1));
        gaps.0.retain(|gap| !gap.damage().and_then(Damage::block).is_some_and(is_filler));
        errors.append(&mut gaps.0);
        errors.truncate(MOST_ERRORS);
        Ok(Found { candidates, gaps: errors })
    }
}

fn search<S: Source, J: Source<Error = S::Error>>(
    fs: &Filesystem<S>,
    log: Option<&Log>,
    journal_device: &J,
    progress: Option<Progress<'_>>,
    gaps: &mut Gaps<S::Error>,
) -> Result<Vec<Candidate>, Error<S::Error>> {
    let gatherer = Gatherer::new(fs, log, journal_device, gaps)?;
    let files = gatherer.gather(progress, gaps)?;
    let history = gatherer.into_history();
    let blocks = files.iter().flat_map(|file| file.map.blocks()).collect();
    let holders = Holders::of(&blocks, fs, history.as_ref(), gaps)?;
    drop(blocks);
    Ok(classify(files, &holders))
}
