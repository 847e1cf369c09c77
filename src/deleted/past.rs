//! Reading a file as it was at an earlier moment.

use alloc::vec::Vec;

use super::candidate::{Candidate, Contents, Evidence};
use super::conflict::{Claimant, Conflict};
use super::life::Version;
use super::map::{Map, joined};
use super::walk::Walks;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::geometry::Geometry;
use crate::inode::{Inode, ParsedInode, Storage};
use crate::journal::{History, Moment};
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;
use crate::volume::Superblock;

/// The filesystem's metadata as it was at one moment, as far as the journal shows that.
pub(super) struct Past<'a, S, J> {
    pub history: &'a History<'a>,
    pub journal_device: &'a J,
    pub fs: &'a Filesystem<S>,
    pub moment: Moment,
}

impl<S: Source, J: Source<Error = S::Error>> Past<'_, S, J> {
    /// The file that a copy of its inode from this moment describes.
    pub fn recover(
        &self,
        version: &Version,
        walks: &mut Walks<'_, S::Error>,
    ) -> Result<Option<Candidate>, Error<S::Error>> {
        let inode = Inode { source: self, parsed: version.inode };
        let (map, contents) = if inode.storage().has_tree() {
            (walks.tree(inode.tree()?)?, Contents::InPlace)
        } else {
            // Inline data lies within the inode. Any more of the file is zeros.
            let mut bytes = alloc::vec![0; version.inode.inline_bound() as usize];
            match inode.reader().and_then(|mut reader| reader.read_at(0, &mut bytes)) {
                Ok(_) => (Map::default(), Contents::Inline(bytes)),
                Err(error) if error.is_from_source() => return Err(error),
                Err(_) => return Ok(None),
            }
        };
        // The inode's checksum covers a root that has no nodes below it.
        let is_whole = map.lost.is_empty()
            && (inode.storage() != Storage::Indirect && map.nodes.is_empty()
                || sectors_in(&map, &version.inode, &self.fs.superblock) == version.sectors);
        // Any bytes can pass for an indirect block, so a map that does not add up is worthless.
        if !is_whole && (map.extents.is_empty() || inode.storage() == Storage::Indirect) {
            return Ok(None);
        }
        let evidence = if is_whole { Evidence::Journal } else { Evidence::Slack };
        Ok(Some(Candidate {
            size: Some(inode.size()),
            contents: if inode.is_encrypted() { Contents::Encrypted } else { contents },
            ..Candidate::new(evidence, self.fs.geometry(), map)
        }))
    }

    /// Looks for the candidate's data blocks in the journal. A copy logged from `first_seen` to
    /// `self.moment` holds the file's data. A later copy shows that the block was reused.
    ///
    /// Files that claim the same large ranges could make this quadratic, so `repeats` counts each
    /// logged block that is looked at. If it refuses one, the data counts as in doubt.
    pub fn trace_data(
        &self,
        candidate: &mut Candidate,
        first_seen: Moment,
        repeats: &mut RepeatGuard,
    ) {
        let (history, written) = (self.history, joined(candidate.map.written()));
        let homes = written.iter().flat_map(|blocks| history.homes_in(blocks.clone()));
        let counted = homes.map(|home| repeats.count(home).map(|()| home));
        let Ok(homes) = counted.collect::<Result<Vec<_>, _>>() else {
            let in_doubt =
                written.into_iter().map(|blocks| Conflict::new(blocks, Claimant::Unknown));
            return candidate.conflicts.extend(in_doubt);
        };
        let is_reused = |&&home: &&u64| {
            history.copy_at(home, Moment::MAX).is_some_and(|copy| copy.transaction > self.moment)
        };
        let reused = homes.iter().filter(is_reused);
        candidate
            .conflicts
            .extend(reused.map(|&home| Conflict::new(home..home + 1, Claimant::Journal)));

        let copies = history.overlay_of(&homes, first_seen..=self.moment);
        candidate.superseded = copies.superseded(0..u64::MAX).collect();
        // A candidate is read through one source, which does not reach an external journal.
        let is_readable =
            matches!(candidate.contents, Contents::InPlace) && !history.log.is_external;
        if is_readable && !candidate.superseded.is_empty() {
            candidate.contents = Contents::Journalled(copies.into());
        }
    }
}

/// Reads each block from its newest copy up to `moment`, or else from the image. Revoked copies
/// count too: deleting a file revokes its nodes, and those are the ones wanted here.
impl<S: Source, J: Source<Error = S::Error>> Source for Past<'_, S, J> {
    type Bytes = Vec<u8>;
    type Error = S::Error;

    fn fetch(&self, offset: u64, _: usize) -> Result<Vec<u8>, S::Error> {
        let geometry = self.fs.geometry();
        let home = geometry.block_at(offset);
        let copy = self.history.copy_at(home, self.moment);
        let mut bytes = match copy {
            Some(copy) => fetch_block(self.journal_device, geometry, copy.block)?,
            None => fetch_block(&self.fs.source, geometry, home)?,
        };
        copy.inspect(|copy| copy.unescape(&mut bytes));
        bytes.drain(..bytes.len().min((offset - geometry.offset_of(home)) as usize));
        Ok(bytes)
    }
}

fn fetch_block<S: Source>(source: &S, geometry: Geometry, block: u64) -> Result<Vec<u8>, S::Error> {
    let bytes = source.fetch(geometry.offset_of(block), geometry.block_len())?;
    Ok(bytes.as_ref().get(..geometry.block_len()).unwrap_or(bytes.as_ref()).to_vec())
}

/// What `i_blocks` should be for this map: every cluster that its data, its nodes and its block of
/// attributes reach into.
fn sectors_in(map: &Map, inode: &ParsedInode, superblock: &Superblock) -> u64 {
    let per_cluster = superblock.blocks_per_cluster();
    let data =
        map.data().map(|blocks| blocks.start / per_cluster..blocks.end.div_ceil(per_cluster));
    let data: u64 = joined(data).iter().map(|clusters| clusters.end - clusters.start).sum();
    let others = map.nodes.len() as u64 + u64::from(inode.attribute_block != 0);
    (data + others).saturating_mul(superblock.cluster_size / 512)
}
