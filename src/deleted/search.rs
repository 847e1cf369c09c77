//! The search, from the best source to the worst.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::fmt;

use super::candidate::{Candidate, Contents, Identity};
use super::carve::{CarvedNode, Carver};
use super::carved::Carved;
use super::gaps::Gaps;
use super::life::Lives;
use super::map::joined;
use super::tables::{InodeTables, is_users_file};
use super::walk::Walks;
use super::{Found, clashes, old_inodes, slack};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::geometry::Geometry;
use crate::journal::Log;
use crate::source::Source;

/// A search for deleted files. `J` is the source of an external journal.
///
/// The [module](super) has an example.
#[must_use = "nothing is searched until `run` is called"]
pub struct Search<'a, S, J = S> {
    target: Target<'a, S>,
    external: Option<&'a J>,
    carves: bool,
    progress: Box<dyn FnMut(u64) + Send + Sync + 'a>,
}

enum Target<'a, S> {
    Filesystem(&'a Filesystem<S>),
    Bare(&'a S, Geometry),
}

impl<S, J> fmt::Debug for Search<'_, S, J> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Search").field("carves", &self.carves).finish_non_exhaustive()
    }
}

impl<'a, S: Source> Search<'a, S> {
    /// Prepares to search the journal and the inode tables of `fs`. Reads nothing.
    ///
    /// Open it with [`journal::open`](crate::journal::open). Without a replay, files that are newer
    /// than the tables pass for deleted ones.
    pub fn new(fs: &'a Filesystem<S>) -> Self {
        Self {
            target: Target::Filesystem(fs),
            external: None,
            carves: false,
            progress: Box::new(|_| ()),
        }
    }

    /// Prepares to carve a filesystem that has no superblock left, and that starts at byte 0 of
    /// `source`. Nothing then tells live files from deleted ones, so all are candidates.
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
        Self {
            target: Target::Bare(source, geometry),
            external: None,
            carves: true,
            progress: Box::new(|_| ()),
        }
    }

    /// Supplies the device of an external journal.
    pub fn with_external_journal<J: Source<Error = S::Error>>(
        self,
        device: &'a J,
    ) -> Search<'a, S, J> {
        let Self { target, carves, progress, .. } = self;
        Search { target, external: Some(device), carves, progress }
    }
}

impl<'a, S: Source, J: Source<Error = S::Error>> Search<'a, S, J> {
    /// Also reads the whole device for nodes. That finds files whose inodes were reused or wiped.
    pub fn carving(self) -> Self {
        Self { carves: true, ..self }
    }

    /// Calls `progress` while carving, with the number of blocks that have been read.
    pub fn with_progress(self, progress: impl FnMut(u64) + Send + Sync + 'a) -> Self {
        Self { progress: Box::new(progress), ..self }
    }

    /// Searches. Damage does not stop it: see [`Found::errors`].
    ///
    /// # Errors
    ///
    /// [`Error::Source`], if a read fails.
    pub fn run(mut self) -> Result<Found<S::Error>, Error<S::Error>> {
        let (mut gaps, mut candidates) = (Gaps(Vec::new()), Vec::new());
        match self.target {
            Target::Filesystem(fs) => candidates = self.search(fs, &mut gaps)?,
            Target::Bare(source, geometry) => {
                let carver = Carver { geometry, has_checksums: None, skipped: &[] };
                let nodes = carver.run(source, &mut gaps, &mut self.progress)?;
                let walks = &mut Walks::new(geometry, &mut gaps);
                Carved::new(nodes, None).merge_into(&mut candidates, geometry, source, walks)?;
            }
        }
        candidates.sort_by_cached_key(|found| {
            (
                found.evidence as u8,
                found.identity.is_none(),
                found.identity,
                found.map.nodes.first().copied(),
            )
        });
        clashes::among(&mut candidates);
        Ok(Found { candidates, gaps: gaps.0 })
    }

    fn search(
        &mut self,
        fs: &Filesystem<S>,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<Vec<Candidate>, Error<S::Error>> {
        let tables = InodeTables::locate(fs, gaps)?;
        let log = gaps.note(Log::find(fs, self.external))?.flatten();
        let from_journal = log.as_ref().map(|log| match self.external {
            Some(device) => old_inodes::search(fs, log, device, &tables, gaps),
            None => old_inodes::search(fs, log, &fs.source, &tables, gaps),
        });
        let (from_journal, lives) =
            gaps.note(from_journal.transpose())?.flatten().unwrap_or_default();
        let mut best: BTreeMap<_, _> =
            from_journal.into_iter().filter_map(|found| Some((found.identity?, found))).collect();

        let mut carved = Carved::new(self.carve(fs, log.as_ref(), gaps)?, fs.superblock.seed);
        lives.iter().for_each(|(&identity, life)| carved.identify(identity, life.is_users_file));
        // The journal's own tree is no deleted file, even if its inode is gone.
        for number in fs.superblock.required_inodes {
            carved.identify(Identity { number, generation: 0 }, false);
        }
        let mut remains = Vec::new();
        tables.scan(&fs.source, gaps, |slot, is_in_use| {
            let (identity, is_deleted_file) =
                (Identity::of(slot), !is_in_use && is_users_file(slot));
            if (is_deleted_file || carved.seed_of(identity).is_some())
                && let Ok(inode) = slot.verify()
            {
                carved.identify(identity, is_deleted_file);
                let is_known = best.get(&identity).is_some_and(Candidate::is_whole);
                if is_deleted_file && !is_known && slack::has_remains(&inode) {
                    remains.push((identity, inode));
                }
            }
        })?;
        let walks = &mut Walks::new(fs.geometry(), gaps);
        for (identity, inode) in remains {
            if let Some(found) = slack::recover(&inode, &fs.source, walks)?
                && best.get(&identity).is_none_or(|old| old.map.mapped() < found.map.mapped())
            {
                best.insert(identity, found);
            }
        }

        let mut candidates: Vec<_> = best.into_values().collect();
        carved.drop_known(&candidates);
        carved.drop_by_usage(fs)?;
        let walks = &mut Walks::new(fs.geometry(), gaps);
        carved.merge_into(&mut candidates, fs.geometry(), &fs.source, walks)?;
        clashes::with_live_files(fs, &mut candidates)?;
        give_names(&mut candidates, &lives);
        Ok(candidates)
    }

    fn carve(
        &mut self,
        fs: &Filesystem<S>,
        log: Option<&Log>,
        gaps: &mut Gaps<S::Error>,
    ) -> Result<Vec<CarvedNode>, Error<S::Error>> {
        if !self.carves {
            return Ok(Vec::new());
        }
        let internal = log.filter(|log| !log.is_external).into_iter();
        let carver = Carver {
            geometry: fs.geometry(),
            has_checksums: Some(fs.superblock.seed.is_some()),
            skipped: &joined(internal.flat_map(|log| log.blocks_of(0..u32::MAX))),
        };
        carver.run(&fs.source, gaps, &mut self.progress)
    }
}

fn give_names(candidates: &mut [Candidate], lives: &Lives) {
    // An encrypted file's name is ciphertext.
    for found in
        candidates.iter_mut().filter(|found| !matches!(found.contents, Contents::Encrypted))
    {
        found.name = found.identity.and_then(|identity| lives.get(&identity)?.name.clone());
    }
}
